package main

// A plain use is one write to the store, which does not say when the use ends. Yet a restore must not give a token
// back while a request with it is still running, on whichever sidecar. So a plain use that turns out to be slow keeps
// changing a note in the store, and a restore watches that note for a moment. It needs no clocks to agree,
// and a note that could not be written, or whose sidecar has died, does no lasting harm.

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
)

// noteID names a token's note. The store keeps it as it keeps an answer: under an id, and for a time.
func noteID(tokenID string) string { return "slow-" + tokenID }

// noteWhileSlow is for a plain use in the proxy. The function that it returns must be called when the use has ended.
func (g *gate) noteWhileSlow(v decision.Verdict) (ended func()) {
	policyName, tokenID, endBy := v.Policy.Name, v.Token.ID, v.EndBy
	var hasEnded atomic.Bool
	timer := time.AfterFunc(noteEvery, func() {
		for ; !hasEnded.Load() && g.open.Err() == nil && time.Now().Before(endBy); time.Sleep(noteEvery) {
			p := g.newestPolicy(policyName)
			_ = p.record(store.Finish{ // The store logs its own faults.
				Marker:    store.Marker{TokenID: tokenID, Key: p.markerKey(tokenID)},
				Answer:    []byte(rand.Text()),
				AnswerID:  noteID(tokenID),
				AnswerFor: watchFor + p.ClockSkew,
			})
		}
	})
	return func() {
		hasEnded.Store(true)
		timer.Stop()
	}
}

// isStillRunning reports whether a proxy waits for the answer to a request with the token.
func (p *policy) isStillRunning(ctx context.Context, tokenID string, firstUse store.Progress) (bool, error) {
	if firstUse.Kind != store.Plain {
		return p.isRunning(firstUse), nil
	}
	var first []byte
	for waited := time.Duration(0); waited <= watchFor; waited += lookEvery {
		select {
		case <-time.After(lookEvery): // Before the first look, the last note of a use that has just ended can arrive.
		case <-ctx.Done():
			return false, ctx.Err()
		}
		inquiry := store.Inquiry{TokenID: tokenID, Key: p.markerKey(tokenID), AnswerID: noteID(tokenID), Now: p.now()}
		progress, err := p.markers.Progress(p.timeout.Start(), inquiry)
		switch {
		case err != nil:
			return false, err
		case progress.Answer == nil && !p.hasProxy: // With no proxy, no first note is to be expected.
			return false, nil
		case waited == 0:
			first = progress.Answer
		case progress.Answer != nil && !bytes.Equal(progress.Answer, first):
			return true, nil
		}
	}
	return false, nil
}
