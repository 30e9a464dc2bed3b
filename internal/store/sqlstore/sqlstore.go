// Package sqlstore records uses in SQLite or PostgreSQL. Waiting claims share one commit (claim.go).
// Each transaction first checks that the database has not lost earlier ones (guard.go, loss.go).
//
// A legacy sidecar is one of oncegate's first version, which shares the tables but keeps no guard and no terms.
package sqlstore

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"oncegate/internal/store"
	"oncegate/internal/store/batch"
)

// query is one statement. row, if set, is called for each row that it returns.
type query struct {
	sql     string
	args    []any
	row     func(scan func(...any) error) error
	changed *bool // is set if it wrote a row; in SQLite, that is much cheaper than RETURNING
	lazy    bool  // it may wait for the next round trip, which may be the commit's

	// forMany, if set, does the work of many such queries in PostgreSQL. It takes an array for
	// each of args, the first of which is the row's key. For each row that it writes, it returns
	// that key's position in the array, and one value for row.
	forMany string
}

func canWait(queries []query) bool {
	return !slices.ContainsFunc(queries, func(q query) bool { return !q.lazy })
}

// runner runs queries in order, in one round trip where the database can.
type runner func(...query) error

// database is what differs between SQLite and PostgreSQL.
type database interface {
	// transact commits if work returns nil. It may run work again after a clash with another writer.
	transact(ctx context.Context, writes bool, work func(runner) error) error
	// describe fills in what only this kind of database can say about itself.
	describe(*evidence) query
	// rejects reports an error that is about a value, not about the database.
	rejects(error) bool
	// isOutOfRoom reports an error that a full disk or a quota can cause.
	isOutOfRoom(error) bool
	// isShortOfRoom reports a disk that is known to be all but full.
	isShortOfRoom() bool
	// list is the value for the dialect's inList.
	list([]string) any
	// The values of Django's UUIDField and DateTimeField.
	uuid(hyphenated string) string
	dateTime(time.Time) any
	close()
}

// dialect is the SQL that differs.
type dialect struct {
	hasColumn    string // gives a row if the table $1 has the column $2
	schema       string // gives the schema of oncegate's tables, where there are schemas
	skipsDisk    string // gives whether the server commits without waiting for its disk, whatever it is asked
	otherWriters string // gives each other role that may change those tables, where there are roles
	inList       string // is true of a text that is in the list $2
	lock         string // waits for any other migration, or change of the guard
	skipLocked   string // ends a SELECT of rows to delete
	shortWaits   string // limits the wait for a locked row, where rows have locks
	// zoneMargin is how much older than it is a row can look, when created_at holds local time.
	zoneMargin time.Duration
}

// Store is a blacklist, a registry and a history in a SQL database.
type Store struct {
	dialect
	store.Config
	store.Options // With ReadOnly, every transaction is rolled back, even the one that makes the tables.
	db            database
	queue         *batch.Queue[store.Claim, store.Outcome]
	inquiries     *batch.Queue[store.Inquiry, store.Progress]
	finishes      *batch.Queue[store.Finish, struct{}]
	prepared      atomic.Bool
	writeFailed   atomic.Bool // for want of room, and no trial write has succeeded since
	undoing       *semaphore.Weighted

	turn       *semaphore.Weighted // guards the fields below; see inTurn
	writer     string              // this process's row in oncegate_heartbeats
	remembered store.GuardMemory
	memory     *memory // nil until it is loaded from state_dir
	parsed     guard
	parsedText string
}

func newStore(db database, d dialect, c store.Config, o store.Options, onLoss store.OnLoss) *Store {
	s := &Store{
		dialect: d,
		Config:  c,
		Options: o,
		db:      db,
		undoing: semaphore.NewWeighted(1),
		turn:    semaphore.NewWeighted(1),
		writer:  rand.Text(),
		remembered: store.GuardMemory{
			Folder: store.OpenStateFolder(c, "sql", c.Schema),
			File:   "guard.json",
			OnLoss: onLoss,
		},
	}
	s.queue = batch.New(s.claimAll)
	s.inquiries = batch.New(s.inquireAll)
	s.finishes = batch.New(s.finishAll)
	return s
}

// Claim spends a token, or peeks at it.
func (s *Store) Claim(ctx context.Context, c store.Claim) (outcome store.Outcome, err error) {
	err = store.WaitOut(ctx, func() (err error) {
		outcome, err = s.queue.Do(ctx, c)
		return err
	})
	return outcome, err
}

// Ping reports whether a claim could be made now.
func (s *Store) Ping(ctx context.Context) error {
	_, err := s.Claim(ctx, store.Claim{Peek: true, Nonce: firstNonce})
	if err != nil || s.ReadOnly || !s.writeFailed.Load() && !s.db.isShortOfRoom() {
		return err
	}
	err = s.tryWriting(ctx)
	s.writeFailed.Store(err != nil)
	return err
}

// tryWriting is for a database that may be full, which a read does not show. It writes more than a claim does,
// as a kept answer that has run out already, and that the next clean-up deletes.
func (s *Store) tryWriting(ctx context.Context) error {
	filling := make([]byte, 64<<10)
	_, _ = rand.Read(filling) // It never fails.
	return s.transact(ctx, true, func(run runner) error {
		return run(query{
			sql: `INSERT INTO oncegate_answers (id, expires_at, sealed) VALUES ($1, 0, $2)
				ON CONFLICT (id) DO UPDATE SET sealed = excluded.sealed`,
			args: []any{"trial-" + s.writer, filling},
			lazy: true,
		})
	})
}

// Advise names the schema, because two roles can reach different tables through one URL.
func (s *Store) Advise(ctx context.Context) (advice store.Advice, err error) {
	advice.Warnings = s.remembered.Folder.Advice(s.Config)
	if s.schema == "" {
		return advice, nil
	}
	var roles []string
	addRole := func(scan func(...any) error) error {
		roles = append(roles, "")
		return scan(&roles[len(roles)-1])
	}
	err = s.transact(ctx, false, func(run runner) error {
		roles = nil // this may be a second try
		return run(
			query{sql: s.schema, row: into(new(bool), &advice.Schema)},
			query{sql: s.skipsDisk, row: into(new(bool), &advice.MayLoseWrites)},
			query{sql: s.otherWriters, row: addRole},
		)
	})
	if roles != nil {
		advice.Warnings = append(advice.Warnings, fmt.Sprintf(
			"other roles may change oncegate's tables, and so revive a spent token: %[1]s; "+
				"unless they are oncegate's own, run REVOKE ALL ON each oncegate_ table FROM %[1]s, "+
				"or give oncegate a schema of its own",
			strings.Join(roles, ", ")))
	}
	return advice, err
}

// Close ends the connections. Every commit is on disk already, so an error here would lose nothing.
func (s *Store) Close() {
	s.queue.Close()
	s.inquiries.Close()
	s.finishes.Close()
	s.db.close()
}

var errRollBack = errors.New("the store is read-only")

// transact runs work in one transaction, on tables that are up to date. If that fails before its commit, the server
// may have restarted or the tables may have been replaced. So it looks at the tables again, and tries once more.
func (s *Store) transact(ctx context.Context, writes bool, work func(runner) error) error {
	committing, err := s.transactOnce(ctx, writes, work)
	expected := errors.Is(err, errGuardIsStale) ||
		errors.Is(err, errGuardIsNew) ||
		errors.Is(err, store.ErrGracePeriod) ||
		errors.Is(err, errRollBack) ||
		s.db.rejects(err) ||
		waitedTooLong(err)
	if err != nil && !committing && !expected && ctx.Err() == nil {
		s.prepared.Store(false)
		_, err = s.transactOnce(ctx, writes, work)
	}
	if errors.Is(err, errRollBack) {
		return nil
	}
	if writes && s.db.isOutOfRoom(err) {
		s.writeFailed.Store(true)
	}
	return err
}

func (s *Store) transactOnce(ctx context.Context, writes bool, work func(runner) error) (committing bool, err error) {
	prepared := s.prepared.Load()
	err = s.db.transact(ctx, writes || !prepared, func(run runner) (err error) {
		if !prepared {
			var migrated bool
			migrated, err = s.prepare(run)
			if err == nil && !migrated { // That holds even if this transaction is rolled back, as in a grace period.
				s.prepared.Store(true)
			}
		}
		if err == nil {
			err = work(run)
		}
		if err == nil && s.ReadOnly {
			err = errRollBack
		}
		committing = err == nil
		return err
	})
	if err == nil && !prepared {
		s.prepared.Store(true)
	}
	return committing, err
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
