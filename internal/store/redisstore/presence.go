package redisstore

// This file tells Redis that a sidecar is running or has stopped, and asks the same about the others.

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/store"
)

// silentAfter is how long a sidecar stays on the roster after its last ping.
const silentAfter = 5 * time.Second

var processSeed = rand.Text()

// newName starts with the same text for each store of one process and state_dir.
func newName(stateDir string) string {
	return fmt.Sprintf("%.6x-%.16s", sha256.Sum256([]byte(processSeed+stateDir)), rand.Text())
}

// exitFile is left in state_dir by a sidecar that stopped while Redis was
// down, so that the next process can answer for it.
type exitFile struct {
	Version int    `json:"version"`
	Sidecar string `json:"sidecar"`
	Passed  beat   `json:"passed"`
}

// exitFileName has the sidecar's name in it, since several processes may share a state_dir.
func (s *shard) exitFileName(sidecar string) string {
	return "exit-" + sidecar + "-" + s.remembered.File
}

// loadPredecessors skips a file that it cannot read. That process then gives no answer, which is the safe side.
func (s *shard) loadPredecessors() {
	s.predecessors = nil
	entries, _ := os.ReadDir(s.state.Path)
	for _, entry := range entries {
		var file exitFile
		_, err := s.state.Load(entry.Name(), &file)
		if err == nil && entry.Name() == s.exitFileName(file.Sidecar) {
			s.predecessors = append(s.predecessors, file)
		}
	}
}

func (s *shard) forgetPredecessors(g guard) {
	s.predecessors = slices.DeleteFunc(s.predecessors, func(file exitFile) bool {
		if g.Roster.lists(file.Sidecar) {
			return false
		}
		_ = os.Remove(filepath.Join(s.state.Path, s.exitFileName(file.Sidecar))) // A file that stays does no harm.
		return true
	})
}

// askPresence adds the commands to a pipeline, and returns what reads their replies into the evidence.
func (s *shard) askPresence(ctx context.Context, pipe redis.Pipeliner) (read func(*evidence) error) {
	own := redis.NewStatusCmd(ctx)
	if !s.ReadOnly {
		own = pipe.Set(ctx, s.key("alive:"+s.name, s.slot), 1, silentAfter)
	}
	canary := pipe.Exists(ctx, s.canaryKey) // Unlike GET, this does not make the key recently used. It may be denied.
	others := without(s.parsed.Roster.Sidecars, s.name)
	alive := make([]*redis.StringCmd, len(others))
	for i, name := range others {
		alive[i] = pipe.Get(ctx, s.key("alive:"+name, s.slot))
	}
	if s.parsed.RollCall.isOpen() { // The process that handed over to this one may have stopped only since.
		s.loadPredecessors()
	}
	lastPasses := make([]*redis.FloatSliceCmd, len(s.predecessors))
	for i, file := range s.predecessors {
		lastPasses[i] = pipe.ZMScore(ctx, s.heartbeatKeyOf(file.Sidecar), file.Passed.member())
	}
	return func(e *evidence) error {
		for i, name := range others {
			if errors.Is(alive[i].Err(), redis.Nil) {
				e.silent = append(e.silent, name)
			}
		}
		for i, file := range s.predecessors {
			found := lastPasses[i].Val()
			if len(found) == 1 && int64(found[0]) >= file.Passed.Number {
				e.predecessors = append(e.predecessors, file.Sidecar)
			}
		}
		e.canaryGone = canary.Err() == nil && canary.Val() == 0
		return own.Err()
	}
}

// Leave takes this sidecar off each master's roster, so that no roll call waits for it. No claim passes afterwards.
func (s *Store) Leave(ctx context.Context) {
	var group sync.WaitGroup
	for _, shard := range s.shards() {
		group.Go(func() { shard.leave(ctx) })
	}
	group.Wait()
}

func (s *shard) leave(ctx context.Context) {
	s.queue.Close()
	if !s.joined {
		return
	}
	s.leaving = true
	client, err := s.master(ctx)
	if err == nil {
		err = s.updateGuard(ctx, client, nil)
	}
	if err != nil && !s.heartbeat.passedLost {
		// Without this file, the next restart raises a fence.
		_ = s.state.Save(s.exitFileName(s.name), exitFile{store.StateVersion, s.name, s.heartbeat.passed})
	}
}
