package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"oncegate/internal/store"
)

const pingEvery = 500 * time.Millisecond

// watchedStore shows a store's health in the log and the metrics.
type watchedStore struct {
	blacklist
	config  storeConfig
	timeout time.Duration // the longest of its policies' timeouts
	metrics storeMetrics
	log     *slog.Logger

	policies, refusing    int // how many use it, and how many of those obey its fence
	faultLog, evictionLog throttle
	complained            atomic.Bool
}

func (s *watchedStore) serves(p *policyConfig) {
	s.timeout = max(s.timeout, p.storeTimeout)
	s.policies++
	if !p.ignoreLoss {
		s.refusing++
	}
}

// throttle keeps trouble that goes on from filling the log.
type throttle struct{ last atomic.Int64 }

func (t *throttle) due() bool {
	last, now := t.last.Load(), time.Now().UnixNano()
	return time.Duration(now-last) > 10*time.Second && t.last.CompareAndSwap(last, now)
}

func (s *watchedStore) Claim(ctx context.Context, c store.Claim) (store.Outcome, error) {
	start := time.Now()
	outcome, err := s.blacklist.Claim(ctx, c)
	s.metrics.duration.Observe(time.Since(start).Seconds())
	if err != nil {
		s.metrics.errors.Inc()
	}
	return outcome, s.note(err)
}

func (s *watchedStore) ping(ctx context.Context) error {
	bounded, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	err := s.Ping(bounded)
	if ctx.Err() != nil { // the caller left, which says nothing of the store
		return ctx.Err()
	}
	return s.note(err)
}

// note records the store's latest answer, and returns its error in a form that is safe to show.
func (s *watchedStore) note(err error) error {
	if err == nil {
		s.metrics.up.Set(1)
		if s.complained.Load() && s.complained.Swap(false) {
			s.log.Info("the store answers again")
		}
		return nil
	}
	err = s.explain(err)
	s.metrics.up.Set(0)
	if s.faultLog.due() {
		s.log.Error("the store is unavailable, so its tokens are refused", "error", err)
		s.complained.Store(true)
	}
	return err
}

func (s *watchedStore) explain(err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("no answer within store_timeout: %w", err)
	}
	// A server that does not know a command repeats its arguments.
	for _, password := range s.config.passwords() {
		if password != "" && strings.Contains(err.Error(), password) {
			err = errors.New(strings.ReplaceAll(err.Error(), password, "***"))
		}
	}
	return err
}

// watch keeps the store's health current, and notices a loss, when no request comes.
// It logs the store's advice once it first answers.
func (s *watchedStore) watch(ctx context.Context) {
	advised := false
	repeat(ctx, pingEvery, func() {
		if s.ping(ctx) != nil || advised {
			return
		}
		advice, err := s.advice(ctx)
		for _, line := range advice {
			s.log.Warn(line)
		}
		advised = ctx.Err() != nil || s.note(err) == nil
	})
}

func repeat(ctx context.Context, every time.Duration, work func()) {
	for ctx.Err() == nil {
		work()
		select {
		case <-time.After(every):
		case <-ctx.Done():
		}
	}
}
