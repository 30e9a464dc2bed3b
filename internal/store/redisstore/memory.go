package redisstore

// This file is what a running sidecar remembers of one master. It does no I/O and reads no clock.

import (
	"math"
	"time"

	"oncegate/internal/store"
)

type memory struct {
	name      string // on the roster
	heartbeat heartbeat
	lastMatch time.Time // explained in the type evidence

	joined, leaving bool
	waitUntil       time.Time // the end of joinWait

	rollCall     int64 // when the roll call that it saw last began, by the guard; 0 if that has ended
	rollCallSeen time.Time
	proved       int64 // the guard's Proved, when it last looked
	hasLooked    bool
}

// evidenceWith starts the evidence of one pipeline, which read that guard.
func (m *memory) evidenceWith(g guard, now time.Time) evidence {
	e := evidence{
		now: now, guard: g, self: m.name, lastMatch: m.lastMatch, leaving: m.leaving,
		heartbeatLost: m.heartbeat.answeredLost, passLost: m.heartbeat.passedLost,
	}
	if g.RollCall.isOpen() && g.RollCall.Began == m.rollCall {
		e.rollCallAge = now.Sub(m.rollCallSeen)
	}
	if !g.Roster.lists(m.name) {
		m.joined = false
	}
	return e
}

// see is the guard as claims see it. Its grace period covers a roll call, and this sidecar's wait after joining.
func (m *memory) see(g guard, now time.Time) store.Seen {
	if g.RollCall.Began != m.rollCall {
		m.rollCall, m.rollCallSeen = g.RollCall.Began, now
	}
	listed := g.Roster.lists(m.name)
	if listed && !m.joined {
		m.joined = true
		if needsWitnesses(g, m.name) {
			m.waitUntil = now.Add(joinWait)
		}
	}
	seen := g.seen()
	seen.GraceUntil = max(seen.GraceUntil, m.waitUntil.UnixMilli())
	if g.RollCall.isOpen() {
		seen.GraceUntil = math.MaxInt64
	}
	return seen
}

// accepted follows a pipeline whose guard fits the evidence, and has taken account of any loss that this sidecar found.
// It reports the end of a roll call that found nothing lost.
func (m *memory) accepted(g guard, e evidence, sent time.Time) (harmless bool) {
	// A new sidecar reports no old roll call.
	harmless = g.Proved > m.proved && (m.hasLooked || g.Proved != e.guard.Proved)
	m.hasLooked = true
	m.proved = g.Proved
	m.heartbeat.answeredLost = false
	m.heartbeat.passedLost = false
	if !g.RollCall.isOpen() {
		m.lastMatch = sent
	}
	return harmless
}
