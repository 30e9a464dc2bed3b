package store

import (
	"context"
	"errors"
	"sync/atomic"
	"time"
)

// GracePeriod is how long no token passes after a restart that seems to have lost nothing. Each running
// sidecar pings twice a second, so one whose writes are missing has time to raise the fence.
const GracePeriod = 2 * time.Second

// ErrGracePeriod is the answer of a store in its GracePeriod.
var ErrGracePeriod = errors.New(
	"the server has just changed or this sidecar has just joined, and the other sidecars get a moment to check",
)

// ErrErased is ErrGracePeriod for a claim that had to erase its marker. The erasure could arrive late,
// so the claim's next try must write a marker that differs.
var ErrErased = errors.New(ErrGracePeriod.Error())

// Guard is the record that every kind of store keeps beside its markers, and that each claim reads.
// It goes when the markers go, and it holds the fences. Each kind adds a description of its server.
type Guard struct {
	ID string `json:"id"` // random, and empty when the store has no guard
	// Replaces is the ID of the guard whose loss a fence in this one was raised for.
	Replaces   string `json:"replaces,omitempty"`
	GraceUntil int64  `json:"hold_until,omitempty"`
	Notes
}

// InGracePeriod reports that no token may pass yet.
func (g *Guard) InGracePeriod(now time.Time) bool { return now.UnixMilli() < g.GraceUntil }

// WasReplacedUnfenced reports that this is not the guard that a sidecar knew,
// and that no fence is sure to cover the change.
// lastPass is zero if the sidecar does not know when it last passed a token.
func (g *Guard) WasReplacedUnfenced(known GuardFile, lastPass time.Time) bool {
	if known.Guard == "" || known.Guard == g.ID {
		return false
	}
	// A fence that was raised for something else may be too old, or may have been lifted for that reason.
	return !g.Covers(known.Notes, lastPass) || g.Replaces != known.Guard && (lastPass.IsZero() || g.Newest().Lifted)
}

// Fenced returns the guard with a new fence.
func (g Guard) Fenced(f Fence, known GuardFile) Guard {
	g.Notes, g.GraceUntil = g.with(f), 0
	if known.Guard != g.ID && known.Guard != "" {
		g.Replaces = known.Guard
	}
	return g
}

// Equal reports that both say the same.
func (g *Guard) Equal(other Guard) bool {
	return g.ID == other.ID &&
		g.Replaces == other.Replaces &&
		g.GraceUntil == other.GraceUntil &&
		g.Notes.Equal(other.Notes)
}

// Seen is a guard, with a name for the running server on which it was read.
// A copy of the data has the same guard, and another Server.
type Seen struct {
	Guard
	Server string
}

// OnLoss is called once for each loss that a backend learns of. raisedHere is false if another sidecar noticed it.
type OnLoss func(f Fence, raisedHere bool)

// Events are what a backend tells its Store.
type Events struct {
	Loss     OnLoss
	Harmless func() // the server has changed, and has been shown to have every marker
}

// GuardMemory is what one sidecar remembers of one guard, which no loss in the store can take from it.
// Only Latest may be called from more than one goroutine.
type GuardMemory struct {
	Folder StateFolder
	File   string
	OnLoss OnLoss

	known  GuardFile
	latest atomic.Pointer[Seen]
}

// GuardFile records a guard in state_dir. When the store and every sidecar have
// restarted, it is all that tells a store that lost everything from a new one.
type GuardFile struct {
	Version   int    `json:"version"`
	Store     string `json:"store"`
	KeyPrefix string `json:"key_prefix"`
	Guard     string `json:"guard"` // the ID, or "" if this sidecar never saw a guard
	RedisFacts
	Notes
}

// RedisFacts are what only a sidecar on Redis keeps. The first two
// repeat fields of the guard, since a restart may bring back an older guard.
type RedisFacts struct {
	// The older guard may still say that the server writes every change to disk.
	Durable string `json:"durable,omitempty"`
	// It may also lack a sidecar that has passed tokens.
	LastJoin int64 `json:"last_join,omitempty"`
	// LastBeat is set by a sidecar that stops, and cleared by the next one that starts on the same store.
	LastBeat LastBeat `json:"last_beat,omitzero"`
}

// LastBeat is a sidecar's final heartbeat. A copy of the data that has it has all that the sidecar wrote.
type LastBeat struct {
	Key    string `json:"key"`
	Member string `json:"member"`
	Number int64  `json:"number"`
}

// Known is the guard that this sidecar accepted last, before a restart too.
func (m *GuardMemory) Known() (GuardFile, error) {
	if m.known.Guard != "" {
		return m.known, nil
	}
	var file GuardFile
	found, err := m.Folder.Load(m.File, &file)
	if errors.Is(err, ErrDamaged) || err == nil && found && file.Guard == "" {
		file, err = GuardFile{Guard: "unreadable"}, nil // No guard has this id, so this counts as a loss.
	}
	if err == nil {
		m.known = file
	}
	return file, err
}

// Latest is nil until the store first answers.
func (m *GuardMemory) Latest() *Seen { return m.latest.Load() }

// Show sets Latest and remembers nothing, for a store that is ReadOnly. Such a store reports
// the fence that a server would raise, and waits for no grace period.
func (m *GuardMemory) Show(g Seen) {
	g.GraceUntil = 0
	m.latest.Store(&g)
}

// Accept remembers a guard that fits the evidence. No token may pass under it unless this succeeds.
// The stored notes are those that the store had before this sidecar judged the evidence.
func (m *GuardMemory) Accept(g Seen, stored Notes, facts RedisFacts) error {
	raisedHere := g.Newest().LostAt > max(stored.Newest().LostAt, m.known.Newest().LostAt)
	if g.ID != m.known.Guard || facts != m.known.RedisFacts || !g.Notes.Equal(m.known.Notes) {
		file := GuardFile{StateVersion, m.Folder.place.Label, m.Folder.place.KeyPrefix, g.ID, facts, g.Notes}
		err := m.Folder.Save(m.File, file)
		if err != nil {
			return err
		}
		m.known = file
	}
	m.known.Notes = g.Notes // They are equal, and the same slices are quicker to compare.
	before := m.latest.Swap(&g)
	if raisedHere || before != nil && g.Newest().LostAt > before.Newest().LostAt {
		m.OnLoss(g.Newest(), raisedHere)
	}
	return nil
}

// WaitOut repeats a call while it fails in a grace period, or with one of the other errors that end by themselves.
// A claim is safe to repeat, because it recognises its own marker.
func WaitOut(ctx context.Context, try func() error, others ...error) error {
	for waitedFor := error(nil); ; {
		err := try()
		// The wait used up the time, and not this last try.
		if waitedFor != nil && errors.Is(err, context.DeadlineExceeded) {
			return waitedFor
		}
		waitedFor = err
		passing := errors.Is(err, ErrGracePeriod)
		for _, other := range others {
			passing = passing || errors.Is(err, other)
		}
		if !passing {
			return err
		}
		select {
		case <-time.After(25 * time.Millisecond):
		case <-ctx.Done():
			return err
		}
	}
}

// Notes merges what this sidecar last saw in each of the store's guards. It does not ask the store.
func (s *Store) Notes() (all Notes) {
	for _, g := range s.Guards() {
		all.Dropped = 0 // What one guard dropped says nothing about another's fences.
		all = all.Merge(g.Notes, time.Now())
	}
	return all
}

// LiftFence lifts the newest fence that stands, on every sidecar, and leaves the earlier ones.
// It does not lift the fence of a loss that this very call finds, which the operator has not seen yet.
func (s *Store) LiftFence(ctx context.Context) error {
	raised := s.fencesRaised.Load()
	err := s.ping(ctx)
	if err != nil {
		return err
	}
	fence := s.Notes().InForce()
	if s.fencesRaised.Load() != raised {
		return ErrNewLoss
	}
	if fence.LostAt == 0 || fence.Lifted {
		return nil
	}
	err = s.Amend(ctx, func(n Notes) Notes { return n.Lift(fence.LostAt) })
	if err == nil {
		s.Log().Warn("the fence was lifted, so tokens that were spent or revoked before that loss can pass again, "+
			"unless an earlier fence refuses them",
			"cause", fence.Cause, "noticed", time.UnixMilli(fence.LostAt).UTC())
	}
	return err
}
