package redisstore

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	fullLookEvery = time.Second
	pulseTTL      = 24 * time.Hour
)

// evidence is what one pipeline read after its markers.
type evidence struct {
	sent      time.Time
	guard     guard
	server    server
	promoted  bool // the server has been a replica
	lifetimes lifetimes
	known     recordFile // what this process, or state_dir, saw last
}

// look adds the reads to pipe, and runs it. A full look also reads what seldom changes.
//
// The order matters. A loss that spoils one read shows in those after it, so the guard
// follows the other keys, and the server's counters come last.
func (s *shard) look(ctx context.Context, pipe redis.Pipeliner, oldest time.Time, full bool) (evidence, error) {
	seen := evidence{sent: time.Now()}
	checkPulse := s.beat(ctx, pipe, full)
	ages := pipe.ZRangeByScoreWithScores(ctx, s.lifetimesKey, &redis.ZRangeBy{Min: strconv.FormatInt(oldest.Unix(), 10), Max: "+inf"})
	record := pipe.Get(ctx, s.guardKey)
	said := askServer(ctx, pipe, full)
	nodes := redis.NewStringResult("", nil)
	if s.slot != noSlot {
		nodes = pipe.ClusterNodes(ctx)
	}
	_, _ = pipe.Exec(ctx) // each command holds its own error

	if err := cmp.Or(checkPulse(), ages.Err(), nodes.Err(), said.err()); err != nil {
		return seen, err
	}
	var err error
	if seen.guard, err = s.readGuard(record); err != nil {
		return seen, err
	}
	seen.server, seen.promoted, seen.lifetimes = said.server(), said.promoted(), parseLifetimes(ages.Val())
	if s.slot != noSlot {
		if seen.server.Slots, err = ownSlots(nodes.Val(), s.slot); err != nil {
			return seen, err
		}
	}
	if full {
		s.lastFull = seen.sent
	}
	if seen.known = s.known; seen.known.Guard == "" {
		seen.known, err = s.record.load(s.slot)
	}
	return seen, err
}

// beat writes this pipeline's number, and reads back that of the last one that was answered.
// Odd and even numbers have a member each, so that a pipeline which is sent twice, or arrives
// late, can neither hide a rollback nor feign one.
func (s *shard) beat(ctx context.Context, pipe redis.Pipeliner, renew bool) (check func() error) {
	if s.LookOnly {
		return func() error { return nil }
	}
	write := pipe.ZAddGT(ctx, s.pulseKey, redis.Z{Member: (s.pulse + 1) % 2, Score: float64(s.pulse + 1)})
	read := pipe.ZMScore(ctx, s.pulseKey, strconv.FormatInt(s.pulse%2, 10))
	if renew {
		pipe.Expire(ctx, s.pulseKey, pulseTTL)
	}
	return func() error {
		if err := cmp.Or(write.Err(), read.Err()); err != nil {
			return err
		}
		s.rolledBack = s.rolledBack || read.Val()[0] < float64(s.pulse)
		s.pulse++
		return nil
	}
}

func (s *shard) readGuard(record *redis.StringCmd) (guard, error) {
	switch text, err := record.Result(); {
	case errors.Is(err, redis.Nil):
		return guard{}, nil
	case err != nil:
		return guard{}, err
	case text != s.parsedText || text == "":
		parsed, err := parseGuard(text)
		if err != nil {
			return guard{}, err
		}
		s.parsed, s.parsedText = parsed, text
	}
	return s.parsed, nil
}
