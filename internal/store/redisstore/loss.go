package redisstore

// This file decides what the evidence means. It does no I/O and reads no clock.

import (
	"cmp"
	"strings"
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
	// guardIsStale is set if Redis only said that the guard may have changed. Nothing may be concluded from it then.
	guardIsStale bool

	// What Redis said if this pipeline also read its settings.
	percentFull int      // of its maxmemory; 0 if it never evicts, and -1 if that was not read
	canaryGone  bool     // the key that an eviction is likely to take first
	silent      []string // the sidecars on the roster that have not pinged for a while
	// predecessors ran here and stopped while Redis was down, and their last passes are still recorded.
	predecessors []string

	// What this sidecar knew before, which no loss in Redis can take from it.
	self          string          // its name on the roster
	known         store.GuardFile // the guard that it accepted last, before a restart too
	lastMatch     time.Time       // when it sent the last pipeline on which a token could pass
	heartbeatLost bool            // since then, Redis has forgotten a pipeline that it had answered, if only a ping
	passLost      bool            // Redis has forgotten one that spent or revoked a token
	rollCallAge   time.Duration   // since it first saw the guard's roll call, by its own clock
	leaving       bool

	trustsEmpty bool // trust_empty_store
	mayBeNew    bool // a missing guard may mean a first deployment
	newShard    bool // the Cluster gave this master its first slot while this sidecar ran
}

// nextGuard returns the guard as it should be. If that is the guard that Redis has, nothing has happened.
// A guard that replaces a missing one has no ID yet.
func nextGuard(e evidence) guard {
	g := e.guard
	if g.ID == "" {
		g = guard{Version: guardVersion}
	} else if g.Roster.LastJoin == 0 {
		g.Roster = legacyRoster(e)
	}
	g.Notes = g.Merge(e.known.Notes, e.now) // A loss may have taken earlier fences too.
	if e.serverChanged() {
		g.RollCall = newRollCall(g, e)
	}

	fence := store.Fence{Cause: causeOfLoss(e, g.RollCall.isOpen()), LostAt: e.now.UnixMilli()}
	if fence.Cause == "" && g.RollCall.isOpen() {
		g.RollCall = g.RollCall.answered(e)
		missing, proved := judgeRollCall(g, e)
		switch {
		case missing != "":
			fence = fenceOfRollCall(g.RollCall, missing, e)
		case proved:
			g.Proved = g.RollCall.Began
		default:
			g.Roster = g.Roster.withoutStopped(e)
			return g // It still describes the old server, so a legacy sidecar sees the change too.
		}
	}
	if fence.Cause != "" {
		// The fence covers the last pass, even if the clock was set back.
		fence.LostAt = max(fence.LostAt, e.lastMatch.UnixMilli())
		g.Guard = g.Fenced(fence, e.known)
		g.Roster.LastJoin = max(g.Roster.LastJoin, e.known.LastJoin, 1)
	}
	g.Server = nextServer(g.lastServer(), e)
	g.RollCall = rollCall{}
	g.Roster = nextRoster(g.Roster, e)
	if e.now.Add(legacyShowsWithin).UnixMilli() >= g.Roster.LegacyUntil {
		g.Server.LegacyReplicationID = ""
	}
	return g
}

// causeOfLoss returns why markers may be gone, or "" if none are, if the guard's fence already covers them, or if
// a roll call has yet to tell.
// Each case but the first is a reason to raise the fence, so their order only chooses the name.
func causeOfLoss(e evidence, inRollCall bool) string {
	was, is := e.guard.lastServer(), e.server // the server as the guard describes it, and as it describes itself
	neverSeen := e.guard.ID == "" && e.known.Guard == ""
	switch {
	case neverSeen && e.mayBeNew && e.guard.Version != damaged: // a first deployment
		return ""
	case neverSeen && e.newShard: // a master that has just been given slots
		return store.CauseResharding
	case e.guard.ID == "", e.guard.WasReplacedUnfenced(e.known, e.lastMatch):
		// This is a flush, and a new sidecar may have written its own guard since.
		return store.CauseEmptied
	case was.Slots != is.Slots && !e.tookOverTheSameSlots():
		return store.CauseResharding
	case e.restarted() && is.Evicted != "0", !e.restarted() && differs(was.Evicted, is.Evicted):
		// A restart resets the count.
		return store.CauseEviction
	case !inRollCall && (e.heartbeatLost || e.passLost || e.joinLost()) && !e.fencedSince():
		// The data is older, and the server shows no sign of it.
		return store.CauseRollback
	}
	return ""
}

func fenceOfRollCall(c rollCall, missing string, e evidence) store.Fence {
	f := store.Fence{Cause: store.CauseServerChanged, Missing: missing, LostAt: e.now.UnixMilli()}
	if c.State.isFromDisk() {
		f.Cause = store.CauseRollback
	}
	if missing == store.MissingAnswer { // No token has passed during the wait, so those issued in it are safe.
		f.LostAt = c.Began
	}
	return f
}

// nextServer keeps the value of a field that this pipeline did not read.
func nextServer(was server, e evidence) server {
	is := e.server
	if e.restarted() {
		// The new process may have other settings.
		was.Durable = ""
		was.Evicts = false
		was.NearlyFull = false
	}
	if e.serverChanged() {
		was.LegacyReplicationID = ""
	}
	return server{
		ReplicationID:       cmp.Or(is.ReplicationID, was.ReplicationID),
		RunID:               cmp.Or(is.RunID, was.RunID),
		Evicted:             cmp.Or(is.Evicted, was.Evicted),
		Slots:               is.Slots,
		Durable:             cmp.Or(is.Durable, was.Durable),
		LegacyReplicationID: was.LegacyReplicationID,
		Evicts:              e.percentFull > 0 || was.Evicts && e.percentFull < 0,
		// The two limits differ so that the guard does not change back and forth.
		NearlyFull: e.percentFull >= 80 || was.NearlyFull && (e.percentFull >= 70 || e.percentFull < 0),
	}
}

func (e evidence) restarted() bool { return differs(e.guard.lastServer().RunID, e.server.RunID) }

// serverChanged also holds for a new replication id in the same process. A master takes one when its
// first replica joins, but also when it has been demoted, has copied another's data, and is promoted again.
func (e evidence) serverChanged() bool {
	return e.restarted() || differs(e.guard.lastServer().ReplicationID, e.server.ReplicationID)
}

// onlyGainedReplica needs a sidecar that was just watching, since Redis forgets in time that it was a replica.
func (e evidence) onlyGainedReplica() bool {
	return !e.restarted() && !e.wasReplica && e.now.Sub(e.lastMatch) < time.Minute
}

// restartedFromItsDisk reports that the server wrote every change to disk before its restart,
// still does, and has the same port and folder.
func (e evidence) restartedFromItsDisk() bool {
	durable := e.server.Durable
	return e.restarted() && durable != "" && durable != notDurable && !e.wasReplica &&
		durable == e.guard.lastServer().Durable && !differs(durable, e.known.Durable)
}

// tookOverTheSameSlots explains the new epoch of a Cluster's master after a failover.
func (e evidence) tookOverTheSameSlots() bool {
	_, was, _ := strings.Cut(e.guard.lastServer().Slots, ":")
	_, is, _ := strings.Cut(e.server.Slots, ":")
	return e.serverChanged() && e.wasReplica && was == is
}

// joinLost reports that this sidecar saw one join which the roster does not show.
// That one may have passed tokens and died.
func (e evidence) joinLost() bool {
	return e.guard.Roster.LastJoin != 0 && e.guard.Roster.LastJoin < e.known.LastJoin
}

func (e evidence) fencedSince() bool { return e.guard.Covers(e.known.Notes, e.lastMatch) }

// differs is false if either value is unknown.
func differs(a, b string) bool { return a != "" && b != "" && a != b }
