package redisstore

// This file decides what the evidence means. It does no I/O and reads no clock.

import (
	"cmp"
	"time"

	"oncegate/internal/store"
)

// evidence is all that is known about whether a master still has its markers.
type evidence struct {
	now time.Time

	// What Redis said, after the markers of the same pipeline.
	guard      guard
	server     server
	wasReplica bool // this server process was promoted from a replica

	// What this sidecar knew before, which no loss in Redis can take from it.
	known         store.GuardFile // the guard that it accepted last, before a restart too
	lastMatch     time.Time       // when it sent the last pipeline on which a token could pass
	heartbeatLost bool            // since then, Redis has forgotten a write that it had acknowledged

	mayBeNew bool // a missing guard may mean a first deployment
	newShard bool // the Cluster gave this master its first slot while this sidecar ran
}

// nextGuard returns the guard as it should be. If that is the guard that Redis has, nothing has happened.
// A guard that replaces a missing one has no ID yet.
func nextGuard(e evidence) guard {
	g, was, is := e.guard, e.guard.Server, e.server
	if g.ID == "" {
		g = guard{Version: guardVersion}
	}
	g.Notes = g.Merge(e.known.Notes, e.now) // A loss may have taken earlier fences too.
	if cause := causeOfLoss(e); cause != "" {
		// The fence covers the last pass, even if the clock was set back.
		g.Guard = g.Fenced(cause, time.UnixMilli(max(e.now.UnixMilli(), e.lastMatch.UnixMilli())), e.known)
	} else if e.restarted() {
		g.GraceUntil = e.now.Add(store.GracePeriod).UnixMilli()
	}
	if e.restarted() {
		was.Durable = "" // The new process may have other settings.
	}
	g.Server = server{ // A field that this pipeline did not read keeps its value.
		ReplicationID: cmp.Or(is.ReplicationID, was.ReplicationID), RunID: cmp.Or(is.RunID, was.RunID),
		Evicted: cmp.Or(is.Evicted, was.Evicted), Slots: is.Slots, Durable: cmp.Or(is.Durable, was.Durable),
	}
	return g
}

// causeOfLoss returns why markers may be gone, or "" if none are or if the guard's fence already covers them.
// Each case but the first is a reason to raise the fence, so their order only chooses the name.
func causeOfLoss(e evidence) string {
	was, is := e.guard.Server, e.server // the server as the guard describes it, and as it describes itself
	neverSeen := e.guard.ID == "" && e.known.Guard == ""
	switch {
	case neverSeen && e.mayBeNew && e.guard.Version != damaged: // a first deployment
		return ""
	case neverSeen && e.newShard: // a master that has just been given slots
		return store.CauseResharding
	case e.guard.ID == "", e.guard.IsStranger(e.known, e.lastMatch): // a flush, perhaps with a new sidecar's guard written since
		return store.CauseEmptied
	case e.restarted() && !e.restartedFromItsDisk(): // a restart from a snapshot, or a failover
		return store.CauseServerChanged
	case !e.restarted() && differs(was.ReplicationID, is.ReplicationID) && !e.onlyGainedReplica(): // the same process, demoted and promoted again
		return store.CauseServerChanged
	case was.Slots != is.Slots:
		return store.CauseResharding
	case e.restarted() && is.Evicted != "0", !e.restarted() && differs(was.Evicted, is.Evicted): // A restart resets the count.
		return store.CauseEviction
	case e.heartbeatLost && !e.guard.Covers(e.known.Notes, e.lastMatch): // older data, with no sign on the server
		return store.CauseRollback
	}
	return ""
}

func (e evidence) restarted() bool { return differs(e.guard.Server.RunID, e.server.RunID) }

// restartedFromItsDisk reports that the server wrote every change to disk before its restart,
// still does, and has the same port and folder.
func (e evidence) restartedFromItsDisk() bool {
	durable := e.server.Durable
	return durable != "" && durable != notDurable && !e.wasReplica &&
		durable == e.guard.Server.Durable && !differs(durable, e.known.Durable)
}

// onlyGainedReplica explains a new replication id in the same server process. A master takes one when its
// first replica joins, and long after its last has left. It would also take one if it had been demoted and
// promoted again, and Redis forgets that in time, so only a sidecar that was just watching can rule it out.
func (e evidence) onlyGainedReplica() bool {
	return e.server.RunID != "" && e.server.RunID == e.guard.Server.RunID && !e.wasReplica && e.now.Sub(e.lastMatch) < time.Minute
}

// differs is false if either value is unknown.
func differs(a, b string) bool { return a != "" && b != "" && a != b }
