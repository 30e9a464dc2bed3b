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
	lift    bool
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
	lift, oldest := false, sent
	for _, call := range calls {
		if call.In.action == writeMarker {
			writing = append(writing, call.In.claim)
		}
		if c := call.In.claim; c != nil {
			if claims = append(claims, c); c.IssuedAt.Before(oldest) {
				oldest = c.IssuedAt
			}
		}
		lift = lift || call.In.lift
	}
	pipe := client.Pipeline()
	recorded := s.recordLifetimes(ctx, pipe, writing)
	commands := make([]redis.Cmder, len(calls))
	for i, call := range calls {
		if st := call.In; st.claim != nil {
			commands[i] = markerCommand(ctx, pipe, st.action, st.claim)
		} else if st.command != nil {
			commands[i] = st.command(ctx, s, pipe)
		}
	}
	cutoffs, ages := s.readCutoffs(ctx, pipe, claims), s.readLifetimes(ctx, pipe, oldest)
	e, err := s.execWithEvidence(ctx, pipe, s.ReadOnly || sent.Sub(s.settingsRead) > readSettingsEvery)
	if err = cmp.Or(err, recorded.Err(), ages.Err()); err != nil {
		return err
	}

	// Usually the guard that Redis has is the one that the evidence calls for. If not, updateGuard starts again.
	g := nextGuard(e)
	matched := g == e.guard && !lift || s.ReadOnly
	switch {
	case s.ReadOnly: // It reports the fence that a server would raise, and waits for no grace period.
		g.GraceUntil = 0
		s.latest.Store(&g)
	case matched:
		err = s.accept(g, e, sent)
	default:
		err = s.updateGuard(ctx, client, lift)
	}
	shared := reply{guard: s.latest.Load(), guardMatched: matched, lifetimes: parseLifetimes(ages.Val())}
	for i, call := range calls {
		call.Out = shared
		if c := call.In.claim; c != nil {
			call.Err = asMoved(cmp.Or(call.Out.takeMarker(commands[i], c), s.applyCutoffs(cutoffs, c, &call.Out)))
		} else if commands[i] != nil {
			call.Err = asMoved(commands[i].Err())
		}
	}
	return err
}
