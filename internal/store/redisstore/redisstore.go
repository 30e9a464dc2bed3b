// Package redisstore spends a token with one SET NX, and notices when Redis has lost markers.
//
// Every pipeline ends by reading a guard record and what the server says of itself (evidence.go).
// If the two disagree, markers may be gone, and a fence is raised in the guard (guard.go).
// A token passes only on a pipeline in which they agreed (claim.go). docs/data-loss.md has the promise.
package redisstore

import (
	"context"
	"crypto/x509"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/store"
)

// Options say where the store is, and how far to trust it.
type Options struct {
	Address   Address
	KeyPrefix string
	RootCAs   *x509.CertPool // nil for the system's
	Timeout   time.Duration
	StateDir  string
	// TrustEmpty takes an empty Redis for a new one, unless StateDir shows that it was used.
	TrustEmpty bool
	// LookOnly sees a loss and writes nothing, for the commands that only look.
	LookOnly bool
	// OnLoss is called once for each loss that this process learns of.
	OnLoss func(store.Fence)
}

// layout is how the keys are spread over masters.
type layout interface {
	io.Closer
	shardFor(ctx context.Context, key string) (*shard, error)
	// discover asks which shards there are now, and known says which there were when last asked.
	discover(ctx context.Context) ([]*shard, error)
	known() []*shard
}

// Store is a blacklist in Redis.
type Store struct {
	layout
	record *record
}

// Open does not connect, so it works while Redis is down.
func Open(o Options) *Store {
	r := openRecord(&o)
	if o.Address.IsCluster() {
		return &Store{newCluster(&o, r), r}
	}
	client := o.singleMaster()
	master := func(context.Context) (*redis.Client, error) { return client, nil }
	return &Store{single{newShard(&o, r, noSlot, master, r.trustsEmpty), client}, r}
}

// Claim spends a token, or peeks at it.
func (s *Store) Claim(ctx context.Context, c store.Claim) (outcome store.Outcome, err error) {
	err = patiently(ctx, func() error {
		shard, err := s.shardFor(ctx, c.Key)
		if err == nil {
			outcome, err = shard.claim(ctx, c)
		}
		return err
	})
	return outcome, err
}

// Ping reports whether a claim could be made now. Like a claim, it notices a loss.
func (s *Store) Ping(ctx context.Context) error {
	return s.onEveryShard(ctx, step{})
}

// Fence is the latest fence that was seen on any master.
func (s *Store) Fence() (fence store.Fence) {
	for _, shard := range s.known() {
		if g := shard.latest.Load(); g != nil && g.fence().Outranks(fence) {
			fence = g.fence()
		}
	}
	return fence
}

// LiftFence lets older tokens pass again, on every sidecar. It leaves the fence of a loss
// that it finds itself, which the operator cannot have weighed.
func (s *Store) LiftFence(ctx context.Context) error {
	err := s.onEveryShard(ctx, step{lift: true})
	if err == nil && s.Fence().Stands() {
		return store.ErrNewLoss
	}
	return err
}

func (s *Store) onEveryShard(ctx context.Context, st step) error {
	return patiently(ctx, func() error {
		shards, err := s.discover(ctx)
		errs := make([]error, len(shards))
		var group sync.WaitGroup
		for i, shard := range shards {
			group.Go(func() {
				var r reply
				if r, errs[i] = shard.queue.Do(ctx, st); errs[i] == nil && r.guard.holds() {
					errs[i] = errHeld
				}
			})
		}
		group.Wait()
		return errors.Join(append(errs, err)...)
	})
}

// patiently tries again after a refusal that ends by itself. A claim is safe to repeat:
// it knows its own marker.
func patiently(ctx context.Context, try func() error) error {
	for {
		err := try()
		if err == nil || !errors.Is(err, errHeld) && !errors.Is(err, errMoved) {
			return err
		}
		select {
		case <-time.After(25 * time.Millisecond):
		case <-ctx.Done():
			return err
		}
	}
}

// single is one master with all the keys.
type single struct {
	shard  *shard
	client *redis.Client
}

func (s single) shardFor(context.Context, string) (*shard, error) { return s.shard, nil }
func (s single) discover(context.Context) ([]*shard, error)       { return s.known(), nil }
func (s single) known() []*shard                                  { return []*shard{s.shard} }

func (s single) Close() error {
	s.shard.queue.Close()
	return s.client.Close()
}
