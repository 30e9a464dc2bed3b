package main

// This file tells a use that is slow from one whose sidecar has died. A slow use keeps changing a note in the store,
// and whoever must know watches that note for a moment. A note that could not be written does no lasting harm.
//
// A link's plain use is one write to the store, which does not say when the use ends. Yet a restore must not give the
// token back while a request with it is still running, on whichever sidecar. That needs no clocks to agree.
//
// A call's note is its lease. Without one, a call that has no ending lapses: a key's outcome is then unknown,
// and a webhook can be delivered again.

import (
	"bytes"
	"context"
	"crypto/rand"
	"sync/atomic"
	"time"

	"oncegate/internal/decision"
	"oncegate/internal/store"
)

const (
	noteEvery = 500 * time.Millisecond
	lookEvery = 100 * time.Millisecond
	// watchFor also allows for a note's way to the store.
	watchFor = 2 * noteEvery

	// leaseFor gives the application time to finish a delivery whose sidecar has died, and rides out a failover.
	leaseFor = 30 * time.Second
	// firstLeaseAfter spares nearly every call its notes. Until then, the time in its marker serves as its lease.
	firstLeaseAfter = leaseFor / 3
	// watchCallFor allows for a sidecar that is still waiting for a store which has only just come back.
	watchCallFor = 2 * watchFor
)

// noteID names a token's note. The store keeps it as it keeps an answer: under an id, and for a time.
func noteID(tokenID string) string { return "slow-" + tokenID }

// noteWhileSlow is for a use in the proxy. The function that it returns must be called when the use has ended.
func (g *gate) noteWhileSlow(v decision.Verdict) (ended func()) {
	policyName, tokenID, endBy := v.Policy.Name, v.Token.ID, v.EndBy
	firstAfter, lasts := noteEvery, watchFor
	if v.Policy.IsCall() {
		firstAfter, lasts = firstLeaseAfter, leaseFor
	}
	var hasEnded atomic.Bool
	timer := time.AfterFunc(firstAfter, func() {
		for ; !hasEnded.Load() && g.open.Err() == nil && time.Now().Before(endBy); time.Sleep(noteEvery) {
			p := g.newestPolicy(policyName)
			_ = p.record(store.Finish{ // The store logs its own faults.
				Marker:    store.Marker{TokenID: tokenID, Key: p.markerKey(tokenID)},
				Answer:    []byte(rand.Text()),
				AnswerID:  noteID(tokenID),
				AnswerFor: lasts + p.ClockSkew,
			})
		}
	})
	return func() {
		hasEnded.Store(true)
		timer.Stop()
	}
}

// readNote gives the note as the Answer, beside the use that the token has by now.
func (p *policy) readNote(tokenID string) (store.Progress, error) {
	inquiry := store.Inquiry{TokenID: tokenID, Key: p.markerKey(tokenID), AnswerID: noteID(tokenID), Now: p.now()}
	ctx, cancel := p.startTimeout(context.Background())
	defer cancel()
	return p.markers.Progress(ctx, inquiry)
}

func (p *policy) isTooYoungToLapse(usedAt time.Time) bool { return p.now().Sub(usedAt) <= leaseFor }

// seemsToRun takes at most one look, and is true if that fails. It can be false for a
// call whose store has been away for longer than a lease, until that call's next note.
func (p *policy) seemsToRun(tokenID string, use store.Progress) bool {
	switch {
	case !p.IsCall():
		return p.isRunning(use)
	case !use.Spent || use.Ending != nil:
		return false
	case p.isTooYoungToLapse(use.UsedAt.Add(p.ClockSkew)):
		return true
	}
	latest, err := p.readNote(tokenID)
	return err != nil || showsLife(latest, use)
}

// showsLife reports a note, or that something has happened to the token since the earlier look.
func showsLife(latest, earlier store.Progress) bool {
	return latest.Answer != nil || latest.Ending != nil ||
		!latest.IsOf(store.Marker{Attempt: earlier.Attempt, UsedAt: earlier.UsedAt})
}

// releaseIfLapsed is for a delivery that does not seem to run.
func (p *policy) releaseIfLapsed(claim store.Claim, use store.Progress) error {
	if p.OnTrial { // It must not hold a request back, and the delivery passes anyway.
		return nil
	}
	isRunning, err := p.isStillRunning(context.Background(), claim.TokenID, use)
	if err != nil || isRunning {
		return err
	}
	return p.eraseLapsed(claim, use)
}

// isStillRunning reports whether a proxy waits for the answer to a request with the token. It can take some seconds.
func (p *policy) isStillRunning(ctx context.Context, tokenID string, use store.Progress) (bool, error) {
	switch {
	case p.IsCall() && use.Ending == nil && !p.seemsToRun(tokenID, use):
		isAlive := func(latest store.Progress) bool { return showsLife(latest, use) }
		return p.watchNote(ctx, tokenID, watchCallFor, isAlive)
	case p.IsCall():
		return use.Ending == nil, nil
	case use.Kind != store.Plain:
		return p.isRunning(use), nil
	}

	var first *store.Progress
	hasChanged := false
	_, err := p.watchNote(ctx, tokenID, watchFor, func(latest store.Progress) bool {
		if first == nil {
			first = &latest
		}
		hasChanged = latest.Answer != nil && !bytes.Equal(latest.Answer, first.Answer)
		return hasChanged || latest.Answer == nil && !p.hasProxy // With no proxy, no first note is to be expected.
	})
	return hasChanged, err
}

// watchNote looks at a token's note again and again, and reports whether one look was enough.
func (p *policy) watchNote(
	ctx context.Context,
	tokenID string,
	longest time.Duration,
	isEnough func(store.Progress) bool,
) (bool, error) {
	for waited := time.Duration(0); waited <= longest; waited += lookEvery {
		select {
		case <-time.After(lookEvery): // Before the first look, the last note of a use that has just ended can arrive.
		case <-ctx.Done():
			return false, ctx.Err()
		}
		latest, err := p.readNote(tokenID)
		if err != nil || isEnough(latest) {
			return err == nil, err
		}
	}
	return false, nil
}
