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
)

// guard is the record in Redis that every sidecar reads after writing a marker. It goes when the markers go,
// it describes the server that has them, and it holds the fence. Its times are Unix milliseconds.
type guard struct {
	Version int    `json:"version"`
	ID      string `json:"id"` // random, and empty when Redis has no guard
	Server  server `json:"server"`

	LostAt     int64  `json:"lost_at,omitempty"`
	Cause      string `json:"cause,omitempty"`
	Lifted     bool   `json:"lifted,omitempty"`
	GraceUntil int64  `json:"hold_until,omitempty"`
}

// server is what a server says about itself. A field is empty if the server was not asked, or would not say.
type server struct {
	ReplicationID string `json:"replication_id,omitempty"` // new at each start and each promotion
	RunID         string `json:"run_id,omitempty"`         // new at each start
	Evicted       string `json:"evicted_keys,omitempty"`
	Slots         string `json:"slots,omitempty"` // in a Cluster, with their epoch
	// Durable is its port and folder if it writes every change to disk before answering, or else notDurable.
	Durable string `json:"durable,omitempty"`
}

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

func (g *guard) encode() string {
	text, _ := json.Marshal(g) // Strings and numbers always encode.
	return string(text)
}

func (g *guard) inGracePeriod(now time.Time) bool { return now.UnixMilli() < g.GraceUntil }

func (g *guard) fence() store.Fence {
	if g.LostAt == 0 {
		return store.Fence{}
	}
	return store.Fence{LostAt: time.UnixMilli(g.LostAt), Cause: g.Cause, Lifted: g.Lifted}
}

// updateGuard reads the evidence again and writes the guard that it calls for, which is how a fence is raised.
// WATCH makes that atomic, and keeps the reads and the write on one connection, and so on one server.
func (s *shard) updateGuard(ctx context.Context, client *redis.Client, lift bool) error {
	for {
		err := client.Watch(ctx, func(tx *redis.Tx) error {
			sent := time.Now()
			e, err := s.execWithEvidence(ctx, tx.Pipeline(), true)
			if err != nil {
				return err
			}
			g := nextGuard(e)
			g.ID = cmp.Or(g.ID, rand.Text())
			if lift && g.LostAt != 0 && g.LostAt == e.guard.LostAt {
				g.Lifted = true
			}
			if g != e.guard {
				_, err = tx.TxPipelined(ctx, func(pipe redis.Pipeliner) error { return pipe.Set(ctx, s.guardKey, g.encode(), 0).Err() })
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

// accept remembers a guard that fits the evidence. No token passes under it until state_dir has it too.
func (s *shard) accept(g guard, e evidence, sent time.Time) error {
	known := stateFile{Guard: g.ID, Durable: g.Server.Durable}
	if known != s.known {
		if err := s.state.save(s.slot, known); err != nil {
			return err
		}
	}
	s.memory = memory{known: known, lastMatch: sent}
	before := s.latest.Swap(&g)
	raisedHere, raisedElsewhere := g.LostAt != e.guard.LostAt, before != nil && g.LostAt != before.LostAt && g.LostAt != 0
	if raisedHere || raisedElsewhere {
		s.onLoss(g.fence())
	}
	return nil
}
