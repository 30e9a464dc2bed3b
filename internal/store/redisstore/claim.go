package redisstore

// This file decides what a claim does next. It does no I/O and reads no clock.

import (
	"time"

	"oncegate/internal/store"
)

// reply is what one pipeline found out about a claim.
type reply struct {
	marker   markerState
	firstUse time.Time    // of a markerTaken, if oncegate wrote it
	terms    store.Terms  // of that marker
	kept     bool         // the marker can no longer be erased, except by its receipt
	secret   string       // the marker's, under release_on
	undone   store.Undone // the answer to an undo

	cutoffs   store.Cutoffs
	lifetimes lifetimes
	// incomplete is set if the signing key has gained its first cutoffs, or if there may be
	// a lifetime that this sidecar does not know. The next pipeline will read them.
	incomplete bool

	guard *store.Seen
	// guardMatched is set if the guard already fitted the server that ran this pipeline. If not, the guard
	// comes from a later read, perhaps of another server. It can then refuse a token, but not let one pass.
	guardMatched bool
}

// writes is what a claim has done to its marker so far.
type writes struct {
	sent    bool // a write went out, and may have created the marker even if its reply was lost
	created bool // a reply said that the write created the marker
}

// move is what a claim does next. It sends another action or, if that is noAction, it answers.
type move struct {
	action  action
	outcome store.Outcome
	err     error
	erase   bool // first erase the claim's own marker, so that a refused token stays unspent
}

// firstAction writes at once, which makes a first use one round trip. It only reads if the latest guard that
// this sidecar saw would refuse the token, so that there is no marker to erase afterwards.
func firstAction(c *store.Claim, latest *store.Seen, now time.Time) action {
	if c.Peek || latest == nil || latest.InGracePeriod(now) && !c.IgnoreFence || latest.Refuses(c) {
		return readMarker
	}
	return writeMarker
}

// nextMove first deals with a reply on which no token may pass, whatever its marker says.
func nextMove(c *store.Claim, w writes, r reply, now time.Time) move {
	found := store.Findings{
		Revoked:  r.cutoffs.Revoked,
		Fenced:   r.guard.Refuses(c),
		Outlived: r.lifetimes.outlived(c, now) || r.cutoffs.Forgotten,
		Spent:    r.marker == markerTaken,
		FirstUse: r.firstUse,
		Terms:    r.terms,
	}
	outcome := found.Outcome(c)
	// A refusal erases the marker whenever a write was sent. That is safe, since an undo removes only this claim's own.
	refusal := move{outcome: outcome, erase: w.sent && outcome.State != store.Spent}
	mustWait := r.guard.InGracePeriod(now) && !c.IgnoreFence

	switch {
	case mustWait && w.created: // If the wait outlasts store_timeout, the token must be unspent.
		return move{err: store.ErrErased, erase: true}
	case mustWait:
		return move{err: store.ErrGracePeriod}
	case r.incomplete:
		return move{action: readMarker}
	case outcome.State == store.Revoked: // No marker could change that.
		return refusal
	case r.marker == markerUnread: // It may be our own: go-redis sends a pipeline again when its reply is lost.
		return move{action: readMarker}
	case found.MayBeLost():
		return refusal
	case !r.guardMatched && !c.IgnoreFence:
		return move{action: readMarker}
	}
	return moveByMarker(c, r, outcome)
}

// moveByMarker is the ordinary case, in which Redis has lost nothing.
func moveByMarker(c *store.Claim, r reply, outcome store.Outcome) move {
	if outcome.State == store.Fresh {
		outcome.Secret = r.secret
		outcome.AskedBefore = r.marker == markerRepeated
	}
	switch {
	case c.Peek:
	case r.marker == markerAbsent:
		return move{action: writeMarker}
	case !r.kept && (r.marker == markerRepeated || outcome.MayPassAgain(c.Now)):
		// The token is about to pass on another claim's marker. If that claim failed, it must not erase the marker now.
		return move{action: keepMarker}
	}
	return move{outcome: outcome}
}
