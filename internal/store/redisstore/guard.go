package redisstore

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"time"

	"oncegate/internal/store"
)

const guardVersion = 1

// After a restart that seems to have lost nothing, no token passes for this long. Each running
// sidecar asks twice a second, so one whose writes are missing has time to raise the fence.
const holdFor = 2 * time.Second

// guard is the record in Redis that vouches for the markers beside it. Times are Unix milliseconds.
type guard struct {
	Version int    `json:"version"`
	ID      string `json:"id"` // empty when there is no guard
	Server  server `json:"server"`

	LostAt    int64  `json:"lost_at,omitempty"`
	Cause     string `json:"cause,omitempty"`
	Lifted    bool   `json:"lifted,omitempty"`
	HoldUntil int64  `json:"hold_until,omitempty"`
}

// server is what a server says of itself. A field is empty where it will not say.
type server struct {
	ReplicationID string `json:"replication_id,omitempty"` // new at each start and each promotion
	RunID         string `json:"run_id,omitempty"`
	Evicted       string `json:"evicted_keys,omitempty"`
	Slots         string `json:"slots,omitempty"` // in a Cluster, with their epoch
	// Durable is its port and folder if it writes every change to disk before answering, or else notDurable.
	Durable string `json:"durable,omitempty"`
}

const notDurable = "no"

func parseGuard(text string) (guard, error) {
	var g guard
	err := json.Unmarshal([]byte(text), &g)
	if g.Version > guardVersion {
		return guard{}, fmt.Errorf("the guard record has format version %d, and this oncegate reads up to %d: upgrade it", g.Version, guardVersion)
	}
	if err != nil || g.Version < 1 || g.ID == "" {
		return guard{Version: damaged}, nil
	}
	return g, nil
}

// damaged is the Version of a guard that is there and cannot be read.
const damaged = -1

func (g *guard) encode() string {
	text, _ := json.Marshal(g) // strings and numbers always encode
	return string(text)
}

func (g *guard) holds() bool { return g.HoldUntil != 0 && time.Now().UnixMilli() < g.HoldUntil }

func (g *guard) fence() store.Fence {
	if g.LostAt == 0 {
		return store.Fence{}
	}
	return store.Fence{LostAt: time.UnixMilli(g.LostAt), Cause: g.Cause, Lifted: g.Lifted}
}

// judge returns the guard as it should be, given the evidence.
func (s *shard) judge(seen evidence) guard {
	g, was, is := seen.guard, seen.guard.Server, seen.server
	if g.ID == "" {
		g = guard{Version: guardVersion, ID: rand.Text()}
	}
	now := time.Now()
	if cause := s.loss(seen); cause != "" {
		// Never earlier than before, even if the clock was set back.
		g.LostAt = max(now.UnixMilli(), s.lastSure.UnixMilli(), g.LostAt+1)
		g.Cause, g.Lifted, g.HoldUntil = cause, false, 0
	} else if differs(was.RunID, is.RunID) {
		g.HoldUntil = now.Add(holdFor).UnixMilli()
	}
	if differs(was.RunID, is.RunID) {
		was.Durable = "" // that was said of another process
	}
	g.Server = server{
		ReplicationID: cmp.Or(is.ReplicationID, was.ReplicationID), RunID: cmp.Or(is.RunID, was.RunID),
		Evicted: cmp.Or(is.Evicted, was.Evicted), Slots: is.Slots, Durable: cmp.Or(is.Durable, was.Durable),
	}
	return g
}

// loss names the reason to think that markers are gone, if there is one that no fence covers yet.
func (s *shard) loss(seen evidence) (cause string) {
	g, was, is := seen.guard, seen.guard.Server, seen.server
	// What this process alone can tell needs no new fence if there is one since its last pass.
	fencedSince := g.LostAt != 0 && g.LostAt >= s.lastSure.UnixMilli()
	restarted := differs(was.RunID, is.RunID)
	switch {
	case g.ID == "" && g.Version != damaged && seen.known.Guard == "" && s.isNew():
		return ""
	case g.ID == "" && seen.known.Guard == "" && s.appeared:
		return store.CauseResharding
	case g.ID == "", differs(seen.known.Guard, g.ID) && !fencedSince:
		return store.CauseEmptied
	case restarted && !s.restartedWhole(seen), !restarted && differs(was.ReplicationID, is.ReplicationID) && !s.onlyGainedReplica(seen):
		return store.CauseServerChanged
	case was.Slots != is.Slots:
		return store.CauseResharding
	case restarted && is.Evicted != "0", !restarted && differs(was.Evicted, is.Evicted):
		return store.CauseEviction
	case s.rolledBack && !fencedSince:
		return store.CauseRollback
	}
	return ""
}

// restartedWhole is a server that had every write on disk, and has started from that same disk.
func (s *shard) restartedWhole(seen evidence) bool {
	durable := seen.server.Durable
	return durable != "" && durable != notDurable && !seen.promoted &&
		durable == seen.guard.Server.Durable && !differs(durable, seen.known.Durable)
}

// onlyGainedReplica is the new replication id that a master takes for its first replica, or
// long after its last. A promotion would show, if this process was there to see it.
func (s *shard) onlyGainedReplica(seen evidence) bool {
	return seen.server.RunID != "" && seen.server.RunID == seen.guard.Server.RunID && !seen.promoted &&
		time.Since(s.lastSure) < time.Minute
}

func differs(a, b string) bool { return a != "" && b != "" && a != b }
