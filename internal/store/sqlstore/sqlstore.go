// Package sqlstore spends a token by inserting a row. Waiting claims share one commit.
package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"sync/atomic"
	"time"

	"oncegate/internal/batch"
	"oncegate/internal/store"
)

// Store is a blacklist in a SQL database.
type Store struct {
	db       *sql.DB
	queue    *batch.Queue[store.Claim, store.Outcome]
	migrated atomic.Bool
}

func newStore(db *sql.DB) *Store {
	s := &Store{db: db}
	s.queue = batch.New(s.run)
	return s
}

// Claim spends a token, or peeks at it.
func (s *Store) Claim(ctx context.Context, c store.Claim) (store.Outcome, error) {
	return s.queue.Do(ctx, c)
}

// Ping reports whether a claim could be made now.
func (s *Store) Ping(ctx context.Context) error {
	_, err := s.Claim(ctx, store.Claim{Peek: true})
	return err
}

// Close ends the connections.
func (s *Store) Close() error {
	s.queue.Close()
	return s.db.Close()
}

func (s *Store) run(ctx context.Context, calls []*batch.Call[store.Claim, store.Outcome]) error {
	return s.transact(ctx, func(tx *sql.Tx) (err error) {
		for _, call := range calls {
			if call.Out, err = claim(ctx, tx, call.In); err != nil {
				return err
			}
		}
		return nil
	})
}

func claim(ctx context.Context, tx *sql.Tx, c store.Claim) (store.Outcome, error) {
	attempt := int64(c.Attempt) //nolint:gosec // Only the bits matter.
	var forgotten bool
	if err := tx.QueryRowContext(ctx, `SELECT EXISTS (SELECT 1 FROM oncegate_forgotten WHERE signer = $1 AND issued_at >= $2)`,
		c.Signer, c.IssuedAt.UnixMilli()).Scan(&forgotten); err != nil {
		return store.Outcome{}, err
	}
	if !c.Peek && !forgotten {
		inserted, err := affected(tx.ExecContext(ctx, `
			INSERT INTO oncegate_uses (token_id, attempt, signer, subject, issued_at, used_at, expires_at)
			VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (token_id) DO NOTHING`,
			c.TokenID, attempt, c.Signer, c.Subject, c.IssuedAt.UnixMilli(), c.Now.UnixMilli(), c.Now.Add(c.TTL).UnixMilli()))
		if err != nil || inserted == 1 {
			return store.Outcome{State: store.Fresh}, err
		}
	}
	var firstAttempt, usedAt int64
	err := tx.QueryRowContext(ctx, `SELECT attempt, used_at FROM oncegate_uses WHERE token_id = $1`, c.TokenID).
		Scan(&firstAttempt, &usedAt)
	switch {
	case errors.Is(err, sql.ErrNoRows) && forgotten:
		return store.Outcome{State: store.Lost}, nil
	case errors.Is(err, sql.ErrNoRows) && c.Peek, err == nil && firstAttempt == attempt:
		return store.Outcome{State: store.Fresh}, nil
	case err != nil:
		return store.Outcome{}, err
	}
	return store.Outcome{State: store.Spent, FirstUse: time.UnixMilli(usedAt)}, nil
}

// transact runs work in one transaction, on tables that are up to date.
func (s *Store) transact(ctx context.Context, work func(*sql.Tx) error) error {
	for {
		if err := s.transactOnce(ctx, work); !busy(ctx, err) {
			return err
		}
		time.Sleep(time.Millisecond)
	}
}

func (s *Store) transactOnce(ctx context.Context, work func(*sql.Tx) error) error {
	tx, err := s.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // It does nothing after a commit.
	if !s.migrated.Load() {
		if err := migrate(ctx, tx); err != nil {
			return err
		}
	}
	if err := work(tx); err != nil {
		return err
	}
	if err := tx.Commit(); err != nil {
		return err
	}
	s.migrated.Store(true)
	return nil
}

func affected(result sql.Result, err error) (int64, error) {
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}
