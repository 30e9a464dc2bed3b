package redisstore

// This file decides what a claim does next. It does no I/O and reads no clock.

import (
	"errors"
	"time"

	"oncegate/internal/store"
)

var (
	errGracePeriod = errors.New("the server has just restarted, and the other sidecars get a moment to check its data")
	// errErased is errGracePeriod for a claim that had to erase its marker. It is another value so that
	// retry does not wait it out: the erasure could arrive late, and remove the marker of the next try.
	errErased = errors.New(errGracePeriod.Error())
)

// reply is what one pipeline found out about a claim.
type reply struct {
	marker   markerState
	firstUse time.Time // of a markerTaken, if oncegate wrote it

	cutoffs       store.Cutoffs
	cutoffsUnread bool // the signing key has gained its first cutoffs, and the next pipeline will read them
	lifetimes     lifetimes

	guard *guard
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
func firstAction(c store.Claim, latest *guard, now time.Time) action {
	if c.Peek || latest == nil || latest.inGracePeriod(now) || latest.fence().Refuses(c) {
		return readMarker
	}
	return writeMarker
}

// nextMove first deals with a reply on which no token may pass, whatever its marker says.
func nextMove(c store.Claim, w writes, r reply, now time.Time) move {
	switch {
	case r.guard.inGracePeriod(now) && w.created:
		return move{err: errErased, erase: true}
	case r.guard.inGracePeriod(now):
		return move{err: errGracePeriod}
	case r.cutoffsUnread:
		return move{action: readMarker}
	case r.cutoffs.Revoked:
		return refuse(store.Revoked, c, w)
	case r.marker == markerUnread: // It may be our own: go-redis sends a pipeline again when its reply is lost.
		return move{action: readMarker}
	case r.guard.fence().Refuses(c), r.lifetimes.outlived(c, now), r.cutoffs.Forgotten: // The last two mean that max_age was raised.
		return moveAfterLoss(c, w, r)
	case !r.guardMatched && !c.IgnoreFence:
		return move{action: readMarker}
	}
	return moveByMarker(c, r)
}

// moveAfterLoss refuses a token whose first marker may be gone. A marker that is there now may
// belong to a later claim that is about to erase it, so it grants no repeat and no extra use.
func moveAfterLoss(c store.Claim, w writes, r reply) move {
	if r.marker == markerTaken {
		return move{outcome: store.Outcome{State: store.Spent, FirstUse: r.firstUse}}
	}
	return refuse(store.Lost, c, w)
}

// moveByMarker is the ordinary case, in which Redis has lost nothing.
func moveByMarker(c store.Claim, r reply) move {
	switch {
	case r.marker == markerTaken:
		return move{outcome: store.Outcome{State: store.Spent, FirstUse: r.firstUse, Reusable: !r.firstUse.IsZero()}}
	case r.marker == markerAbsent && !c.Peek:
		return move{action: writeMarker}
	}
	return move{outcome: store.Outcome{State: store.Fresh}}
}

// refuse erases a first use's marker whenever a write was sent, since the erasure compares the whole value.
// An extra use holds only its attempt, which an earlier repeat of the same request may have added and passed on.
func refuse(state store.State, c store.Claim, w writes) move {
	return move{outcome: store.Outcome{State: state}, erase: w.created || w.sent && c.ExtraUses == 0}
}
