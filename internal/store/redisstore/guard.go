package redisstore

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/store"
)

const (
	guardVersion = 1
	damaged      = -1 // the Version of a guard that is there and cannot be read
	notDurable   = "no"
	// The canary is older than every marker, is never used, and can expire.
	// A server that has evicted much has evicted it too.
	canaryTTL = 10 * 365 * 24 * time.Hour
)

// guard is the record in Redis that every sidecar reads after writing a marker, with the server that it was written on.
type guard struct {
	Version int `json:"version"`
	store.Guard
	Server server `json:"server"`

	Roster   roster   `json:"roster,omitzero"`
	RollCall rollCall `json:"roll_call,omitzero"`
	Proved   int64    `json:"proved,omitempty"` // when the last roll call began that found nothing lost
}

// lastServer is the server that a sidecar described last.
func (g *guard) lastServer() server {
	if g.RollCall.isOpen() {
		return g.RollCall.Server
	}
	return g.Server
}

// storedGuard repeats the fence that is in force at the top level, where a
// legacy sidecar reads and writes its only one.
type storedGuard struct {
	guard
	store.Fence
}

// storedRollCall has the state as three flags, which is how every version of oncegate reads and writes it.
type storedRollCall struct {
	Began    int64    `json:"began"`
	Server   server   `json:"server"`
	Awaited  []string `json:"awaited,omitempty"`
	Grace    bool     `json:"grace,omitempty"`
	FromDisk bool     `json:"from_disk,omitempty"`
	Older    bool     `json:"older,omitempty"` // means nothing without FromDisk
}

func (c rollCall) MarshalJSON() ([]byte, error) {
	return json.Marshal(storedRollCall{
		Began:    c.Began,
		Server:   c.Server,
		Awaited:  c.Awaited,
		Grace:    c.State.needsGracePeriod(),
		FromDisk: c.State.isFromDisk(),
		Older:    c.State == backFromOlderDisk,
	})
}

func (c *rollCall) UnmarshalJSON(text []byte) error {
	var stored storedRollCall
	err := json.Unmarshal(text, &stored)
	*c = rollCall{Began: stored.Began, Server: stored.Server, Awaited: stored.Awaited}
	switch {
	case stored.Began == 0:
		c.State = noRollCall
	case stored.FromDisk && stored.Older:
		c.State = backFromOlderDisk
	case stored.FromDisk:
		c.State = backFromDisk
	case stored.Grace:
		c.State = serverReplaced
	default:
		c.State = replicaJoined
	}
	return err
}

// server is what a server says about itself. A field is empty if the server was not asked, or would not say.
type server struct {
	ReplicationID string `json:"replid,omitempty"` // new at each start and each promotion
	RunID         string `json:"run_id,omitempty"` // new at each start
	Evicted       string `json:"evicted_keys,omitempty"`
	Slots         string `json:"slots,omitempty"` // in a Cluster, with their epoch
	// Durable is its port and folder if it writes every change to disk before answering, or else notDurable.
	Durable string `json:"durable,omitempty"`
	// Evicts is set if it evicts when it is full, and NearlyFull while it could do so between two pings.
	Evicts     bool `json:"evicts,omitempty"`
	NearlyFull bool `json:"nearly_full,omitempty"`
	// LegacyReplicationID is where a legacy sidecar keeps the ReplicationID. If it finds none, it rewrites the
	// guard before it passes a token, and so drops the roster. That is how it is known to be running.
	LegacyReplicationID string `json:"replication_id,omitempty"`
}

func parseGuard(text string) (guard, error) {
	var g storedGuard
	err := json.Unmarshal([]byte(text), &g)
	if g.Version > guardVersion {
		return guard{}, fmt.Errorf(
			"the guard record has format version %d, and this oncegate reads up to %d: upgrade it",
			g.Version, guardVersion,
		)
	}
	if err != nil || g.Version < 1 || g.ID == "" {
		return guard{Version: damaged}, nil
	}
	if g.LostAt != 0 && g.Fences == nil {
		g.Fences = []store.Fence{g.Fence}
	}
	g.Server.ReplicationID = cmp.Or(g.Server.LegacyReplicationID, g.Server.ReplicationID)
	return g.guard, nil
}

func (g *guard) encode() string {
	text, _ := json.Marshal(storedGuard{*g, g.InForce()}) // Strings and numbers always encode.
	return string(text)
}

func (g *guard) equal(other guard) bool {
	return g.Version == other.Version && g.Server == other.Server && g.Equal(other.Guard) &&
		g.Roster.equal(other.Roster) && g.RollCall.equal(other.RollCall) && g.Proved == other.Proved
}

func (g *guard) seen() store.Seen {
	return store.Seen{Guard: g.Guard, Server: g.lastServer().ReplicationID}
}

// updateGuard reads the evidence again and writes the guard that it calls for, which is how a fence is raised.
// WATCH makes that atomic, and keeps the reads and the write on one connection, and so on one server.
func (s *shard) updateGuard(
	ctx context.Context,
	client *redis.Client,
	amendments []func(store.Notes) store.Notes,
) error {
	for {
		err := client.Watch(ctx, func(tx *redis.Tx) error {
			sent := time.Now()
			e, err := s.execWithEvidence(ctx, wholeReader{tx.Pipeline()}, true)
			if err != nil {
				return err
			}
			g := nextGuard(e)
			needsJudging := e.serverChanged() || e.guard.RollCall.isOpen() || g.Newest() != e.guard.Newest()
			if s.IsVisit() && !s.joined && needsJudging {
				return store.ErrNeedsSidecar
			}
			g.ID = cmp.Or(g.ID, rand.Text())
			for _, amend := range amendments {
				g.Notes = amend(g.Notes)
			}
			if !g.equal(e.guard) {
				_, err = tx.TxPipelined(ctx, func(pipe redis.Pipeliner) error {
					if e.canaryGone {
						pipe.Set(ctx, s.canaryKey, 1, canaryTTL)
					}
					return pipe.Set(ctx, s.guardKey, g.encode(), 0).Err()
				})
			}
			if err != nil {
				return err
			}
			return s.accept(g, e, sent)
		}, s.guardKey)
		if !errors.Is(err, redis.TxFailedErr) { // That error means that another sidecar wrote the guard first.
			return err
		}
	}
}

// accept remembers a guard that fits the evidence.
func (s *shard) accept(g guard, e evidence, sent time.Time) error {
	facts := store.RedisFacts{Durable: g.lastServer().Durable, LastJoin: g.Roster.LastJoin}
	if s.leaving {
		last := s.heartbeat.answered
		facts.LastBeat = store.LastBeat{Key: s.heartbeatKey, Member: last.member(), Number: last.Number}
	}
	err := s.remembered.Accept(s.see(g, time.Now()), e.guard.Notes, facts)
	if err == nil && s.accepted(g, e, sent) {
		s.events.Harmless()
	}
	if err == nil {
		s.forgetPredecessors(g)
	}
	return err
}
