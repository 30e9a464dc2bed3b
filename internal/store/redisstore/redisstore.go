// Package redisstore spends a token with one SET NX, and notices when Redis has lost markers.
//
// Beside the markers it keeps a guard: one record that says which server they were written to (guard.go).
// Each pipeline writes its markers, and then reads the guard and the server's INFO (pipeline.go,
// evidence.go). If these disagree, markers may be gone, and a fence is raised in the guard.
//
// After a restart or a failover, the sidecars on the guard's roster first try to prove that nothing was lost.
//
// A legacy sidecar is one of oncegate's first version, which shares the guard but keeps no roster and no terms.
//
// The decisions are plain functions with no I/O and no clock: loss.go, rollcall.go and roster.go say what
// the evidence means, and claim.go says what a claim does next.
// docs/how-it-works/data-loss.md describes the result for users.
package redisstore

import (
	"context"
	"errors"
	"sync"
	"time"

	"oncegate/internal/store"
	"oncegate/internal/store/batch"
)

// setup is what every shard of a store has in common.
type setup struct {
	store.Config
	store.Options
	address Address
	state   store.StateFolder
	events  store.Events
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
func (a Address) Open(c store.Config, o store.Options, events store.Events) (store.Backend, error) {
	s := &setup{
		Config:  c,
		Options: o,
		address: a,
		state:   store.OpenStateFolder(c, "redis", c.KeyPrefix),
		events:  events,
	}
	if a.IsCluster() {
		return &Store{newCluster(s), s}, nil
	}
	return &Store{newSingleMaster(s), s}, nil
}

func (s *setup) trustsEmpty() bool { return s.TrustsEmpty(s.state) }

// Claim spends a token, or peeks at it.
func (s *Store) Claim(ctx context.Context, c store.Claim) (outcome store.Outcome, err error) {
	err = s.onShardOf(ctx, c.Key, func(shard *shard) (err error) {
		outcome, err = shard.claim(ctx, &c)
		return err
	})
	return outcome, err
}

// onShardOf asks the master that has a key, and follows that key if it moves.
func (s *Store) onShardOf(ctx context.Context, key string, ask func(*shard) error) error {
	return store.WaitOut(ctx, func() error {
		shard, err := s.shardFor(ctx, key)
		if err != nil {
			return err
		}
		err = ask(shard)
		if errors.Is(err, batch.ErrClosed) {
			heir, _ := s.shardFor(ctx, key)
			if heir != nil && heir != shard { // A Cluster has given the key's slot to another master.
				return errMoved
			}
		}
		return err
	}, errMoved)
}

// Ping sends each master a pipeline that only reads the evidence.
func (s *Store) Ping(ctx context.Context) error { return s.onEveryShard(ctx, step{}) }

// Guards has one for each master that has answered.
func (s *Store) Guards() (guards []*store.Seen) {
	for _, shard := range s.shards() {
		g := shard.remembered.Latest()
		if g != nil {
			guards = append(guards, g)
		}
	}
	return guards
}

// Amend changes the guard on every master.
func (s *Store) Amend(ctx context.Context, change func(store.Notes) store.Notes) error {
	return s.onEveryShard(ctx, step{amend: change})
}

func (s *Store) onEveryShard(ctx context.Context, st step) error {
	return store.WaitOut(ctx, func() error {
		shards, err := s.discover(ctx)
		errs := make([]error, len(shards))
		var group sync.WaitGroup
		for i, shard := range shards {
			group.Go(func() {
				var r reply
				r, errs[i] = shard.queue.Do(ctx, st)
				if errs[i] == nil && r.guard.InGracePeriod(time.Now()) {
					errs[i] = store.ErrGracePeriod
				}
			})
		}
		group.Wait()
		return errors.Join(append(errs, err)...)
	}, errMoved)
}
