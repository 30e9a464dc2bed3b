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

	// A sidecar of the first release shows itself only by rewriting the guard; see server.ForFirstRelease.
	// Once it has, it is left in peace for a while. Then it gets firstReleaseWait to show itself again.
	firstReleasePeace = 10 * time.Second
	firstReleaseWait  = 2 * time.Second
)

// roster is part of the guard, which a sidecar reads after each marker that it writes. It passes a token only if it is
// listed there. So its joining comes before all the markers that it relies on, and its removal comes after them.
// What Redis restores or promotes is its writes up to some moment. If the removal is among them, so are those markers.
type roster struct {
	Sidecars []string `json:"sidecars,omitempty"`
	// LastJoin grows each time that one joins. It is 0 in a guard that the first release wrote.
	LastJoin int64 `json:"last_join,omitempty"`
	LastExit int64 `json:"last_exit,omitempty"`
	// FirstRelease is set while a sidecar of that release may be running, and says until when that is assumed.
	FirstRelease int64 `json:"first_release,omitempty"`
}

func (r roster) lists(sidecar string) bool { return slices.Contains(r.Sidecars, sidecar) }

func (r roster) equal(other roster) bool {
	return r.LastJoin == other.LastJoin && r.LastExit == other.LastExit && r.FirstRelease == other.FirstRelease && slices.Equal(r.Sidecars, other.Sidecars)
}

// firstReleaseRoster stands in for the roster that the first release does not keep, and drops when it writes.
func firstReleaseRoster(e evidence) roster {
	until := e.now.Add(firstReleaseWait)
	if !e.lastMatch.IsZero() {
		until = until.Add(firstReleasePeace)
	}
	return roster{LastJoin: max(e.known.LastJoin, e.now.UnixMilli()), FirstRelease: until.UnixMilli()}
}

// nextRoster lists this sidecar unless it is leaving, and drops those that have gone. To drop one is always
// safe: if it is still running, it finds that it is not listed, and joins again before it passes a token.
func nextRoster(r roster, e evidence) roster {
	r = r.withoutStopped(e)
	r.Sidecars = without(r.Sidecars, e.silent...)
	if !e.leaving && !r.lists(e.self) {
		r.Sidecars, r.LastJoin = append(slices.Clone(r.Sidecars), e.self), max(r.LastJoin+1, e.known.LastJoin+1, e.now.UnixMilli())
	}
	if r.FirstRelease < e.now.UnixMilli() {
		r.FirstRelease = 0
	}
	return r
}

// withoutStopped drops those whose passes are all recorded, and who will make no more. It is the only change during a roll call.
func (r roster) withoutStopped(e evidence) roster {
	if r.Sidecars = without(r.Sidecars, e.predecessors...); e.leaving && r.lists(e.self) {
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
	// Without INFO no restart is seen, and beside the first release every restart is judged by that release's rule.
	return len(others) > 0 && !slices.ContainsFunc(others, ofSameProcess) && g.Server.ReplicationID != "" && g.Roster.FirstRelease == 0
}

// processOf reads the first part of a sidecar's name.
func processOf(name string) string {
	process, _, _ := strings.Cut(name, "-")
	return process
}
