package redisstore

// This file keeps the list of the sidecars that may pass a token. It does no I/O and reads no clock.

import (
	"slices"
	"strings"
	"time"
)

const (
	// joinWait is how long a sidecar that has joined passes no token. Each of the others pings twice a second,
	// so by then they have all seen it join, and would miss it if Redis came back without it.
	joinWait = 750 * time.Millisecond

	// A legacy sidecar shows itself only by rewriting the guard; see server.LegacyReplicationID.
	// Once it has, it counts as running for legacyAssumedFor, during which its field is left in the guard.
	legacyAssumedFor = 10 * time.Second
	// Then that field is removed, and a legacy sidecar that still runs puts it back within legacyShowsWithin.
	legacyShowsWithin = 2 * time.Second
)

// roster is part of the guard, which a sidecar reads after each marker that it writes. It passes a token only if it is
// listed there. So its joining comes before all the markers that it relies on, and its removal comes after them.
// What Redis restores or promotes is its writes up to some moment. If the removal is among them, so are those markers.
type roster struct {
	Sidecars []string `json:"sidecars,omitempty"`
	// LastJoin grows each time that one joins. It is 0 in a guard that a legacy sidecar wrote.
	LastJoin int64 `json:"last_join,omitempty"`
	LastExit int64 `json:"last_exit,omitempty"`
	// LegacyUntil is set while a legacy sidecar may be running, and says until when that is assumed.
	LegacyUntil int64 `json:"first_release,omitempty"`
}

func (r roster) lists(sidecar string) bool { return slices.Contains(r.Sidecars, sidecar) }

func (r roster) equal(other roster) bool {
	return r.LastJoin == other.LastJoin &&
		r.LastExit == other.LastExit &&
		r.LegacyUntil == other.LegacyUntil &&
		slices.Equal(r.Sidecars, other.Sidecars)
}

// legacyRoster stands in for the roster that a legacy sidecar does not keep, and drops when it writes.
func legacyRoster(e evidence) roster {
	until := e.now.Add(legacyShowsWithin)
	if !e.lastMatch.IsZero() {
		until = until.Add(legacyAssumedFor)
	}
	return roster{LastJoin: max(e.known.LastJoin, e.now.UnixMilli()), LegacyUntil: until.UnixMilli()}
}

// nextRoster lists this sidecar unless it is leaving, and drops those that have gone. To drop one is always
// safe: if it is still running, it finds that it is not listed, and joins again before it passes a token.
func nextRoster(r roster, e evidence) roster {
	r = r.withoutStopped(e)
	r.Sidecars = without(r.Sidecars, e.silent...)
	if !e.leaving && !r.lists(e.self) {
		r.Sidecars = append(slices.Clone(r.Sidecars), e.self)
		r.LastJoin = max(r.LastJoin+1, e.known.LastJoin+1, e.now.UnixMilli())
	}
	if r.LegacyUntil < e.now.UnixMilli() {
		r.LegacyUntil = 0
	}
	return r
}

// withoutStopped drops those whose passes are all recorded, and who will make no more.
// It is the only change during a roll call.
func (r roster) withoutStopped(e evidence) roster {
	r.Sidecars = without(r.Sidecars, e.predecessors...)
	if e.leaving && r.lists(e.self) {
		r.Sidecars, r.LastExit = without(r.Sidecars, e.self), e.now.UnixMilli()
	}
	return r
}

// without does not change the slice, which several goroutines share.
func without(names []string, gone ...string) []string {
	isGone := func(name string) bool { return slices.Contains(gone, name) }
	if !slices.ContainsFunc(names, isGone) {
		return names
	}
	return slices.DeleteFunc(slices.Clone(names), isGone)
}

// needsWitnesses reports whether a sidecar that has just joined must wait for the others to see that. It need not if
// a store of its own process was listed before it, as after a reload: that one's silence would raise the fence.
func needsWitnesses(g guard, self string) bool {
	others := without(g.Roster.Sidecars, self)
	ofSameProcess := func(name string) bool { return processOf(name) == processOf(self) }
	// Without INFO no restart is seen, and beside a legacy sidecar the roster cannot prove a restart harmless.
	return len(others) > 0 &&
		!slices.ContainsFunc(others, ofSameProcess) &&
		g.Server.ReplicationID != "" &&
		g.Roster.LegacyUntil == 0
}

// processOf reads the first part of a sidecar's name.
func processOf(name string) string {
	process, _, _ := strings.Cut(name, "-")
	return process
}
