// Package quota counts what one sidecar has put into a store for one policy, until it expires there.
// It asks no store and reads no clock.
package quota

import (
	"slices"
	"sync"
	"time"
)

// UseSize is what one use is counted as. It covers its marker and its ending, with their indexes, on every store.
const UseSize = 1024

// AnswerOverhead is what a kept answer is counted as, beyond its own bytes.
const AnswerOverhead = 512

// Quota counts the uses and the answers apart. The zero Quota is ready for use.
type Quota struct {
	mu            sync.Mutex
	uses, answers tally
}

// Entry is something that stays in the store for a time.
type Entry struct {
	Size int
	From time.Time
	For  time.Duration
}

// TakeForUse counts a use, if there is room for it.
func (q *Quota) TakeForUse(e Entry, limit int) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	hasRoom := q.total(e.From)+e.Size <= limit
	if hasRoom {
		q.uses.add(e)
	}
	return hasRoom
}

// TakeForAnswer counts an answer, if there is room for it both in all and among the answers.
func (q *Quota) TakeForAnswer(e Entry, limit, ofAnswers int) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	hasRoom := q.total(e.From)+e.Size <= limit && q.answers.total+e.Size <= ofAnswers
	if hasRoom {
		q.answers.add(e)
	}
	return hasRoom
}

// GiveBack is for a use that was not written, or has been erased. Where the time of that use is
// not known, as from a receipt, a later one will do: the latest use before it is then taken off.
func (q *Quota) GiveBack(e Entry) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.uses.remove(e)
}

// Total is all that has not expired.
func (q *Quota) Total(now time.Time) int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.total(now)
}

func (q *Quota) total(now time.Time) int {
	q.uses.expire(now)
	q.answers.expire(now)
	return q.uses.total + q.answers.total
}

// tally rounds each time of expiry up to a step, so that its memory does not grow with the number of entries.
type tally struct {
	total int
	steps []step // in the order of their ends
}

type step struct {
	end  time.Time
	size int
}

const stepsInALifetime = 256

func (t *tally) find(e Entry) (end time.Time, at int, found bool) {
	length := max(e.For/stepsInALifetime, time.Millisecond)
	end = e.From.Add(e.For + length).Truncate(length)
	at, found = slices.BinarySearchFunc(t.steps, end, func(s step, end time.Time) int { return s.end.Compare(end) })
	return end, at, found
}

func (t *tally) add(e Entry) {
	end, at, found := t.find(e)
	if !found {
		t.steps = slices.Insert(t.steps, at, step{end: end})
	}
	t.steps[at].size += e.Size
	t.total += e.Size
}

func (t *tally) remove(e Entry) {
	_, at, found := t.find(e)
	if found {
		at++
	}
	for i := at - 1; i >= 0; i-- {
		if t.steps[i].size >= e.Size {
			t.steps[i].size -= e.Size
			t.total -= e.Size
			return
		}
	}
}

func (t *tally) expire(now time.Time) {
	for len(t.steps) > 0 && !t.steps[0].end.After(now) {
		t.total -= t.steps[0].size
		t.steps = t.steps[1:]
	}
}
