// Package sqlstore records uses in SQLite or PostgreSQL. Waiting claims share one commit.
package sqlstore

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"oncegate/internal/store"
	"oncegate/internal/store/batch"
)

// query is one statement. row, if set, is called for each row that it returns.
type query struct {
	sql  string
	args []any
	row  func(scan func(...any) error) error
}

// runner runs queries in order, in one round trip where the database can.
type runner func(...query) error

// database is what differs between SQLite and PostgreSQL.
type database interface {
	// transact commits if work returns nil. It may run work again after a clash with another writer.
	transact(ctx context.Context, writes bool, work func(runner) error) error
	// rejects reports an error that is about a value, not about the database.
	rejects(error) bool
	// The values of Django's UUIDField and DateTimeField.
	uuid(hyphenated string) string
	dateTime(time.Time) any
	close()
}

// dialect is the SQL that differs.
type dialect struct {
	hasSchema  string // gives a row if oncegate_schema exists
	lockSchema string // waits for any other migration
	skipLocked string // ends a SELECT of rows to delete
	shortWaits string // limits the wait for a locked row, where rows have locks
	// zoneMargin is how much older than it is a row can look, when created_at holds local time.
	zoneMargin time.Duration
}

// Store is a blacklist, a registry and a history in a SQL database.
type Store struct {
	dialect
	registryTable string
	readOnly      bool // every transaction is rolled back, even the one that makes the tables
	db            database
	queue         *batch.Queue[store.Claim, store.Outcome]
	migrated      atomic.Bool
}

func newStore(db database, d dialect, c store.Config, o store.Options) *Store {
	s := &Store{registryTable: c.RegistryTable, readOnly: o.ReadOnly, dialect: d, db: db}
	s.queue = batch.New(s.claimAll)
	return s
}

// Claim spends a token, or peeks at it.
func (s *Store) Claim(ctx context.Context, c store.Claim) (store.Outcome, error) {
	return s.queue.Do(ctx, c)
}

// Ping reports whether a claim could be made now.
func (s *Store) Ping(ctx context.Context) error {
	_, err := s.Claim(ctx, store.Claim{Peek: true, Nonce: firstNonce})
	return err
}

// Fence is always none: a SQL store cannot tell that it has lost data.
func (*Store) Fence() store.Fence { return store.Fence{} }

// LiftFence has no fence to lift.
func (*Store) LiftFence(context.Context) error { return nil }

// Advise has no advice, since each transaction sets its own durability.
func (*Store) Advise(context.Context) ([]string, error) { return nil, nil }

// Close ends the connections. Every commit is on disk already, so an error here would lose nothing.
func (s *Store) Close() {
	s.queue.Close()
	s.db.close()
}

var errRollBack = errors.New("the store is read-only")

// transact runs work in one transaction, on tables that are up to date.
func (s *Store) transact(ctx context.Context, writes bool, work func(runner) error) error {
	migrated := s.migrated.Load()
	err := s.db.transact(ctx, writes || !migrated, func(run runner) error {
		if !migrated {
			if err := s.prepare(run); err != nil {
				return err
			}
		}
		if err := work(run); err != nil || !s.readOnly {
			return err
		}
		return errRollBack
	})
	if errors.Is(err, errRollBack) {
		return nil
	}
	if err == nil {
		s.migrated.Store(true)
	}
	return err
}

// into scans a query's row, and sets found if there was one.
func into(found *bool, values ...any) func(func(...any) error) error {
	return func(scan func(...any) error) error {
		*found = true
		if len(values) == 0 {
			return nil
		}
		return scan(values...)
	}
}
