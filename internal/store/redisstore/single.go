package redisstore

import (
	"context"
	"errors"
	"os"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// reconnectEvery keeps a server that stays a replica from getting a new connection for each request.
const reconnectEvery = 250 * time.Millisecond

// singleMaster is the topology of a plain Redis, or of one that Sentinel names.
type singleMaster struct {
	shard       *shard
	client      atomic.Pointer[redis.Client]
	reconnected time.Time // only the shard's queue uses it
}

func newSingleMaster(common *setup) *singleMaster {
	s := &singleMaster{}
	s.client.Store(common.connectToMaster())
	master := func(context.Context) (*redis.Client, error) { return s.client.Load(), nil }
	s.shard = newShard(common, noSlot, master, common.trustsEmpty)
	s.shard.afterFault = s.followName
	return s
}

// followName drops every connection once one of them may lead to a former master. A hosted Redis fails over by
// pointing its name at another server, and go-redis would stay with the old one until the roll call had ended.
func (s *singleMaster) followName(fault error) error {
	isReplica := errors.Is(fault, errReplica) ||
		redis.IsReadOnlyError(fault) ||
		redis.IsMasterDownError(fault) ||
		redis.IsLoadingError(fault) // as a former master is while it copies the new one's data
	isSilent := errors.Is(fault, context.DeadlineExceeded) || errors.Is(fault, os.ErrDeadlineExceeded)
	if !isReplica && !isSilent || time.Since(s.reconnected) < reconnectEvery {
		return fault
	}
	s.reconnected = time.Now()
	s.client.Swap(s.shard.connectToMaster()).Close()
	if isReplica {
		return misdirected{fault}
	}
	return fault
}

// misdirected is a fault that the next try may not have. So it is waited out, as a slot that has moved is.
type misdirected struct{ error }

func (misdirected) Is(target error) bool { return target == errMoved }

func (s *singleMaster) shardFor(context.Context, string) (*shard, error) { return s.shard, nil }
func (s *singleMaster) discover(context.Context) ([]*shard, error)       { return s.shards(), nil }
func (s *singleMaster) shards() []*shard                                 { return []*shard{s.shard} }

func (s *singleMaster) Close() {
	s.shard.close()
	s.client.Load().Close()
}
