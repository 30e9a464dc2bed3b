package main

// A plain use is one write to the store, which does not say when the use ends. Yet a restore must not give a token
// back while its request is still running, on whichever sidecar. So a plain use that turns out to be slow leaves a
// note in the store, and a restore gives a recent use the time to do that.

import (
	"context"
	"fmt"
	"sync"
	"time"

	"oncegate/internal/decision"
	"oncegate/internal/store"
)

const (
	slowAfter = 500 * time.Millisecond
	// notedWithin also allows for the note's way to the store.
	notedWithin = 2 * slowAfter

	noteRunning = "running"
	noteEnded   = "ended"
)

// noteID names a use's note. The store keeps it as it keeps an answer: under an id, and for a time.
func noteID(tokenID string, attempt uint64) string {
	return fmt.Sprintf("slow-%.16s-%d", tokenID, attempt)
}

// noteIfSlow is for a use in the proxy. The function that it returns must be called when the use has ended.
func (g *gate) noteIfSlow(policyName string, use *store.Marker) (ended func()) {
	if use == nil || use.Kind != store.Plain || use.IsExtraUse {
		return nil
	}
	write := func(note string, lasts time.Duration) {
		_ = g.newestPolicy(policyName).record(store.Finish{ // The store logs its own faults.
			Marker:    *use,
			Answer:    []byte(note),
			AnswerID:  noteID(use.TokenID, use.Attempt),
			AnswerFor: lasts,
		})
	}
	noted := make(chan struct{})
	timer := time.AfterFunc(slowAfter, func() {
		defer close(noted)
		if g.open.Err() == nil {
			write(noteRunning, decision.LongestUse)
		}
	})
	return sync.OnceFunc(func() {
		if !timer.Stop() {
			<-noted
			write(noteEnded, time.Millisecond)
		}
	})
}

// firstUseOf reads a token's first use, and whether that is still running in a proxy.
func (p *policy) firstUseOf(ctx context.Context, tokenID string) (use store.Progress, isRunning bool, err error) {
	use, err = p.inquire(tokenID, nil)
	if err != nil || !use.Spent || use.Kind != store.Plain {
		return use, use.Spent && p.isRunning(use), err
	}

	if p.hasProxy && p.now().Sub(use.UsedAt) < notedWithin+p.ClockSkew {
		select {
		case <-time.After(notedWithin):
		case <-ctx.Done():
			return use, false, ctx.Err()
		}
	}
	noted, err := p.markers.Progress(p.timeout.Start(), store.Inquiry{
		TokenID:  tokenID,
		Key:      p.markerKey(tokenID),
		AnswerID: noteID(tokenID, use.Attempt),
		Now:      p.now(),
	})
	return use, string(noted.Answer) == noteRunning, err
}
