package redisstore

import (
	"cmp"
	"context"
	"slices"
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

	for i, call := range calls {
		if c := call.In.claim; c != nil {
			call.Err = call.Out.takeMarker(commands[i], c)
		} else if commands[i].main != nil {
			call.Err = commands[i].main.Err()
		}
	}
	if slices.ContainsFunc(calls, mustSurvive) {
		s.heartbeat.notePass()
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
	latest, lifetimes := s.remembered.Latest(), parseLifetimes(ages.Val())
	for _, call := range calls {
		call.Out.guard, call.Out.guardMatched, call.Out.lifetimes = latest, matched, lifetimes
		if c := call.In.claim; c != nil {
			call.Err = cmp.Or(call.Err, s.applyCutoffs(cutoffs, c, &call.Out))
		}
		call.Err = asMoved(call.Err)
	}
	return err
}

// mustSurvive reports a step on which a token may pass, or that revokes one. A server that has
// forgotten only other steps, such as pings and replays, has lost nothing.
func mustSurvive(call *batch.Call[step, reply]) bool {
	c, r := call.In.claim, call.Out
	return call.In.command != nil || c != nil && !c.Peek && (r.kept || r.marker == markerCreated || r.marker == markerOurs)
}
