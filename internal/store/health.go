package store

import (
	"context"
	"log/slog"
	"sync"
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
	Proofs   map[string]prometheus.Counter // by each of ProofResults
}

type health struct {
	metrics                         Metrics
	faultLog, checkLog, evictionLog rate.Sometimes // so that lasting trouble does not fill the log
	down                            atomic.Bool    // the log last said that the store is unavailable
	retired                         atomic.Bool
	fencesRaised                    atomic.Int64 // by this sidecar
}

// Log returns the logger for messages about this store.
func (s *Store) Log() *slog.Logger { return slog.With("store", s.Config.Label) }

// Try pings the backend within the store's timeout, and shows the answer in no metric and no log.
func (s *Store) Try(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, s.Timeout)
	defer cancel()
	return s.Explain(s.ping(ctx))
}

// Ping is Try, with the answer in the metrics and the log.
func (s *Store) Ping(ctx context.Context) error {
	err := s.Try(ctx)
	if ctx.Err() != nil { // The caller gave up, which says nothing about the store.
		return ctx.Err()
	}
	return s.report(err)
}

// Retire closes a store that a reload has replaced, after a time or when ctx ends. Until then it goes on pinging,
// because requests in flight may still write through it, and it alone would notice if those writes were lost.
func (s *Store) Retire(ctx context.Context, after time.Duration, running *sync.WaitGroup) {
	s.retired.Store(true)
	running.Go(func() {
		ctx, cancel := context.WithTimeout(ctx, after)
		defer cancel()
		Repeat(ctx, pingEvery, func() {
			_ = s.Try(ctx)
			s.undoDue(ctx)
		})
		s.Close()
	})
}

// Advise asks the backend, and allows it several round trips.
func (s *Store) Advise(ctx context.Context) (Advice, error) {
	ctx, cancel := context.WithTimeout(ctx, 5*s.Timeout)
	defer cancel()
	advice, err := s.Backend.Advise(ctx)
	if s.wouldFence.Load() {
		advice.Warnings = append(
			advice.Warnings,
			"state_dir shows that this signing key was last served with another store, "+
				"key_prefix or mode, so serving it here will raise a fence",
		)
	}
	return advice, s.Explain(err)
}

// Watch pings the store until ctx ends, so that a fault or a loss is noticed while no request comes.
// It logs the store's advice once, when the store first answers. It also does the undos that are due.
func (s *Store) Watch(ctx context.Context) {
	var undoing sync.WaitGroup
	defer undoing.Wait()
	undoing.Go(func() { Repeat(ctx, undoEvery, func() { s.undoDue(ctx) }) })
	advised := false
	Repeat(ctx, pingEvery, func() {
		if s.Ping(ctx) != nil || advised {
			return
		}
		advice, err := s.Advise(ctx)
		advised = err == nil
		if err != nil && ctx.Err() == nil {
			s.checkLog.Do(func() { s.Log().Error("the store did not pass its check", "error", err) })
		}
		if advice.Schema != "" {
			s.Log().Info("using the tables of one schema, which every sidecar must share", "schema", advice.Schema)
		}
		for _, warning := range advice.Warnings {
			s.Log().Warn(warning)
		}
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
func (s *Store) reportLoss(fence Fence, raisedHere bool) {
	if raisedHere {
		s.fencesRaised.Add(1)
	}
	if s.retired.Load() { // The store that replaced it reports the loss.
		return
	}
	s.metrics.Losses[fence.Cause].Inc()
	log := s.Log()
	proofs, known := s.metrics.Proofs[fence.Missing]
	if known {
		proofs.Inc()
		log = log.With("missing", fence.Missing)
	}
	effect := "tokens issued until then, plus clock_skew, are refused as state_lost; newer ones pass"
	switch {
	case !s.SomeObeyFence:
		effect = "on_loss is allow, so tokens that were spent can pass again"
	case s.SomeIgnoreFence:
		effect += "; under on_loss: allow, tokens that were spent can pass again"
	}
	what := "the store lost data"
	if fence.Cause == CauseMoved {
		what = "the store settings have changed, and the new place may lack the old one's records; " +
			"lift the fence only if you have copied them all"
	}
	warn := func() {
		noticed := time.UnixMilli(fence.LostAt).UTC()
		log.Warn(what, "cause", fence.Cause, "noticed", noticed, "effect", effect)
	}
	if fence.Cause == CauseEviction { // A Redis that stays full evicts all the time.
		s.evictionLog.Do(warn)
	} else {
		warn()
	}
}

func (s *Store) reportHarmless() {
	if !s.retired.Load() {
		s.metrics.Proofs[NothingMissing].Inc()
		s.Log().Info("the store's server restarted or changed, and has lost nothing, so that needs no fence")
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
