package store

import (
	"errors"
	"time"
)

// The causes of a loss of data. They are values of a metric's label, so they must not change.
const (
	CauseEmptied       = "emptied"
	CauseServerChanged = "server_changed"
	CauseEviction      = "eviction"
	CauseRollback      = "rollback"
	CauseResharding    = "resharding"
)

// Causes lists them all.
var Causes = []string{CauseEmptied, CauseServerChanged, CauseEviction, CauseRollback, CauseResharding}

// ErrNewLoss is the answer to a call that was to lift a fence, and found a newer loss instead.
var ErrNewLoss = errors.New("the store has just lost data again, and that fence stands; look at it before you lift it")

// Fence records that a store lost data. While it stands, it refuses every token that was issued until
// the loss was noticed, plus clock_skew, since that token's marker may be gone. The zero Fence is none.
type Fence struct {
	LostAt time.Time // when it was noticed
	Cause  string
	Lifted bool
}

// Stands reports a loss whose fence has not been lifted.
func (f Fence) Stands() bool { return !f.LostAt.IsZero() && !f.Lifted }

// Refuses reports that the token could have been spent before the loss.
// A token that was issued later cannot have a lost marker.
func (f Fence) Refuses(c Claim) bool {
	return f.Stands() && !c.IgnoreFence && !c.IssuedAt.After(f.LostAt.Add(c.ClockSkew))
}

// Outranks reports that f refuses more tokens than other does.
func (f Fence) Outranks(other Fence) bool {
	if f.Stands() != other.Stands() {
		return f.Stands()
	}
	return f.LostAt.After(other.LostAt)
}
