package sqlstore

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"oncegate/internal/store"
)

const (
	memoryFile        = "heartbeats.json"
	keepHeartbeatsFor = 24 * time.Hour
)

var (
	errGuardIsStale = errors.New("the guard does not fit the evidence")
	// errGuardIsNew needs no lock. After a restart, every sidecar would queue for that, only to read the guard.
	errGuardIsNew = errors.New("another sidecar has changed the guard")
)

// change is what a guarded transaction did.
type change struct {
	wrote              bool   // something whose loss must be noticed
	marker, revocation marker // the last that it wrote, if any
}

// guarded runs work in a transaction that checks that the database has lost nothing. If it has, the transaction is
// rolled back, the fence is raised, and work runs again. If work writes, the same commit raises this sidecar's
// heartbeat.
//
// The check is sent ahead of work's first queries, in the same round trip, so work must send some. Until then work has
// the guard that this sidecar last read. If the database has another one, that too makes work run again.
func (s *Store) guarded(ctx context.Context, writes bool, work func(runner, *guard) (change, error)) error {
	return s.inTurn(ctx, func() error {
		for {
			err := s.guardedOnce(ctx, writes, work)
			if errors.Is(err, errGuardIsNew) {
				continue
			}
			if !errors.Is(err, errGuardIsStale) {
				return err
			}
			err = s.updateGuard(ctx, func(n store.Notes) store.Notes { return n })
			if err != nil {
				return err
			}
		}
	})
}

// inTurn runs one function at a time, which may then use the sidecar's memory.
func (s *Store) inTurn(ctx context.Context, do func() error) error {
	err := s.turn.Acquire(ctx, 1)
	if err != nil {
		return err
	}
	defer s.turn.Release(1)
	return do()
}

func (s *Store) guardedOnce(ctx context.Context, writes bool, work func(runner, *guard) (change, error)) error {
	var e evidence
	var g guard
	var next memory
	err := s.transact(ctx, writes, func(run runner) (err error) {
		g = s.parsed
		did, err := work(withFirstRoundTrip(run, func(queries ...query) (err error) {
			asked, assumed := time.Now(), g
			e, err = s.readEvidence(run, queries...)
			if err != nil {
				return err
			}
			g, next = nextGuard(e), nextMemory(e)
			switch {
			case s.ReadOnly:
			case g.ID == "" || !g.equal(e.guard):
				return errGuardIsStale
			case !g.equal(assumed):
				return errGuardIsNew
			case g.InGracePeriod(asked):
				return store.ErrGracePeriod
			}
			return nil
		}), &g)
		if err != nil || !did.wrote {
			return err
		}
		queries := s.deleteOldHeartbeats(e)
		next.Own = heartbeat{s.writer, max(time.Now().UnixMicro(), next.Newest.Count+1, next.Own.Count+1)}
		next.Marker, next.Revocation = cmp.Or(did.marker, next.Marker), cmp.Or(did.revocation, next.Revocation)
		return run(append(queries, query{
			sql: `INSERT INTO oncegate_heartbeats (writer, count) VALUES ($1, $2)
				ON CONFLICT (writer) DO UPDATE SET count = excluded.count`,
			args: []any{next.Own.Writer, next.Own.Count},
			lazy: true,
		})...)
	})
	if err != nil && !errors.Is(err, errGuardIsNew) {
		return err
	}
	return cmp.Or(s.accept(g, e, next), err)
}

// withFirstRoundTrip hands the first queries that cannot wait to first, and all others to run.
func withFirstRoundTrip(run, first runner) runner {
	return func(queries ...query) error {
		if canWait(queries) {
			return run(queries...)
		}
		now := first
		first = run
		return now(queries...)
	}
}

// deleteOldHeartbeats goes with a process's first heartbeat. Only a new process adds a row, so that is often enough.
func (s *Store) deleteOldHeartbeats(e evidence) []query {
	if e.Own.Writer == s.writer {
		return nil
	}
	args := []any{deletedWriters, e.now.Add(-keepHeartbeatsFor).UnixMicro()}
	return []query{
		{
			sql: `INSERT INTO oncegate_heartbeats (writer, count)
			SELECT CAST($1 AS TEXT), count FROM oncegate_heartbeats
			WHERE count < $2 AND writer <> $1 ORDER BY count DESC LIMIT 1
			ON CONFLICT (writer) DO UPDATE SET count = excluded.count
			WHERE oncegate_heartbeats.count < excluded.count`,
			args: args,
			lazy: true,
		},
		{sql: `DELETE FROM oncegate_heartbeats WHERE writer <> $1 AND count < $2`, args: args, lazy: true},
	}
}

// Amend changes the guard's notes.
func (s *Store) Amend(ctx context.Context, amend func(store.Notes) store.Notes) error {
	return s.inTurn(ctx, func() error { return s.updateGuard(ctx, amend) })
}

// updateGuard reads the evidence again under a lock, and writes the guard that it calls for.
// This is how a fence is raised.
func (s *Store) updateGuard(ctx context.Context, amend func(store.Notes) store.Notes) error {
	var e evidence
	var g guard
	err := s.transact(ctx, true, func(run runner) (err error) {
		err = run(query{sql: s.lock, lazy: true})
		if err != nil {
			return err
		}
		e, err = s.readEvidence(run)
		if err != nil {
			return err
		}
		g = nextGuard(e)
		if s.IsVisit() && (g.GraceUntil != e.guard.GraceUntil || g.Newest() != e.guard.Newest()) {
			return store.ErrNeedsSidecar
		}
		g.ID, g.Notes = cmp.Or(g.ID, rand.Text()), amend(g.Notes)
		if g.equal(e.guard) {
			return nil
		}
		text, _ := json.Marshal(g) // Strings and numbers always encode.
		return run(query{
			sql: `INSERT INTO oncegate_guard (id, record) VALUES (1, $1)
				ON CONFLICT (id) DO UPDATE SET record = excluded.record`,
			args: []any{string(text)},
		})
	})
	if err != nil {
		return err
	}
	return s.accept(g, e, nextMemory(e))
}

func (s *Store) accept(g guard, e evidence, next memory) error {
	seen := store.Seen{Guard: g.Guard, Server: g.Server}
	if s.ReadOnly {
		s.remembered.Show(seen)
		return nil
	}
	if next != *s.memory {
		*s.memory = next
		err := s.remembered.Folder.SaveQuickly(memoryFile, next)
		if err != nil {
			return err
		}
	}
	return s.remembered.Accept(seen, e.guard.Notes, store.RedisFacts{})
}

// Guards has the database's one guard, once it has answered.
func (s *Store) Guards() []*store.Seen {
	g := s.remembered.Latest()
	if g != nil {
		return []*store.Seen{g}
	}
	return nil
}

// readEvidence runs more queries after its own, in the same round trip.
func (s *Store) readEvidence(run runner, more ...query) (e evidence, err error) {
	e.known, err = s.remembered.Known()
	if err != nil {
		return e, err
	}
	if s.memory == nil {
		var saved memory // A power cut can damage this file, and that is no sign of a loss in the database.
		_, err := s.remembered.Folder.Load(memoryFile, &saved)
		if err != nil && !errors.Is(err, store.ErrDamaged) {
			return e, err
		}
		s.memory = &saved
	}
	e.memory = *s.memory
	e.counts = map[string]int64{}
	e.mainFile = s.memory.MainFile
	var text string
	var hasGuard bool
	err = run(append([]query{
		s.db.describe(&e),
		{sql: `SELECT record FROM oncegate_guard`, row: into(&hasGuard, &text)},
		{
			sql: `SELECT writer, count FROM oncegate_heartbeats
				WHERE writer IN ($1, $2, $3) OR count = (SELECT MAX(count) FROM oncegate_heartbeats)`,
			args: []any{e.Own.Writer, e.Newest.Writer, deletedWriters},
			row: func(scan func(...any) error) error {
				var h heartbeat
				err := scan(&h.Writer, &h.Count)
				e.counts[h.Writer] = h.Count
				return err
			},
		},
		{
			sql: `SELECT EXISTS (SELECT 1 FROM oncegate_uses WHERE token_id = $1)
				OR EXISTS (SELECT 1 FROM oncegate_cutoffs WHERE signer = $2 AND target IN ($3, $4) AND through >= $5),
				EXISTS (SELECT 1 FROM oncegate_cutoffs WHERE signer = $6 AND target = $3 AND through >= $7)`,
			args: []any{
				e.Marker.TokenID,
				e.Marker.Signer,
				store.TargetForgotten,
				targetUndone,
				e.Marker.IssuedAt,
				e.Revocation.Signer,
				e.Revocation.IssuedAt,
			},
			row: into(new(bool), &e.markerFound, &e.revocationFound),
		},
	}, more...)...)
	e.now = time.Now()
	if err != nil {
		return e, err
	}
	if hasGuard {
		e.guard, err = s.parseGuard(text)
		return e, err
	}
	e.mayBeNew = s.TrustsEmpty(s.remembered.Folder)
	return e, run(query{ // Tables with rows and no guard are a legacy sidecar's.
		sql: `SELECT 1 WHERE EXISTS (SELECT 1 FROM oncegate_uses) OR EXISTS (SELECT 1 FROM oncegate_cutoffs)`,
		row: into(&e.mayBeNew),
	})
}

// parseGuard takes a damaged guard for a missing one. It parses a text only once.
func (s *Store) parseGuard(text string) (guard, error) {
	if text == s.parsedText {
		return s.parsed, nil
	}
	var g guard
	err := json.Unmarshal([]byte(text), &g)
	if g.Version > guardVersion {
		return g, fmt.Errorf(
			"the guard record has format version %d, and this oncegate reads up to %d: upgrade it",
			g.Version, guardVersion,
		)
	}
	if err != nil {
		g = guard{}
	}
	s.parsed, s.parsedText = g, text
	return g, nil
}

func (g *guard) equal(other guard) bool { return g.Server == other.Server && g.Equal(other.Guard) }
