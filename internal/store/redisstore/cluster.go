package redisstore

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/singleflight"
)

// cluster keeps a shard for each master. go-redis finds the nodes, but a pipeline goes straight
// to one of them and follows no redirect: its evidence must come from the node that took its markers.
type cluster struct {
	*setup
	client *redis.ClusterClient

	open context.Context // ends with Close
	stop context.CancelFunc

	updates  singleflight.Group // callers that wait together share one update
	current  atomic.Pointer[slotMap]
	founding atomic.Bool // this is a first deployment, and not every guard is written yet
}

type slotMap struct {
	owners [slotCount]*shard
	shards map[int]*shard // by first slot
}

func newCluster(s *setup) *cluster {
	c := &cluster{setup: s, client: redis.NewClusterClient(s.clientOptions().Cluster())}
	c.open, c.stop = context.WithCancel(context.Background())
	return c
}

func (c *cluster) shardFor(ctx context.Context, key string) (*shard, error) {
	if c.current.Load() == nil {
		_, err := c.discover(ctx)
		if err != nil {
			return nil, err
		}
	}
	return c.current.Load().owners[slotOf(key)], nil
}

// discover runs with every ping, which is how the map follows a failover or a moved slot.
func (c *cluster) discover(ctx context.Context) ([]*shard, error) {
	select {
	case update := <-c.startUpdate():
		return c.shards(), update.Err
	case <-ctx.Done():
		return c.shards(), ctx.Err()
	}
}

// startUpdate joins the update that is under way, if there is one. An update has a
// time limit of its own, so that one caller who gives up does not fail the others.
func (c *cluster) startUpdate() <-chan singleflight.Result {
	return c.updates.DoChan("slots", func() (any, error) {
		ctx, cancel := context.WithTimeout(c.open, c.Timeout)
		defer cancel()
		return nil, c.update(ctx)
	})
}

func (c *cluster) shards() []*shard {
	m := c.current.Load()
	if m != nil {
		return slices.Collect(maps.Values(m.shards))
	}
	return nil
}

func (c *cluster) Close() {
	c.stop()
	<-c.startUpdate() // An update that is under way could still add shards. Any later one fails at once.
	c.current.Load().closeExcept(nil)
	c.client.Close()
}

func (c *cluster) update(ctx context.Context) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	c.client.ReloadState(ctx)
	ranges, err := c.client.ClusterSlots(ctx).Result() //nolint:staticcheck // Redis 6.2 has no CLUSTER SHARDS.
	if err != nil {
		return err
	}
	old := c.current.Load()
	next := c.mapSlots(ranges, old)
	slot := slices.Index(next.owners[:], nil)
	if slot >= 0 {
		err = fmt.Errorf("no master of the Cluster serves slot %d", slot)
	} else if old == nil {
		err = c.writeFirstGuards(ctx, next)
	}
	if err != nil {
		next.closeExcept(old)
		return err
	}
	c.current.Store(next)
	old.closeExcept(next)
	return nil
}

// mapSlots reuses the old shards where it can, since what they remember is evidence of a loss.
func (c *cluster) mapSlots(ranges []redis.ClusterSlot, old *slotMap) *slotMap {
	slices.SortFunc(ranges, func(a, b redis.ClusterSlot) int { return a.Start - b.Start })
	next := &slotMap{shards: map[int]*shard{}}
	byMaster := map[string]*shard{}
	for _, r := range ranges {
		if len(r.Nodes) == 0 {
			continue
		}
		s := byMaster[r.Nodes[0].Addr]
		if s == nil && old != nil {
			s = old.shards[r.Start]
		}
		if s == nil {
			key := c.key("guard", r.Start)
			master := func(ctx context.Context) (*redis.Client, error) { return c.client.MasterForKey(ctx, key) }
			s = newShard(c.setup, r.Start, master, c.founding.Load)
			s.appeared = old != nil
		}
		byMaster[r.Nodes[0].Addr], next.shards[s.slot] = s, s
		for slot := r.Start; slot <= r.End; slot++ {
			next.owners[slot] = s
		}
	}
	return next
}

func (m *slotMap) closeExcept(keep *slotMap) {
	if m == nil {
		return
	}
	for slot, s := range m.shards {
		if keep == nil || keep.shards[slot] != s {
			s.close()
		}
	}
}

// writeFirstGuards writes the guards of a first deployment. A guard on any master shows that the Cluster is
// not new, unless another sidecar is writing them right now, which the key "founding" shows.
func (c *cluster) writeFirstGuards(ctx context.Context, m *slotMap) error {
	key := c.key("founding", 0)
	if !c.founding.Load() {
		_, err := os.Stat(c.state.Path)
		if !c.trustsEmpty() || !errors.Is(err, os.ErrNotExist) { // The folder shows that a guard was seen.
			return nil
		}
		var guards int64
		for _, s := range m.shards {
			n, err := c.client.Exists(ctx, s.guardKey).Result()
			guards += n
			if err != nil {
				return err
			}
		}
		err = c.client.Get(ctx, key).Err()
		if errors.Is(err, redis.Nil) && guards > 0 {
			return nil
		}
		if err != nil && !errors.Is(err, redis.Nil) {
			return err
		}
		c.founding.Store(true)
	}
	if c.ReadOnly {
		return nil
	}
	err := c.client.Set(ctx, key, 1, time.Minute).Err()
	if err != nil {
		return err
	}
	for _, s := range m.shards {
		_, err := s.queue.Do(ctx, step{})
		if err != nil {
			return err
		}
	}
	err = c.client.Del(ctx, key).Err()
	if err != nil {
		return err
	}
	c.founding.Store(false)
	return nil
}
