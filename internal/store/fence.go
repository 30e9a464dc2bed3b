package store

import (
	"errors"
	"time"
)

// The causes of a loss. They are label values, so they are public.
const (
	CauseEmptied       = "emptied"
	CauseServerChanged = "server_changed"
	CauseEviction      = "eviction"
	CauseRollback      = "rollback"
	CauseResharding    = "resharding"
)

// Causes lists them all.
var Causes = []string{CauseEmptied, CauseServerChanged, CauseEviction, CauseRollback, CauseResharding}

// ErrNewLoss is a fence that was not lifted.
var ErrNewLoss = errors.New("the store has just lost data again, and that fence stands; look at it before you lift it")

// Fence is a store's latest loss of data. The zero Fence is none.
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
	return f.Stands() && !c.IgnoreLoss && !c.IssuedAt.After(f.LostAt.Add(c.ClockSkew))
}

// Outranks picks, of two masters' fences, the one that refuses more.
func (f Fence) Outranks(other Fence) bool {
	if f.Stands() != other.Stands() {
		return f.Stands()
	}
	return f.LostAt.After(other.LostAt)
}
