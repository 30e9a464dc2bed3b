package store

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxUnsure = 10000 // Past this many, a claim that fails may leave its token spent.
	undoEvery = 100 * time.Millisecond
	// A write that is held up in the network may arrive after its erasure. So an erasure that finds
	// nothing is tried again, after twice as long each time, for about a minute in all.
	undoTries   = 10
	undosAtOnce = 256
)

// undoer keeps the claims that were answered with a 503. Each may have written its marker all the same,
// so that marker is erased once the store answers again, and the token is unspent. So is a turn that failed to end.
type undoer struct {
	mu     sync.Mutex
	unsure map[string][]*unsureClaim // by the marker's key
	count  atomic.Int32

	stamps [1024]atomic.Int64 // see distinctTime
}

type unsureClaim struct {
	Marker
	written *atomic.Bool // its write may have begun
	tries   int
	due     time.Time
}

// distinctTime gives two claims of one attempt different times, even within a millisecond. Otherwise their
// markers would be equal, and undoing a gateway's repeat would erase the marker of the request that passed.
func (u *undoer) distinctTime(c *Claim) time.Time {
	slot := &u.stamps[c.Attempt%uint64(len(u.stamps))]
	for {
		last, stamp := slot.Load(), c.Now.UnixMilli()
		if stamp <= last && last-stamp < 1000 { // A larger gap is a clock that was set back.
			stamp = last + 1
		}
		if slot.CompareAndSwap(last, stamp) {
			return time.UnixMilli(stamp)
		}
	}
}

func (u *undoer) undoLater(m Marker, written *atomic.Bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.count.Load() < maxUnsure {
		u.unsure[m.Key] = append(u.unsure[m.Key], &unsureClaim{Marker: m, written: written})
		u.count.Add(1)
	}
}

func (u *undoer) forget(c *unsureClaim) {
	u.mu.Lock()
	defer u.mu.Unlock()
	i := slices.Index(u.unsure[c.Key], c)
	if i < 0 {
		return
	}
	u.unsure[c.Key] = slices.Delete(u.unsure[c.Key], i, i+1)
	if len(u.unsure[c.Key]) == 0 {
		delete(u.unsure, c.Key)
	}
	u.count.Add(-1)
}

// undoNow is for a person who tries again. It reports whether the key had a claim to undo.
func (s *Store) undoNow(ctx context.Context, key string) (found bool) {
	if s.count.Load() == 0 {
		return false
	}
	s.mu.Lock()
	claims := slices.Clone(s.unsure[key])
	s.mu.Unlock()
	for _, c := range claims {
		if c.written.Load() {
			found = true
			s.tryUndo(ctx, c)
		}
	}
	return found
}

// undoDue is the work in the background. A try counts only if the store answers.
func (s *Store) undoDue(ctx context.Context) {
	if s.count.Load() == 0 {
		return
	}
	s.mu.Lock()
	due := slices.Concat(slices.Collect(maps.Values(s.unsure))...)
	due = slices.DeleteFunc(due, func(c *unsureClaim) bool { return time.Now().Before(c.due) })
	s.mu.Unlock()
	for claims := range slices.Chunk(due, undosAtOnce) {
		if s.Try(ctx) != nil { // A ping waits behind the claims, so after it none of them can still begin to write.
			return
		}
		bounded, cancel := context.WithTimeout(ctx, s.Timeout)
		var group sync.WaitGroup
		for _, c := range claims {
			group.Go(func() {
				if !c.written.Load() {
					s.forget(c)
				} else if !s.tryUndo(bounded, c) && bounded.Err() == nil {
					s.tryAgainLater(c)
				}
			})
		}
		group.Wait()
		cancel()
	}
}

// tryAgainLater counts a try that found no marker, or that the store refused.
func (u *undoer) tryAgainLater(c *unsureClaim) {
	u.mu.Lock()
	c.due = time.Now().Add(undoEvery << c.tries)
	c.tries++
	givenUp := c.tries >= undoTries
	u.mu.Unlock()
	if givenUp {
		u.forget(c)
	}
}

// tryUndo goes straight to the backend, since the metrics count only the waits of requests.
func (s *Store) tryUndo(ctx context.Context, c *unsureClaim) (settled bool) {
	undone, err := s.Backend.Undo(ctx, Undo{Marker: c.Marker, Reason: NotPassed})
	settled = err == nil && undone != NoMarker
	if settled {
		s.forget(c)
	}
	return settled
}
