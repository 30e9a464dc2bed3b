package batch

import (
	"context"
	"sync/atomic"
	"time"
)

// Timeout gives the calls that start together one context, which saves each of them a timer.
// A call gets at least 99% of Length, and never more.
type Timeout struct {
	Length time.Duration
	latest atomic.Pointer[started]
}

type started struct {
	ctx context.Context
	at  time.Time
}

// Start returns the context for a call that starts now. The caller need not cancel it.
func (t *Timeout) Start() context.Context {
	s := t.latest.Load()
	if s != nil && time.Since(s.at) < t.Length/100 {
		return s.ctx
	}
	now := time.Now()
	//nolint:gosec // The context is shared, so only its deadline ends it.
	ctx, cancel := context.WithDeadline(context.Background(), now.Add(t.Length))
	_ = cancel
	t.latest.Store(&started{ctx, now})
	return ctx
}
