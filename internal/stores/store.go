// Package stores opens the store that a policy names, and shows its health in the log and the metrics.
package stores

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"oncegate/internal/store"
	"oncegate/internal/store/redisstore"
	"oncegate/internal/store/sqlstore"
)

const (
	pingEvery  = 500 * time.Millisecond
	cleanEvery = 5 * time.Second
)

// Backend is what every kind of store does. One that can lose data is also fenced,
// and one that keeps rows is also a Ledger.
type Backend interface {
	Claim(context.Context, store.Claim) (store.Outcome, error)
	Revoke(context.Context, store.Revocation) error
	Ping(context.Context) error
	Close() error
}

// Ledger is a store that keeps rows, which do not expire by themselves.
type Ledger interface {
	Register(context.Context, store.Registration) error
	History(context.Context, store.HistoryQuery) ([]store.Use, error)
	Clean(context.Context, store.Retention) (deleted int64, err error)
	PurgeRegistryTable(ctx context.Context, createdBefore time.Time) (deleted int64, err error)
}

// Metrics are one store's series.
type Metrics struct {
	Up       prometheus.Gauge
	Errors   prometheus.Counter
	Duration prometheus.Observer
	Losses   map[string]prometheus.Counter // by cause
}

// Options come from the policies that share a store.
type Options struct {
	Timeout           time.Duration // the longest of theirs
	Refusing, Lenient bool          // some obey the fence; some do not
	LookOnly          bool          // create nothing
	Metrics           Metrics
	Log               *slog.Logger
}

// Store is a Backend under watch.
type Store struct {
	Backend
	Options
	Config Config
	Ledger Ledger // nil for Redis

	faultLog, evictionLog throttle
	complained            atomic.Bool
}

// Open does not wait for a server.
func Open(c Config, o Options) (*Store, error) {
	o.Log = o.Log.With("store", c.Label)
	s := &Store{Options: o, Config: c}
	if c.IsRedis() {
		s.Backend = redisstore.Open(redisstore.Options{
			Address: c.redis, KeyPrefix: c.KeyPrefix, RootCAs: c.rootCAs(), Timeout: o.Timeout,
			StateDir: c.stateDir, TrustEmpty: c.TrustEmpty, LookOnly: o.LookOnly, OnLoss: s.noteLoss,
		})
		return s, nil
	}
	var db *sqlstore.Store
	var err error
	if options := (sqlstore.Options{RegistryTable: c.RegistryTable, LookOnly: o.LookOnly}); c.isPostgres() {
		db, err = sqlstore.OpenPostgres(c.postgres, options)
	} else {
		db, err = sqlstore.OpenSQLite(c.SQLitePath, options)
	}
	if err != nil {
		return nil, fmt.Errorf("store %s: %w", c.Label, err)
	}
	s.Backend, s.Ledger = db, db
	return s, nil
}

// Claim is the Backend's, counted.
func (s *Store) Claim(ctx context.Context, c store.Claim) (store.Outcome, error) {
	start := time.Now()
	outcome, err := s.Backend.Claim(ctx, c)
	s.Metrics.Duration.Observe(time.Since(start).Seconds())
	if err != nil {
		s.Metrics.Errors.Inc()
	}
	return outcome, s.note(err)
}

// Ping is the Backend's, within the store's timeout.
func (s *Store) Ping(ctx context.Context) error {
	bounded, cancel := context.WithTimeout(ctx, s.Timeout)
	defer cancel()
	err := s.Backend.Ping(bounded)
	if ctx.Err() != nil { // the caller left, which says nothing of the store
		return ctx.Err()
	}
	return s.note(err)
}

// note records the store's latest answer.
func (s *Store) note(err error) error {
	if err == nil {
		s.Metrics.Up.Set(1)
		if s.complained.Load() && s.complained.Swap(false) {
			s.Log.Info("the store answers again")
		}
		return nil
	}
	err = s.Explain(err)
	s.Metrics.Up.Set(0)
	if s.faultLog.due() {
		s.Log.Error("the store is unavailable, so its tokens are refused", "error", err)
		s.complained.Store(true)
	}
	return err
}

// Explain returns a store's error in a form that is safe to show. It keeps nil.
func (s *Store) Explain(err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("no answer within store_timeout: %w", err)
	}
	// A server that does not know a command repeats its arguments.
	for _, password := range append(s.Config.redis.Passwords(), s.Config.postgres.Password()) {
		if err != nil && password != "" && strings.Contains(err.Error(), password) {
			err = errors.New(strings.ReplaceAll(err.Error(), password, "***"))
		}
	}
	return err
}

// Watch keeps the store's health current, and notices a loss, when no request comes.
// It logs the store's advice once it first answers.
func (s *Store) Watch(ctx context.Context) {
	advised := false
	repeat(ctx, pingEvery, func() {
		if s.Ping(ctx) != nil || advised {
			return
		}
		advice, err := s.Advice(ctx)
		for _, line := range advice {
			s.Log.Warn(line)
		}
		advised = ctx.Err() != nil || s.note(err) == nil
	})
}

// KeepClean deletes a policy's old rows from oncegate's own tables, and never from the application's.
func (s *Store) KeepClean(ctx context.Context, retention func() store.Retention) {
	if s.Ledger == nil {
		return
	}
	repeat(ctx, cleanEvery, func() {
		if _, err := s.Ledger.Clean(ctx, retention()); err != nil && ctx.Err() == nil && !s.complained.Load() {
			s.Log.Warn("old records were not deleted", "error", s.Explain(err))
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

// throttle keeps trouble that goes on from filling the log.
type throttle struct{ last atomic.Int64 }

func (t *throttle) due() bool {
	last, now := t.last.Load(), time.Now().UnixNano()
	return time.Duration(now-last) > 10*time.Second && t.last.CompareAndSwap(last, now)
}
