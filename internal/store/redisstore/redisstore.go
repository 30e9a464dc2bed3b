// Package redisstore spends a token with one SET NX, and notices when Redis has lost markers.
//
// Beside the markers it keeps a guard: one record that says which server they were written to (guard.go).
// Each pipeline writes its markers, and then reads the guard and the server's INFO (pipeline.go,
// evidence.go). If these disagree, markers may be gone, and a fence is raised in the guard.
//
// The two decisions are plain functions with no I/O and no clock: loss.go says what the evidence
// means, and claim.go says what a claim does next. docs/data-loss.md describes the result for users.
package redisstore

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/store"
)

// setup is what every shard of a store has in common.
type setup struct {
	store.Config
	store.Options
	address Address
	state   stateFolder
	onLoss  func(store.Fence)
}

// topology says how the keys are spread over masters.
type topology interface {
	Close()
	shardFor(ctx context.Context, key string) (*shard, error)
	// discover asks which shards there are now, and shards says which there were when last asked.
	discover(ctx context.Context) ([]*shard, error)
	shards() []*shard
}

// Store is a store.Backend in Redis.
type Store struct {
	topology
	setup *setup
}

// Open does not connect, so it works while Redis is down.
func (a Address) Open(c store.Config, o store.Options, onLoss func(store.Fence)) (store.Backend, error) {
	s := &setup{Config: c, Options: o, address: a, state: openStateFolder(c.StateDir, a.String(), c.KeyPrefix), onLoss: onLoss}
	if a.IsCluster() {
		return &Store{newCluster(s), s}, nil
	}
	client := s.connectToMaster()
	master := func(context.Context) (*redis.Client, error) { return client, nil }
	return &Store{singleMaster{newShard(s, noSlot, master, s.trustsEmpty), client}, s}, nil
}

// trustsEmpty is false if state_dir cannot be written, since it could then never show that Redis was used.
func (s *setup) trustsEmpty() bool { return s.TrustEmpty && s.state.unwritable == nil }

// Claim spends a token, or peeks at it.
func (s *Store) Claim(ctx context.Context, c store.Claim) (outcome store.Outcome, err error) {
	err = retry(ctx, func() error {
		shard, err := s.shardFor(ctx, c.Key)
		if err == nil {
			outcome, err = shard.claim(ctx, c)
		}
		return err
	})
	return outcome, err
}

// Ping sends each master a pipeline that only reads the evidence.
func (s *Store) Ping(ctx context.Context) error { return s.onEveryShard(ctx, step{}) }

// Fence is the latest fence that was seen on any master.
func (s *Store) Fence() (fence store.Fence) {
	for _, shard := range s.shards() {
		if g := shard.latest.Load(); g != nil && g.fence().Outranks(fence) {
			fence = g.fence()
		}
	}
	return fence
}

// LiftFence does not lift the fence of a loss that this very call finds, which the operator has not seen yet.
func (s *Store) LiftFence(ctx context.Context) error {
	err := s.onEveryShard(ctx, step{lift: true})
	if err == nil && s.Fence().Stands() {
		return store.ErrNewLoss
	}
	return err
}

func (s *Store) onEveryShard(ctx context.Context, st step) error {
	return retry(ctx, func() error {
		shards, err := s.discover(ctx)
		errs := make([]error, len(shards))
		var group sync.WaitGroup
		for i, shard := range shards {
			group.Go(func() {
				var r reply
				if r, errs[i] = shard.queue.Do(ctx, st); errs[i] == nil && r.guard.inGracePeriod(time.Now()) {
					errs[i] = errGracePeriod
				}
			})
		}
		group.Wait()
		return errors.Join(append(errs, err)...)
	})
}

// retry waits out a grace period or a moving slot, both of which end by themselves.
// A claim is safe to repeat, because it recognises its own marker.
func retry(ctx context.Context, try func() error) error {
	for {
		err := try()
		if err == nil || !errors.Is(err, errGracePeriod) && !errors.Is(err, errMoved) {
			return err
		}
		select {
		case <-time.After(25 * time.Millisecond):
		case <-ctx.Done():
			return err
		}
	}
}

// singleMaster is the topology of a plain Redis, or of one that Sentinel names.
type singleMaster struct {
	shard  *shard
	client *redis.Client
}

func (s singleMaster) shardFor(context.Context, string) (*shard, error) { return s.shard, nil }
func (s singleMaster) discover(context.Context) ([]*shard, error)       { return s.shards(), nil }
func (s singleMaster) shards() []*shard                                 { return []*shard{s.shard} }

func (s singleMaster) Close() {
	s.shard.queue.Close()
	s.client.Close()
}
