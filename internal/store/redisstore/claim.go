package redisstore

import (
	"context"
	"errors"
	"fmt"
	"time"

	"oncegate/internal/store"
)

var (
	errRestarted = errors.New("the server has just restarted, and the other sidecars get a moment to check its data")
	errHeld      = fmt.Errorf("%w", errRestarted) // the same, for a call that may be tried again
)

// claim takes one round trip for a first use. A marker that was already there is read in a second,
// since it may be our own: go-redis sends a pipeline again when its reply is lost.
// The claims that first meet a signer's cutoffs take a second too.
func (s *shard) claim(ctx context.Context, c store.Claim) (store.Outcome, error) {
	next, written, tried := readMarker, false, false
	if g := s.latest.Load(); g != nil && !c.Peek && !g.holds() && !g.fence().Refuses(c) {
		next = writeMarker
	}
	// A refused token stays unspent, in case the operator lifts the fence. An erasure may arrive
	// late, so nothing may pass on this claim's marker once one has been sent.
	refuse := func(state store.State, err error) (store.Outcome, error) {
		if written || tried && c.Further == 0 { // a set does not say which of a gateway's repeats added to it
			_, _ = s.queue.Do(ctx, step{action: eraseMarker, claim: &c}) // if this fails, it stays spent
		}
		return store.Outcome{State: state}, err
	}
	for {
		r, err := s.queue.Do(ctx, step{action: next, claim: &c})
		if err != nil {
			return store.Outcome{}, err
		}
		written, tried = written || r.written, tried || next == writeMarker
		// Under a doubt, a marker that is there may be a refused claim's, and not the first.
		doubt := r.guard.fence().Refuses(c) || r.lifetimes.outlived(c, time.Now()) || r.cutoffs.Forgotten
		switch {
		case r.guard.holds() && written:
			return refuse(0, errRestarted)
		case r.guard.holds():
			return store.Outcome{}, errHeld
		case r.cutoffsUnread:
			next = readMarker
		case r.cutoffs.Revoked:
			return refuse(store.Revoked, nil)
		case r.found.State == store.Spent && doubt:
			return r.found, nil
		case next == writeMarker && !r.written:
			next = readMarker
		case doubt:
			return refuse(store.Lost, nil)
		case !r.sure && !c.IgnoreLoss:
			next = readMarker
		case r.found.State == store.Spent:
			r.found.Reusable = !r.found.FirstUse.IsZero()
			return r.found, nil
		case r.written, r.found.State == store.Fresh, c.Peek:
			return store.Outcome{State: store.Fresh}, nil
		default:
			next = writeMarker
		}
	}
}
