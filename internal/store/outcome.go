package store

// This file says how a store answers a claim, whatever kind of store it is.

import "time"

// Terms say whether a token may pass again after its first use. The zero Terms are those of a single use.
type Terms struct {
	Window   time.Duration // reuse_window
	MoreUses bool          // max_uses is over 1
}

// Stricter allows only what both allow. So a laxer policy cannot revive a token that was used up.
func (t Terms) Stricter(other Terms) Terms {
	return Terms{min(t.Window, other.Window), t.MoreUses && other.MoreUses}
}

// State is what a store knew of a token before the claim. The zero State is no answer, and never passes.
type State int

// The states of a token.
const (
	_       State = iota
	Fresh         // it had no marker, or only one of this same attempt
	Spent         // another attempt used it
	Lost          // it may have been spent, and the marker that would say so is gone
	Revoked       // a cutoff covers it
	Unknown       // the registry has no row for it
)

// Outcome answers a Claim.
type Outcome struct {
	State    State
	Subject  string    // in registry mode, the user of the token's row
	FirstUse time.Time // when a Spent token was spent, if the store knows
	// Terms are what a Spent token still allows: the stricter of its marker's and the claim's. They are
	// zero if another program wrote the marker, or if an earlier marker may have been lost.
	Terms Terms
	// Outlived is set on a Lost token that would be refused with no fence too, so that lifting one would not help.
	Outlived bool

	// AskedBefore is set on a Fresh token whose marker an earlier claim of the same attempt wrote.
	AskedBefore bool

	// These two are set when a Fresh token was spent.
	Secret string  // the marker's, which in a gateway's repeat is that of the first claim
	Use    *Marker // what an Undo of this use must name
}

// InWindow reports that a Spent token passes as a repeat.
func (o Outcome) InWindow(now time.Time) bool {
	return o.Terms.Window > 0 && now.Sub(o.FirstUse) <= o.Terms.Window
}

// MayPassAgain reports that a request may pass on the marker of a Spent token.
// Before a backend gives such an outcome, it must protect that marker from Undo.
func (o Outcome) MayPassAgain(now time.Time) bool { return o.InWindow(now) || o.Terms.MoreUses }

// Findings are the reasons that a backend has found to refuse a claim. Several can hold at once.
type Findings struct {
	Revoked      bool // a revocation covers the token
	Unregistered bool // the registry has no row for it
	Fenced       bool // an earlier marker may be gone, after a loss of data
	Outlived     bool // an earlier marker or revocation may have run out, as under a shorter max_age

	Spent    bool      // another attempt's marker is there
	FirstUse time.Time // of that marker, if it is known
	Terms    Terms     // of that marker
}

// MayBeLost reports that the store cannot know whether the token was spent.
func (f Findings) MayBeLost() bool { return f.Fenced || f.Outlived }

// Outcome says which refusal wins, on every kind of store. With no reason to refuse it is Fresh,
// and the backend must then make sure that the marker is the claim's own.
func (f Findings) Outcome(c *Claim) Outcome {
	if c.Peek && c.AsIfUnspent {
		f.Spent = false
	}
	switch {
	case f.Revoked:
		return Outcome{State: Revoked}
	case f.Spent && (f.MayBeLost() || f.Unregistered):
		// The marker may belong to a later claim that is about to erase it, so it grants no repeat and no extra use.
		return Outcome{State: Spent, FirstUse: f.FirstUse}
	case f.Spent:
		return Outcome{State: Spent, FirstUse: f.FirstUse, Terms: f.Terms.Stricter(c.Terms)}
	case f.Unregistered:
		return Outcome{State: Unknown}
	case f.MayBeLost():
		return Outcome{State: Lost, Outlived: f.Outlived}
	}
	return Outcome{State: Fresh}
}
