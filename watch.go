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

const (
	pingEvery  = 500 * time.Millisecond
	cleanEvery = 5 * time.Second
	// A store that fails on and off is logged no more often than this.
	complainEvery = 10 * time.Second
)

// watchedStore shows a store's health in the log and the metrics.
type watchedStore struct {
	blacklist
	config  storeConfig
	timeout time.Duration // the longest of its policies' timeouts
	metrics storeMetrics
	log     *slog.Logger

	lastComplaint atomic.Int64 // Unix nanoseconds
	complained    atomic.Bool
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
	last, now := s.lastComplaint.Load(), time.Now().UnixNano()
	if time.Duration(now-last) > complainEvery && s.lastComplaint.CompareAndSwap(last, now) {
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

// watch keeps the store's health current when no request comes.
func (s *watchedStore) watch(ctx context.Context) {
	repeat(ctx, pingEvery, func() { _ = s.ping(ctx) })
}

func (s *watchedStore) clean(ctx context.Context) {
	records, ok := s.blacklist.(cleaner)
	if !ok {
		return
	}
	repeat(ctx, cleanEvery, func() {
		if _, err := records.Clean(ctx, time.Now()); err != nil && ctx.Err() == nil {
			s.log.Warn("expired records were not deleted", "error", s.explain(err))
		}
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
