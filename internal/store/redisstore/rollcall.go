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
// No token passes meanwhile.
// Each sidecar on the roster answers that its last pass is still recorded, or raises the fence.
type rollCall struct {
	State   rollCallState
	Began   int64 // in Unix milliseconds
	Server  server
	Awaited []string // the sidecars that have yet to answer
}

// rollCallState says what happened to the server, and so what it takes to prove that nothing was lost.
type rollCallState int

const (
	// noRollCall means that the server is the one that the guard describes.
	noRollCall rollCallState = iota
	// replicaJoined means that the same process has only gained a replica.
	// The roll call ends as soon as every sidecar has answered.
	replicaJoined
	// serverReplaced follows a restart or a failover.
	// Every sidecar must answer, and the roll call lasts for the grace period at least.
	serverReplaced
	// backFromDisk follows the restart of a server that wrote every change to disk before it answered.
	// That disk answers for the sidecars that cannot, as after a power cut, so only the grace period must pass.
	backFromDisk
	// backFromOlderDisk is backFromDisk after a sidecar has found that one of its pings is gone.
	// The disk then answers for no one, and the rules of serverReplaced apply.
	backFromOlderDisk
)

func (s rollCallState) needsGracePeriod() bool { return s != noRollCall && s != replicaJoined }

func (s rollCallState) isFromDisk() bool { return s == backFromDisk || s == backFromOlderDisk }

func (c rollCall) isOpen() bool { return c.State != noRollCall }

func (c rollCall) equal(other rollCall) bool {
	return c.State == other.State &&
		c.Began == other.Began &&
		c.Server == other.Server &&
		slices.Equal(c.Awaited, other.Awaited)
}

// newRollCall asks everyone again if the server changes once more during a roll call.
func newRollCall(g guard, e evidence) rollCall {
	return rollCall{
		State:   stateAfterChange(g.RollCall.State, e),
		Began:   max(e.now.UnixMilli(), g.RollCall.Began+1),
		Server:  nextServer(g.lastServer(), e),
		Awaited: g.Roster.Sidecars,
	}
}

// stateAfterChange never asks for less proof than the roll call that is still open, if there is one.
func stateAfterChange(earlier rollCallState, e evidence) rollCallState {
	switch {
	case e.restartedFromItsDisk() && earlier == noRollCall:
		return backFromDisk
	case e.restartedFromItsDisk() && earlier.isFromDisk():
		return earlier
	case e.onlyGainedReplica() && !earlier.needsGracePeriod():
		return replicaJoined
	}
	return serverReplaced
}

// answered is the roll call with this sidecar's answer, and those of the processes which ran here before it.
func (c rollCall) answered(e evidence) rollCall {
	c.Awaited = without(c.Awaited, e.self)
	c.Awaited = without(c.Awaited, e.predecessors...)
	if c.State == backFromDisk && e.heartbeatLost {
		c.State = backFromOlderDisk
	}
	return c
}

// judgeRollCall returns the evidence that is missing, or else whether the proof is complete.
// The guard's roll call must have this sidecar's answer already.
func judgeRollCall(g guard, e evidence) (missing string, proved bool) {
	c := g.RollCall
	begins := c.Began != e.guard.RollCall.Began
	age := e.rollCallAge
	if begins {
		age = 0
	}
	diskAnswers := c.State == backFromDisk

	switch {
	case e.passLost && !e.fencedSince():
		return store.MissingWrite, false
	case e.joinLost() && !e.fencedSince():
		return store.MissingSidecar, false
	case begins && e.restarted() && (c.Server.NearlyFull || mayHaveEvicted(e)):
		return store.MissingRoom, false
	case diskAnswers:
	case g.Roster.LegacyUntil != 0 && (c.State.needsGracePeriod() || age >= rollCallLimit):
		return store.MissingAnswer, false
	// If no sidecar was running, a later one may have come and gone unseen. Only state_dir could show that.
	case begins && len(g.Roster.Sidecars) == 0 && e.known.Guard == "" && !e.trustsEmpty:
		return store.MissingWitness, false
	case len(c.Awaited) > 0 && age >= rollCallLimit:
		return store.MissingAnswer, false
	}

	everyoneAnswered := diskAnswers || len(c.Awaited) == 0 && g.Roster.LegacyUntil == 0
	// The grace period is for a running sidecar whose own joining was lost, so that no one waits for its answer.
	return "", everyoneAnswered && (!c.State.needsGracePeriod() || age >= store.GracePeriod)
}

// longestUnwatched is how long the last look at a server's memory is believed, once every sidecar has stopped.
const longestUnwatched = time.Minute

// mayHaveEvicted is about the old process.
// The new one counts its evictions from 0, which hides the last ones of the old.
func mayHaveEvicted(e evidence) bool {
	was := e.guard.lastServer()
	r := e.guard.Roster
	unwatched := len(r.Sidecars) == 0 && e.now.Sub(time.UnixMilli(r.LastExit)) > longestUnwatched
	hadCanary := r.LastJoin != 0 // A legacy sidecar writes none.
	return was.NearlyFull || was.Evicts && unwatched || hadCanary && e.canaryGone
}
