package redisstore

// This file decides whether a restart or a failover has lost anything. It does no I/O and reads no clock.

import (
	"slices"
	"time"

	"oncegate/internal/store"
)

// rollCallLimit is how long the sidecars get to answer. After a failover, each must first find the new master.
const rollCallLimit = 4 * time.Second

// rollCall is in the guard from when a new server is noticed until it is known whether that server has every marker.
// No token passes meanwhile. Each sidecar on the roster answers that its last pass is still recorded, or raises the fence.
type rollCall struct {
	Began   int64    `json:"began"` // 0 if there is no roll call
	Server  server   `json:"server"`
	Awaited []string `json:"awaited,omitempty"`
	// Grace is set unless the server has only gained a replica. The roll call then lasts for the grace period at least.
	Grace bool `json:"grace,omitempty"`
	// FromDisk is set if the server wrote every change to disk before answering, and has restarted from that disk.
	// It then answers for the sidecars that cannot, as after a power cut, unless another has found that its data is older.
	FromDisk bool `json:"from_disk,omitempty"`
	Older    bool `json:"older,omitempty"`
}

func (c rollCall) isOpen() bool { return c.Began != 0 }

func (c rollCall) equal(other rollCall) bool {
	return c.Began == other.Began && c.Server == other.Server && c.Grace == other.Grace &&
		c.FromDisk == other.FromDisk && c.Older == other.Older && slices.Equal(c.Awaited, other.Awaited)
}

// newRollCall asks everyone again if the server changes once more during a roll call.
func newRollCall(g guard, e evidence) rollCall {
	earlier := g.RollCall
	return rollCall{
		Began: max(e.now.UnixMilli(), earlier.Began+1), Server: nextServer(g.lastServer(), e), Awaited: g.Roster.Sidecars,
		Grace: !e.onlyGainedReplica() || earlier.Grace, FromDisk: e.restartedFromItsDisk() && (!earlier.isOpen() || earlier.FromDisk), Older: earlier.Older,
	}
}

// answered is the roll call with this sidecar's answer, and those of the processes which ran here before it.
func (c rollCall) answered(e evidence) rollCall {
	c.Awaited, c.Older = without(without(c.Awaited, e.self), e.predecessors...), c.Older || e.heartbeatLost
	return c
}

// verdict is the evidence that is missing, or else whether the proof is complete. The guard's roll call has this sidecar's answer.
func verdict(g guard, e evidence) (missing string, proved bool) {
	c, begins := g.RollCall, g.RollCall.Began != e.guard.RollCall.Began
	age := e.rollCallAge
	if begins {
		age = 0
	}
	diskAnswers := c.FromDisk && !c.Older
	switch {
	case e.passLost && !e.fencedSince():
		return store.MissingWrite, false
	case e.joinLost() && !e.fencedSince():
		return store.MissingSidecar, false
	case begins && e.restarted() && (c.Server.NearlyFull || mayHaveEvicted(e)):
		return store.MissingRoom, false
	case diskAnswers:
	case g.Roster.FirstRelease != 0 && (c.Grace || age >= rollCallLimit):
		return store.MissingAnswer, false
	// If no sidecar was running, a later one may have come and gone unseen. Only state_dir could show that.
	case begins && len(g.Roster.Sidecars) == 0 && e.known.Guard == "" && !e.trustsEmpty:
		return store.MissingWitness, false
	case len(c.Awaited) > 0 && age >= rollCallLimit:
		return store.MissingAnswer, false
	}
	everyoneAnswered := diskAnswers || len(c.Awaited) == 0 && g.Roster.FirstRelease == 0
	// The grace period is for a running sidecar whose own joining was lost, so that no one waits for its answer.
	return "", everyoneAnswered && (!c.Grace || age >= store.GracePeriod)
}

// longestUnwatched is how long the last look at a server's memory is believed, once every sidecar has stopped.
const longestUnwatched = time.Minute

// mayHaveEvicted is about the old process. The new one counts its evictions from 0, which hides the last ones of the old.
func mayHaveEvicted(e evidence) bool {
	was, r := e.guard.lastServer(), e.guard.Roster
	unwatched := len(r.Sidecars) == 0 && e.now.Sub(time.UnixMilli(r.LastExit)) > longestUnwatched
	return was.NearlyFull || was.Evicts && unwatched || e.canaryGone && r.LastJoin != 0 // The first release writes no canary.
}
