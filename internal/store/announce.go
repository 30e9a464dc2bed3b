package store

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
)

// announcer makes sure that a change of settings revives no token. Before a store takes its first claim,
// and with each ping, it checks where the signing keys were served before, and notes how they are served now.
type announcer struct {
	keys      atomic.Pointer[[]Key]
	announced atomic.Pointer[[]Key] // equal to keys once claims may go ahead
	// subjectFields has, for each signer, every subject_field under which a subject may have been revoked.
	subjectFields atomic.Pointer[map[string][]string]
	wouldFence    atomic.Bool // a ReadOnly store found that a key has moved

	turn  *semaphore.Weighted // guards homes
	homes map[string]home
	files StateFolder
}

// home records in state_dir where a signing key's markers were last kept.
type home struct {
	Version  int       `json:"version"`
	Place    Place     `json:"place"`
	Data     string    `json:"data"`           // the guards and servers that were found there
	KeyNotes []KeyNote `json:"keys,omitempty"` // which a fence in the next place must allow for
}

// isElsewhere is false for another URL that leads to the same data on the same running server.
func (h home) isElsewhere(now home) bool {
	sameMode := h.Place.Registry == now.Place.Registry && h.Place.RegistryTable == now.Place.RegistryTable
	return h.Place != now.Place && (h.Data != now.Data || !sameMode)
}

// Serve tells the store which keys it is about to get claims for.
func (s *Store) Serve(keys []Key) { s.keys.Store(&keys) }

// ready is the check before each claim.
func (s *Store) ready(ctx context.Context) error {
	if s.announced.Load() == s.keys.Load() {
		return nil
	}
	return s.ping(ctx)
}

func (s *Store) ping(ctx context.Context) error {
	err := s.Backend.Ping(ctx)
	if err != nil || s.keys.Load() == nil || s.retired.Load() {
		return err
	}
	err = s.turn.Acquire(ctx, 1)
	if err != nil {
		return err
	}
	defer s.turn.Release(1)

	keys := s.keys.Load()
	err = s.renewKeyNotes(ctx, *keys)
	if err != nil {
		return err
	}
	err = s.fenceMovedKeys(ctx, *keys)
	if err != nil {
		return err
	}
	s.announced.Store(keys)
	return nil
}

// fenceMovedKeys raises a fence if a key's earlier markers are in another store, prefix or mode.
func (s *Store) fenceMovedKeys(ctx context.Context, keys []Key) error {
	var data []string
	for _, g := range s.Guards() {
		data = append(data, g.ID+" "+g.Server)
	}
	slices.Sort(data)
	allData := strings.Join(data, ", ")
	notesOf := map[string][]KeyNote{}
	for _, note := range s.Notes().KeyNotes {
		notesOf[note.Signer] = append(notesOf[note.Signer], note)
	}
	continued := map[Place]bool{}
	for _, key := range keys {
		own := slices.Clone(notesOf[key.Signer])
		slices.SortFunc(own, func(a, b KeyNote) int { return cmp.Compare(a.From, b.From) })
		here := home{StateVersion, s.Config.Place, allData, own}
		was, found := s.homes[key.Signer]
		if !found {
			var err error
			found, err = s.files.Load(key.Signer+".json", &was)
			if err != nil && !errors.Is(err, ErrDamaged) {
				return err
			}
		}
		moved := found && was.isElsewhere(here)
		if moved && !continued[was.Place] {
			var err error
			continued[was.Place], err = s.continues(ctx, was.Place)
			if err != nil {
				return err
			}
		}
		moved = moved && !continued[was.Place]
		if s.ReadOnly {
			s.wouldFence.CompareAndSwap(false, moved)
			continue
		}
		if moved {
			err := s.raiseMovedFence(ctx, was)
			if err != nil {
				return err
			}
		}
		if was.Place != here.Place || was.Data != here.Data || !slices.Equal(was.KeyNotes, own) {
			err := s.files.Save(key.Signer+".json", here)
			if err != nil {
				return err
			}
		}
		s.homes[key.Signer] = here
	}
	return nil
}

// continues reports that the store is known to have every marker of another place.
func (s *Store) continues(ctx context.Context, before Place) (bool, error) {
	heir, canProve := s.Backend.(interface {
		Continues(context.Context, Place) (bool, error)
	})
	if !canProve {
		return false, nil
	}
	continues, err := heir.Continues(ctx, before)
	if continues {
		s.Log().Info("the store has moved with all of its data, so that needs no fence; "+
			"no sidecar may use the old one again", "before", before.Label)
	}
	return continues, err
}

func (s *Store) raiseMovedFence(ctx context.Context, from home) error {
	before := slog.Group("before",
		"store", from.Place.Label,
		"key_prefix", from.Place.KeyPrefix,
		"registry", from.Place.Registry,
		"registry_table", from.Place.RegistryTable,
	)
	s.Log().Warn("a signing key's tokens were recorded elsewhere until now; "+
		"a sidecar that still runs on the old settings can pass them a second time", before)
	now := time.Now()
	return s.Amend(ctx, func(n Notes) Notes {
		n = n.withKeyNotes(from.KeyNotes, now)
		f := n.InForce()
		if !f.Lifted && f.LostAt >= s.opened.UnixMilli() { // This sidecar has spent nothing elsewhere since.
			return n
		}
		return n.Raise(CauseMoved, now)
	})
}

func (s *Store) renewKeyNotes(ctx context.Context, keys []Key) error {
	var keyNotes []KeyNote
	now := time.Now()
	for _, key := range keys {
		keyNotes = append(keyNotes, key.note(now))
	}
	lacksSome := func(g *Seen) bool { return g.lacksSome(keyNotes) }
	if !s.ReadOnly && slices.ContainsFunc(s.Guards(), lacksSome) {
		err := s.Amend(ctx, func(n Notes) Notes { return n.withKeyNotes(keyNotes, now) })
		if err != nil {
			return err
		}
	}
	fields := map[string][]string{}
	for _, note := range s.Notes().KeyNotes {
		if note.SubjectField != "" && !slices.Contains(fields[note.Signer], note.SubjectField) {
			fields[note.Signer] = append(fields[note.Signer], note.SubjectField)
		}
	}
	s.subjectFields.Store(&fields)
	return nil
}
