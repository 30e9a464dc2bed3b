package store

// This file decides what a fence refuses, and how fences are raised, lifted and merged. It does no I/O.

import (
	"cmp"
	"errors"
	"slices"
	"time"
)

// The causes of a loss of data. They are values of a metric's label, so they must not change.
const (
	CauseEmptied       = "emptied"
	CauseServerChanged = "server_changed"
	CauseEviction      = "eviction"
	CauseRollback      = "rollback"
	CauseResharding    = "resharding"
	CauseMoved         = "moved"
)

// Causes lists them all.
var Causes = []string{CauseEmptied, CauseServerChanged, CauseEviction, CauseRollback, CauseResharding, CauseMoved}

// What was missing from the proof that a new Redis server had lost nothing. These are values of a metric's label too.
const (
	MissingWrite   = "write_lost"        // a sidecar's last pass or revocation is gone
	MissingSidecar = "sidecar_lost"      // a sidecar was seen to join, and the server does not know it
	MissingAnswer  = "sidecar_silent"    // a sidecar did not answer, or is too old a version to answer
	MissingRoom    = "eviction_possible" // the old server may have evicted keys unseen
	MissingWitness = "no_witness"        // no sidecar was running, and trust_empty_store is false
	NothingMissing = "harmless"
)

// ProofResults lists them all.
var ProofResults = []string{NothingMissing, MissingWrite, MissingSidecar, MissingAnswer, MissingRoom, MissingWitness}

// ErrNewLoss is the answer to a call that was to lift a fence, and found a newer loss instead.
var ErrNewLoss = errors.New("the store has just lost data again, and that fence stands; look at it before you lift it")

const maxFences = 8

// Fence records that a store lost data. Until it is lifted, it refuses every token that was issued until
// the loss was noticed, plus clock_skew, since that token's marker may be gone.
// A later token cannot have a lost marker.
type Fence struct {
	LostAt int64  `json:"lost_at,omitempty"` // when the loss was noticed, in Unix milliseconds
	Cause  string `json:"cause,omitempty"`
	Lifted bool   `json:"lifted,omitempty"`
	// Missing is set if a Redis server was replaced, and it could not be proved that nothing was lost.
	Missing string `json:"missing,omitempty"`
}

// Notes are the part of a guard that must outlast a loss. Each sidecar remembers them, and writes them back.
// Several goroutines share the slices, so the methods change only copies.
type Notes struct {
	Fences []Fence `json:"fences,omitempty"` // oldest first
	// Dropped is the latest fence that was dropped from a full list. No sidecar adds one that old again.
	Dropped  int64     `json:"dropped,omitempty"`
	KeyNotes []KeyNote `json:"keys,omitempty"`
}

// Refuses reports that the token could have been spent or revoked before a loss.
func (n Notes) Refuses(c *Claim) bool {
	issued := c.IssuedAt.UnixMilli()
	if c.Undated { // It may have been used at any time that is still remembered.
		issued -= c.MaxAge.Milliseconds()
	}
	for _, f := range n.Fences {
		if f.Lifted || c.IgnoreFence {
			continue
		}
		if issued <= n.RefusesUntil(f, c.Signer, c.ClockSkew) {
			return true
		}
		revokedAhead := func(note KeyNote) bool { return note.Revoked == issued && note.wasInForce(c.Signer, f.LostAt) }
		if slices.ContainsFunc(n.KeyNotes, revokedAhead) {
			return true
		}
	}
	return false
}

// RefusesUntil is the latest time of issue that a fence refuses. It allows for the
// largest clock_skew of any sidecar that served the key at the time of the loss.
func (n Notes) RefusesUntil(f Fence, signer string, ownSkew time.Duration) int64 {
	skew := ownSkew.Milliseconds()
	for _, note := range n.KeyNotes {
		if note.wasInForce(signer, f.LostAt) {
			skew = max(skew, note.ClockSkew)
		}
	}
	return f.LostAt + skew
}

// Newest is the latest fence, lifted or not. It is zero if there never was one.
func (n Notes) Newest() (f Fence) {
	if len(n.Fences) > 0 {
		f = n.Fences[len(n.Fences)-1]
	}
	return f
}

// InForce is the latest fence that has not been lifted, which refuses all that the earlier ones do.
// If every fence has been lifted, it is the newest.
func (n Notes) InForce() Fence {
	for _, f := range slices.Backward(n.Fences) {
		if !f.Lifted {
			return f
		}
	}
	return n.Newest()
}

// Covers reports a fence that a sidecar has not seen yet, and that was raised no earlier than its last pass.
// A loss which only that sidecar can see then needs no fence of its own.
func (n Notes) Covers(known Notes, lastPass time.Time) bool {
	return n.Newest().LostAt > known.Newest().LostAt && n.Newest().LostAt >= lastPass.UnixMilli()
}

// Raise adds a fence. It is later than every other, even if the clock was set back.
func (n Notes) Raise(cause string, at time.Time) Notes {
	return n.with(Fence{LostAt: at.UnixMilli(), Cause: cause})
}

func (n Notes) with(f Fence) Notes {
	f.LostAt = max(f.LostAt, n.Newest().LostAt+1)
	return n.Merge(Notes{Fences: []Fence{f}}, time.UnixMilli(f.LostAt))
}

// Lift lifts the one fence that was raised at lostAt, if these notes have it.
func (n Notes) Lift(lostAt int64) Notes {
	i := slices.IndexFunc(n.Fences, func(f Fence) bool { return f.LostAt == lostAt })
	if i >= 0 {
		n.Fences = slices.Clone(n.Fences)
		n.Fences[i].Lifted = true
	}
	return n
}

// Merge returns all that either knows. A fence that either has as lifted is lifted.
func (n Notes) Merge(other Notes, now time.Time) Notes {
	if n.Equal(other) {
		return n
	}
	n.Fences = slices.Clone(n.Fences)
	for _, f := range other.Fences {
		i, found := slices.BinarySearchFunc(n.Fences, f, func(a, b Fence) int {
			return cmp.Compare(a.LostAt, b.LostAt)
		})
		if found {
			n.Fences[i].Lifted = n.Fences[i].Lifted || f.Lifted
		} else if f.LostAt > n.Dropped {
			n.Fences = slices.Insert(n.Fences, i, f)
		}
	}
	n.Dropped = max(n.Dropped, other.Dropped)
	for len(n.Fences) > maxFences { // Of the two oldest, the one that refuses more stays.
		if n.Fences[1].Lifted && !n.Fences[0].Lifted {
			n.Fences[0], n.Fences[1] = n.Fences[1], n.Fences[0]
		}
		n.Dropped, n.Fences = max(n.Dropped, n.Fences[0].LostAt), n.Fences[1:]
	}
	n.KeyNotes = mergeKeyNotes(n.KeyNotes, other.KeyNotes, now)
	return n
}

// Equal reports that both say the same.
func (n Notes) Equal(other Notes) bool {
	return n.Dropped == other.Dropped &&
		slices.Equal(n.Fences, other.Fences) &&
		equalKeyNotes(n.KeyNotes, other.KeyNotes)
}
