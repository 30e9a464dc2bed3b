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
	Version int      `json:"version"`
	Place   Place    `json:"place"`
	Data    string   `json:"data"`           // the guards and servers that were found there
	KeyUses []KeyUse `json:"keys,omitempty"` // which a fence in the next place must allow for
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
	if err := s.noteKeyUses(ctx, *keys); err != nil {
		return err
	}
	if err := s.fenceMovedKeys(ctx, *keys); err != nil {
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
	uses := s.Notes().KeyUses
	for _, key := range keys {
		own := slices.DeleteFunc(slices.Clone(uses), func(u KeyUse) bool { return u.Signer != key.Signer })
		slices.SortFunc(own, func(a, b KeyUse) int { return cmp.Compare(a.From, b.From) })
		here := home{stateVersion, s.Config.Place, strings.Join(data, ", "), own}
		was, found := s.homes[key.Signer]
		if !found {
			var err error
			if found, err = s.files.Load(key.Signer+".json", &was); err != nil && !errors.Is(err, ErrDamaged) {
				return err
			}
		}
		moved := found && was.isElsewhere(here)
		if s.ReadOnly {
			s.wouldFence.CompareAndSwap(false, moved)
			continue
		}
		if moved {
			if err := s.raiseMovedFence(ctx, was); err != nil {
				return err
			}
		}
		if was.Place != here.Place || was.Data != here.Data || !slices.Equal(was.KeyUses, own) {
			if err := s.files.Save(key.Signer+".json", here); err != nil {
				return err
			}
		}
		s.homes[key.Signer] = here
	}
	return nil
}

func (s *Store) raiseMovedFence(ctx context.Context, from home) error {
	s.Log().Warn("a signing key's tokens were recorded elsewhere until now; a sidecar that still runs on the old settings can pass them a second time",
		slog.Group("before", "store", from.Place.Label, "key_prefix", from.Place.KeyPrefix, "registry", from.Place.Registry, "registry_table", from.Place.RegistryTable))
	now := time.Now()
	return s.Amend(ctx, func(n Notes) Notes {
		n = n.withKeyUses(from.KeyUses, now)
		if f := n.InForce(); !f.Lifted && f.LostAt >= s.opened.UnixMilli() { // This sidecar has spent nothing elsewhere since.
			return n
		}
		return n.Raise(CauseMoved, now)
	})
}

func (s *Store) noteKeyUses(ctx context.Context, keys []Key) error {
	var uses []KeyUse
	now := time.Now()
	for _, key := range keys {
		uses = append(uses, key.use(now))
	}
	if !s.ReadOnly && slices.ContainsFunc(s.Guards(), func(g *Seen) bool { return slices.ContainsFunc(uses, g.lacks) }) {
		if err := s.Amend(ctx, func(n Notes) Notes { return n.withKeyUses(uses, now) }); err != nil {
			return err
		}
	}
	fields := map[string][]string{}
	for _, u := range s.Notes().KeyUses {
		if u.SubjectField != "" && !slices.Contains(fields[u.Signer], u.SubjectField) {
			fields[u.Signer] = append(fields[u.Signer], u.SubjectField)
		}
	}
	s.subjectFields.Store(&fields)
	return nil
}
