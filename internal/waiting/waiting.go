// Package waiting holds the requests that wait for a use to end. Those of one token stand in a line, and only the
// first of them asks the store. So the load on the store grows with the running uses, and not with the repeats.
package waiting

import (
	"context"
	"slices"
	"sync"
	"time"
)

const (
	// MostPerToken is far more than a person's clicks and tabs, and keeps one token from filling a room.
	MostPerToken = 32

	// A use on another sidecar ends unannounced. The first in line asks about it soon, and then less and less often.
	firstPause   = 20 * time.Millisecond
	longestPause = 200 * time.Millisecond
)

// Room has the lines of one policy. The zero Room is ready for use.
type Room struct {
	mu      sync.Mutex
	lines   map[string][]*Place // by the token's id
	waiting int
}

// Place is one request's place in its token's line.
type Place struct {
	room    *Room
	tokenID string
	nudge   chan struct{} // says that it has come to the front, or that the use has ended on this sidecar
}

// Enter returns nil if the token's line is full, or if the room has as many requests as it may.
func (r *Room) Enter(tokenID string, most int) *Place {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.waiting >= most || len(r.lines[tokenID]) >= MostPerToken {
		return nil
	}
	if r.lines == nil {
		r.lines = map[string][]*Place{}
	}
	p := &Place{room: r, tokenID: tokenID, nudge: make(chan struct{}, 1)}
	r.lines[tokenID] = append(r.lines[tokenID], p)
	r.waiting++
	return p
}

// Len is the number of requests that wait.
func (r *Room) Len() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.waiting
}

// Wake makes the first in a token's line ask at once.
func (r *Room) Wake(tokenID string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.nudgeFirst(tokenID)
}

func (r *Room) nudgeFirst(tokenID string) {
	line := r.lines[tokenID]
	if len(line) == 0 {
		return
	}
	select {
	case line[0].nudge <- struct{}{}:
	default: // It has one that it has not seen yet.
	}
}

// Wait returns when isOver says so, or when ctx ends. It calls isOver only while the place is at the front.
// The place is kept, so a request that then loses the token to a newcomer is still the next.
func (p *Place) Wait(ctx context.Context, isOver func() bool) {
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		var paused <-chan time.Time // Behind another request, only a nudge ends the pause.
		if p.isFirst() {
			paused = time.After(pause)
		} else {
			pause = firstPause / 2
		}
		select {
		case <-ctx.Done():
			return
		case <-p.nudge:
		case <-paused:
		}
		if isOver() {
			return
		}
	}
}

func (p *Place) isFirst() bool {
	p.room.mu.Lock()
	defer p.room.mu.Unlock()
	return p.room.lines[p.tokenID][0] == p
}

// Leave must be called once.
func (p *Place) Leave() {
	r := p.room
	r.mu.Lock()
	defer r.mu.Unlock()
	line := r.lines[p.tokenID]
	wasFirst := line[0] == p
	r.lines[p.tokenID] = slices.DeleteFunc(line, func(other *Place) bool { return other == p })
	r.waiting--
	if len(r.lines[p.tokenID]) == 0 {
		delete(r.lines, p.tokenID)
	} else if wasFirst {
		r.nudgeFirst(p.tokenID)
	}
}
