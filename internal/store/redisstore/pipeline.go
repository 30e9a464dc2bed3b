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
	claim   *store.Claim
	action  action // what the claim does
	undo    *store.Undo
	amend   func(store.Notes) store.Notes
	command func(context.Context, *shard, redis.Pipeliner) redis.Cmder // any other; a loss of it always counts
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
	var amendments []func(store.Notes) store.Notes
	for _, call := range calls {
		if call.In.action == writeMarker {
			call.In.claim.Writing()
			writing = append(writing, call.In.claim)
		}
		if call.In.claim != nil {
			claims = append(claims, call.In.claim)
		}
		if call.In.amend != nil {
			amendments = append(amendments, call.In.amend)
		}
	}

	withSettings := s.ReadOnly || sent.Sub(s.settingsRead) > readSettingsEvery
	pipe := s.newPipeline(client, withSettings)
	recorded := s.recordLifetimes(ctx, pipe, writing)
	commands := make([]markerCommands, len(calls))
	for i, call := range calls {
		commands[i] = s.sendStep(ctx, pipe, call.In)
	}
	cutoffs := s.readCutoffs(ctx, pipe, claims)
	ages := s.readLifetimes(ctx, pipe, claims, writing)
	e, err := s.execWithEvidence(ctx, pipe, withSettings)
	err = cmp.Or(err, recorded.Err(), ages.err())
	if err != nil {
		return err
	}

	for i, call := range calls {
		call.Err = call.Out.take(commands[i], call.In)
	}
	if slices.ContainsFunc(calls, mustSurvive) {
		s.heartbeat.notePass()
	}

	// Usually the guard that Redis has is the one that the evidence calls for. If not, updateGuard starts again.
	g := nextGuard(e)
	matched := !e.guardIsStale && g.equal(e.guard) && amendments == nil || s.ReadOnly
	switch {
	case s.ReadOnly:
		s.remembered.Show(g.seen())
	case matched:
		err = s.accept(g, e, sent)
	default:
		s.watch.forget()
		err = s.updateGuard(ctx, client, amendments)
	}

	latest := s.remembered.Latest()
	nothingLost := matched && err == nil && g.Newest() == e.known.Newest()
	lifetimes, areKnown := s.takeLifetimes(ages, nothingLost)
	for _, call := range calls {
		call.Out.guard = latest
		call.Out.guardMatched = matched
		call.Out.lifetimes = lifetimes
		call.Out.incomplete = !areKnown
		if call.In.claim != nil {
			call.Err = cmp.Or(call.Err, s.applyCutoffs(cutoffs, call.In.claim, &call.Out))
		}
		call.Err = asMoved(call.Err)
	}
	return err
}

func (s *shard) sendStep(ctx context.Context, pipe redis.Pipeliner, st step) markerCommands {
	switch {
	case st.claim != nil:
		return s.sendAction(ctx, pipe, st.action, st.claim)
	case st.undo != nil:
		return markerCommands{main: s.sendUndo(ctx, pipe, st.undo)}
	case st.command != nil:
		return markerCommands{main: st.command(ctx, s, pipe)}
	}
	return markerCommands{}
}

// take puts the result of a step's commands into its reply.
func (r *reply) take(sent markerCommands, st step) error {
	switch {
	case sent.main == nil:
		return nil
	case st.claim != nil:
		return r.takeMarker(sent, st.claim)
	case st.undo != nil:
		r.undone = undoReplies[sent.main.(*redis.Cmd).Val()]
	}
	return sent.main.Err()
}

// mustSurvive reports a step on which a token may pass, or that revokes one. A server that has
// forgotten only other steps, such as pings and replays, has lost nothing.
func mustSurvive(call *batch.Call[step, reply]) bool {
	c, r := call.In.claim, call.Out
	mayPass := c != nil && !c.Peek && (r.kept || r.marker == markerCreated || r.marker == markerOurs)
	return mayPass || call.In.command != nil
}
