package proxy

// This file bounds the memory of the bodies that are held for one policy.

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A sender counts as slow once it is this far behind, and it cannot save up more than this.
	leeway      = time.Second
	timePerByte = 50 * time.Microsecond // 20 kB a second
	lookEvery   = 100 * time.Millisecond
)

type budget struct {
	mu           sync.Mutex
	limit, taken int
	dropping     int      // the part of taken whose senders have been dropped, and which is about to come back
	arriving     []*share // whose bodies are being read
	// waiting is served from its end. After a flood of senders that have stalled, an honest one is the newest.
	waiting []*share
}

// share is one body's part of a budget.
type share struct {
	size    int
	drop    func() // ends the reading of the body
	granted chan struct{}
	slowAt  atomic.Int64 // in Unix nanoseconds
	dropped bool
}

// take waits for room, and drops slow senders to make it. It returns nil if there was none by the time that ctx ended.
func (b *budget) take(ctx context.Context, size, limit int, drop func()) *share {
	s := &share{size: size, drop: drop, granted: make(chan struct{})}
	b.mu.Lock()
	b.limit = limit // A reload may have changed it.
	b.waiting = append(b.waiting, s)
	b.grant()
	b.mu.Unlock()

	look := time.NewTicker(lookEvery)
	defer look.Stop()
	for {
		select {
		case <-s.granted:
			return s
		case now := <-look.C:
			b.dropSlowest(now)
		case <-ctx.Done():
			if b.stopWaiting(s) {
				return nil
			}
			return s
		}
	}
}

// takeIfFree does not wait, and its share is never dropped. It returns nil if there is no room.
func (b *budget) takeIfFree(size, limit int) *share {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.taken+size > limit {
		return nil
	}
	b.taken += size
	return &share{size: size}
}

// grant is called with the lock held.
func (b *budget) grant() {
	for len(b.waiting) > 0 {
		last := len(b.waiting) - 1
		s := b.waiting[last]
		if b.taken+s.size > b.limit {
			return
		}
		b.waiting = slices.Delete(b.waiting, last, last+1)
		b.arriving = append(b.arriving, s)
		b.taken += s.size
		s.slowAt.Store(time.Now().Add(leeway).UnixNano())
		close(s.granted)
	}
}

// stopWaiting is false if the share has been granted just now.
func (b *budget) stopWaiting(s *share) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	wasWaiting := slices.Contains(b.waiting, s)
	b.waiting = without(b.waiting, s)
	b.grant() // The next one may be smaller.
	return wasWaiting
}

// dropSlowest drops as many slow senders as it takes to make room for the next share.
func (b *budget) dropSlowest(now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for len(b.waiting) > 0 && len(b.arriving) > 0 {
		next := b.waiting[len(b.waiting)-1]
		slowest := slices.MinFunc(b.arriving, func(x, y *share) int { return int(x.slowAt.Load() - y.slowAt.Load()) })
		if b.taken-b.dropping+next.size <= b.limit || slowest.slowAt.Load() > now.UnixNano() {
			return
		}
		b.arriving = without(b.arriving, slowest)
		b.dropping += slowest.size
		slowest.dropped = true
		slowest.drop()
	}
}

// moved notes that more of the body has come.
func (s *share) moved(bytes int) {
	now := time.Now()
	from := max(s.slowAt.Load(), now.UnixNano())
	s.slowAt.Store(min(from+int64(bytes)*int64(timePerByte), now.Add(leeway).UnixNano()))
}

// arrived ends the time in which a share can be dropped, and reports whether it has been.
func (b *budget) arrived(s *share) (wasDropped bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.arriving = without(b.arriving, s)
	return s.dropped
}

// giveBack comes after arrived, once.
func (b *budget) giveBack(s *share) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.taken -= s.size
	if s.dropped {
		b.dropping -= s.size
	}
	b.grant()
}

func without(shares []*share, s *share) []*share {
	return slices.DeleteFunc(shares, func(other *share) bool { return other == s })
}
