package redisstore

import (
	"cmp"
	"context"
	"time"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/store"
	"oncegate/internal/store/batch"
)

// step is one caller's part of a pipeline. The zero step adds no command, and so only checks for a loss.
type step struct {
	action  action
	claim   *store.Claim
	amend   func(store.Notes) store.Notes
	command func(context.Context, *shard, redis.Pipeliner) redis.Cmder // for a step that is not a claim
}

// sendPipeline sends the waiting steps and then the reads of the evidence, in one round trip.
// Redis runs them in that order, so any loss before a marker was written shows in the evidence.
func (s *shard) sendPipeline(ctx context.Context, calls []*batch.Call[step, reply]) error {
	client, err := s.master(ctx)
	if err != nil {
		return err
	}
	var claims, writing []*store.Claim
	sent := time.Now()
	oldest := sent
	var amendments []func(store.Notes) store.Notes
	for _, call := range calls {
		if call.In.action == writeMarker {
			call.In.claim.Writing()
			writing = append(writing, call.In.claim)
		}
		if c := call.In.claim; c != nil {
			if claims = append(claims, c); c.IssuedAt.Before(oldest) {
				oldest = c.IssuedAt
			}
		}
		if call.In.amend != nil {
			amendments = append(amendments, call.In.amend)
		}
	}
	pipe := client.Pipeline()
	recorded := s.recordLifetimes(ctx, pipe, writing)
	commands := make([]markerCommands, len(calls))
	for i, call := range calls {
		if st := call.In; st.claim != nil {
			commands[i] = s.sendAction(ctx, pipe, st.action, st.claim)
		} else if st.command != nil {
			commands[i].main = st.command(ctx, s, pipe)
		}
	}
	cutoffs, ages := s.readCutoffs(ctx, pipe, claims), s.readLifetimes(ctx, pipe, oldest)
	e, err := s.execWithEvidence(ctx, pipe, s.ReadOnly || sent.Sub(s.settingsRead) > readSettingsEvery)
	if err = cmp.Or(err, recorded.Err(), ages.Err()); err != nil {
		return err
	}

	// Usually the guard that Redis has is the one that the evidence calls for. If not, updateGuard starts again.
	g := nextGuard(e)
	matched := g.equal(e.guard) && amendments == nil || s.ReadOnly
	switch {
	case s.ReadOnly:
		s.remembered.Show(g.seen())
	case matched:
		err = s.accept(g, e, sent)
	default:
		err = s.updateGuard(ctx, client, amendments)
	}
	shared := reply{guard: s.remembered.Latest(), guardMatched: matched, lifetimes: parseLifetimes(ages.Val())}
	for i, call := range calls {
		call.Out = shared
		if c := call.In.claim; c != nil {
			call.Err = asMoved(cmp.Or(call.Out.takeMarker(commands[i], c), s.applyCutoffs(cutoffs, c, &call.Out)))
		} else if commands[i].main != nil {
			call.Err = asMoved(commands[i].main.Err())
		}
	}
	return err
}
