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
	knownID   string // of the guard that this process, or state_dir, saw last
}

// look adds the reads to pipe, and runs it. A full look also reads what seldom changes.
//
// The order matters. A loss that spoils one read shows in those after it, so the guard
// follows the other keys, and the server's counters come last.
func (s *shard) look(ctx context.Context, pipe redis.Pipeliner, oldest time.Time, full bool) (evidence, error) {
	seen := evidence{sent: time.Now()}
	pulse := redis.NewIntResult(s.pulse+1, nil)
	if !s.LookOnly {
		pulse = pipe.Incr(ctx, s.pulseKey)
		if full {
			pipe.Expire(ctx, s.pulseKey, pulseTTL)
		}
	}
	ages := pipe.ZRangeByScoreWithScores(ctx, s.lifetimesKey, &redis.ZRangeBy{Min: strconv.FormatInt(oldest.Unix(), 10), Max: "+inf"})
	record := pipe.Get(ctx, s.guardKey)
	said := askServer(ctx, pipe, full)
	nodes := redis.NewStringResult("", nil)
	if s.slot != noSlot {
		nodes = pipe.ClusterNodes(ctx)
	}
	_, _ = pipe.Exec(ctx) // each command holds its own error

	if pulse.Err() == nil {
		s.rolledBack = s.rolledBack || pulse.Val() <= s.pulse
		s.pulse = pulse.Val()
	}
	if err := cmp.Or(pulse.Err(), ages.Err(), nodes.Err(), said.err()); err != nil {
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
	if seen.knownID = s.guardID; seen.knownID == "" {
		seen.knownID, err = s.record.load(s.slot)
	}
	return seen, err
}

func (s *shard) readGuard(record *redis.StringCmd) (guard, error) {
	switch text, err := record.Result(); {
	case errors.Is(err, redis.Nil):
		return guard{}, nil
	case err != nil:
		return guard{}, err
	default:
		return parseGuard(text)
	}
}
