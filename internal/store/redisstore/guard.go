package redisstore

import (
	"encoding/json"
	"fmt"
	"time"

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
