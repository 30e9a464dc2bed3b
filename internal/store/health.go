package store

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"
)

const pingEvery = 500 * time.Millisecond

// Metrics are one store's series.
type Metrics struct {
	Up       prometheus.Gauge
	Errors   prometheus.Counter
	Duration prometheus.Observer
	Losses   map[string]prometheus.Counter // by cause
}

type health struct {
	metrics               Metrics
	faultLog, evictionLog rate.Sometimes // so that lasting trouble does not fill the log
	down                  atomic.Bool    // the log last said that the store is unavailable
	retired               atomic.Bool
}

// Log returns the logger for messages about this store.
func (s *Store) Log() *slog.Logger { return slog.With("store", s.Config.Label) }

// Try pings the backend within the store's timeout, and shows the answer in no metric and no log.
func (s *Store) Try(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, s.Timeout)
	defer cancel()
	return s.Explain(s.Backend.Ping(ctx))
}

// Ping is Try, with the answer in the metrics and the log.
func (s *Store) Ping(ctx context.Context) error {
	err := s.Try(ctx)
	if ctx.Err() != nil { // The caller gave up, which says nothing about the store.
		return ctx.Err()
	}
	return s.report(err)
}

// Retire closes a store that a reload has replaced, after a time. Until then it goes on pinging, because
// requests in flight may still write through it, and it alone would notice if those writes were lost.
func (s *Store) Retire(after time.Duration) {
	s.retired.Store(true)
	go func() {
		ctx, cancel := context.WithTimeout(context.Background(), after)
		defer cancel()
		Repeat(ctx, pingEvery, func() { _ = s.Try(ctx) })
		s.Close()
	}()
}

// Advise asks the backend, and allows it several round trips.
func (s *Store) Advise(ctx context.Context) ([]string, error) {
	ctx, cancel := context.WithTimeout(ctx, 5*s.Timeout)
	defer cancel()
	advice, err := s.Backend.Advise(ctx)
	return advice, s.Explain(err)
}

// Watch pings the store until ctx ends, so that a fault or a loss is noticed while no request comes.
// It logs the store's advice once, when the store first answers.
func (s *Store) Watch(ctx context.Context) {
	advised := false
	Repeat(ctx, pingEvery, func() {
		if s.Ping(ctx) != nil || advised {
			return
		}
		advice, err := s.Advise(ctx)
		for _, line := range advice {
			s.Log().Warn(line)
		}
		advised = ctx.Err() != nil || s.report(err) == nil
	})
}

// report shows the store's latest answer in the metrics and the log. The error must have been through Explain.
func (s *Store) report(err error) error {
	if err == nil {
		s.metrics.Up.Set(1)
		if s.down.Load() && s.down.Swap(false) {
			s.Log().Info("the store answers again")
		}
		return nil
	}
	s.metrics.Up.Set(0)
	s.faultLog.Do(func() {
		s.Log().Error("the store is unavailable, so its tokens are refused", "error", err)
		s.down.Store(true)
	})
	return err
}

// reportLoss counts a loss of data, and logs what it means for tokens.
func (s *Store) reportLoss(fence Fence) {
	if s.retired.Load() { // The store that replaced it reports the loss.
		return
	}
	s.metrics.Losses[fence.Cause].Inc()
	effect := "tokens issued until then, plus clock_skew, are refused as state_lost; newer ones pass"
	switch {
	case !s.SomeObeyFence:
		effect = "on_loss is allow, so tokens that were spent can pass again"
	case s.SomeIgnoreFence:
		effect += "; under on_loss: allow, tokens that were spent can pass again"
	}
	warn := func() {
		s.Log().Warn("the store lost data", "cause", fence.Cause, "noticed", fence.LostAt.UTC(), "effect", effect)
	}
	if fence.Cause == CauseEviction { // A Redis that stays full evicts all the time.
		s.evictionLog.Do(warn)
	} else {
		warn()
	}
}

// Repeat runs work at once, and then after each pause, until ctx ends.
func Repeat(ctx context.Context, pause time.Duration, work func()) {
	for ctx.Err() == nil {
		work()
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}
