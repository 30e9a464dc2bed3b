package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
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
}

// Log returns the logger for messages about this store.
func (s *Store) Log() *slog.Logger { return slog.With("store", s.Config.Label) }

// IsDown reports that the log has already said that the store is unavailable.
func (s *Store) IsDown() bool { return s.down.Load() }

// Claim passes a claim to the backend, and counts it.
func (s *Store) Claim(ctx context.Context, c Claim) (Outcome, error) {
	start := time.Now()
	outcome, err := s.Backend.Claim(ctx, c)
	s.metrics.Duration.Observe(time.Since(start).Seconds())
	if err != nil {
		s.metrics.Errors.Inc()
	}
	return outcome, s.report(err)
}

// Ping asks the backend within the store's timeout, and reports the answer.
func (s *Store) Ping(ctx context.Context) error {
	bounded, cancel := context.WithTimeout(ctx, s.Timeout)
	defer cancel()
	err := s.Backend.Ping(bounded)
	if ctx.Err() != nil { // The caller gave up, which says nothing about the store.
		return ctx.Err()
	}
	return s.report(err)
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

// report shows the store's latest answer in the metrics and the log.
func (s *Store) report(err error) error {
	if err == nil {
		s.metrics.Up.Set(1)
		if s.down.Load() && s.down.Swap(false) {
			s.Log().Info("the store answers again")
		}
		return nil
	}
	err = s.Explain(err)
	s.metrics.Up.Set(0)
	s.faultLog.Do(func() {
		s.Log().Error("the store is unavailable, so its tokens are refused", "error", err)
		s.down.Store(true)
	})
	return err
}

// reportLoss counts a loss of data, and logs what it means for tokens.
func (s *Store) reportLoss(fence Fence) {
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

// Explain returns a store's error in a form that is safe to show. It returns nil for nil.
func (s *Store) Explain(err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("no answer within store_timeout: %w", err)
	}
	// A server that does not know a command repeats its arguments, which may include the password.
	for _, password := range s.Config.Address.Passwords() {
		if err != nil && password != "" && strings.Contains(err.Error(), password) {
			err = errors.New(strings.ReplaceAll(err.Error(), password, "***"))
		}
	}
	return err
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
