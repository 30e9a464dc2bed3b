package redisstore

import (
	"context"
	"errors"
	"time"

	"oncegate/internal/store"
)

var errHeld = errors.New("the server has just restarted, and the other sidecars get a moment to check its data")

// claim takes one round trip for a first use. A marker that was already there is read in a second,
// since it may be our own: go-redis sends a pipeline again when its reply is lost.
func (s *shard) claim(ctx context.Context, c store.Claim) (store.Outcome, error) {
	next, written := readMarker, false
	if g := s.latest.Load(); g != nil && !c.Peek && !g.holds() && !g.fence().Refuses(c) {
		next = writeMarker
	}
	// A token that the fence refuses stays unspent, in case the operator lifts it.
	refuse := func(outcome store.Outcome, err error) (store.Outcome, error) {
		if written {
			_, _ = s.queue.Do(ctx, step{action: eraseMarker, claim: &c}) // if this fails, it stays spent
		}
		return outcome, err
	}
	for {
		r, err := s.queue.Do(ctx, step{action: next, claim: &c})
		if err != nil {
			return store.Outcome{}, err
		}
		written = written || r.written
		switch {
		case r.guard.holds():
			return refuse(store.Outcome{}, errHeld)
		case r.cutoffs.Revoked:
			return refuse(store.Outcome{State: store.Revoked}, nil)
		case r.found.State == store.Spent:
			return r.found, nil
		case next == writeMarker && !r.written:
			next = readMarker
		case r.guard.fence().Refuses(c), r.lifetimes.outlived(c, time.Now()), r.cutoffs.Forgotten:
			return refuse(store.Outcome{State: store.Lost}, nil)
		case !r.sure:
			next = readMarker
		case r.written, r.found.State == store.Fresh, c.Peek:
			return store.Outcome{State: store.Fresh}, nil
		default:
			next = writeMarker
		}
	}
}
