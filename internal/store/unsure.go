package store

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	maxUnsure = 10000 // Past this many, a claim that fails may leave its token spent.
	undoEvery = 100 * time.Millisecond
	// A write that is held up in the network may arrive after its erasure. So an erasure that finds
	// nothing is tried again, after twice as long each time, for about a minute in all.
	undoTries   = 10
	undosAtOnce = 256

	// A token that is tried again and again in an outage must not pile up erasures. With mostUntried waiting
	// for the store, it gets no further write. Of those that have found nothing, mostOfToken are tried again.
	mostUntried = 2
	mostOfToken = 4
)

// undoer keeps the undos that are still to be done. One kind is for a claim that was answered with a 503, and
// that may have written its marker all the same. The other is a release, or the end of a turn, that the store missed.
type undoer struct {
	mu     sync.Mutex
	unsure map[string][]*lateUndo // by the marker's key
	count  atomic.Int32

	stamps [1024]atomic.Int64 // see distinctTime
}

type lateUndo struct {
	Undo
	written *atomic.Bool // the marker's write may have begun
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

func (u *undoer) undoLater(undo Undo, written *atomic.Bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.count.Load() < maxUnsure {
		u.unsure[undo.Key] = append(u.unsure[undo.Key], &lateUndo{Undo: undo, written: written})
		u.count.Add(1)
	}
}

func (u *undoer) forget(c *lateUndo) {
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

// undosOf returns a key's undos whose markers may be there, and counts those that the store has yet to hear of.
func (u *undoer) undosOf(key string) (undos []*lateUndo, untried int) {
	if u.count.Load() == 0 {
		return nil, 0
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, c := range u.unsure[key] {
		if !c.written.Load() {
			continue
		}
		undos = append(undos, c)
		if c.tries == 0 {
			untried++
		}
	}
	return undos, untried
}

// undoNow is for a person who tries again. The undos go out together, so that they can share a round trip.
func (s *Store) undoNow(ctx context.Context, undos []*lateUndo) error {
	var group errgroup.Group
	for _, c := range undos {
		group.Go(func() error {
			_, err := s.tryUndo(ctx, c)
			return err
		})
	}
	return group.Wait()
}

// undoDue is the work in the background. A try counts only if the store answers.
func (s *Store) undoDue(ctx context.Context) {
	if s.count.Load() == 0 {
		return
	}
	s.mu.Lock()
	due := slices.Concat(slices.Collect(maps.Values(s.unsure))...)
	due = slices.DeleteFunc(due, func(c *lateUndo) bool { return time.Now().Before(c.due) })
	s.mu.Unlock()
	for undos := range slices.Chunk(due, undosAtOnce) {
		if s.Try(ctx) != nil { // A ping waits behind the claims, so after it none of them can still begin to write.
			return
		}
		bounded, cancel := context.WithTimeout(ctx, s.Timeout)
		var group sync.WaitGroup
		for _, c := range undos {
			group.Go(func() {
				if !c.written.Load() {
					s.forget(c)
					return
				}
				settled, _ := s.tryUndo(bounded, c)
				if !settled && bounded.Err() == nil {
					s.tryAgainLater(c)
				}
			})
		}
		group.Wait()
		cancel()
	}
}

// tryAgainLater counts a try that found no marker, or that the store refused.
func (u *undoer) tryAgainLater(c *lateUndo) {
	u.mu.Lock()
	c.due = time.Now().Add(undoEvery << c.tries)
	c.tries++
	givenUp := c.tries >= undoTries || len(u.unsure[c.Key]) > mostOfToken
	u.mu.Unlock()
	if givenUp {
		u.forget(c)
	}
}

// tryUndo goes straight to the backend, since the metrics count only the waits of requests.
func (s *Store) tryUndo(ctx context.Context, c *lateUndo) (settled bool, err error) {
	undone, err := s.Backend.Undo(ctx, c.Undo)
	writeMayYetArrive := undone == NoMarker && c.Reason == NotPassed
	if err != nil || writeMayYetArrive {
		return false, err
	}
	s.forget(c)
	if c.WhenLate != nil {
		c.WhenLate(undone)
	}
	return true, nil
}
