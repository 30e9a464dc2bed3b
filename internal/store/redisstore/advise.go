package redisstore

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/store"
)

// Advise says which of the servers' settings lose data, and which losses cannot be seen.
// It fails if a server would not take oncegate's writes.
func (s *Store) Advise(ctx context.Context) (store.Advice, error) {
	advice := store.Advice{Warnings: s.setup.state.Advice(s.setup.Config)}
	shards, err := s.discover(ctx)
	if err != nil {
		return advice, err
	}
	var warnings []string
	for _, shard := range shards {
		ofShard, err := s.adviseOn(ctx, shard)
		if err != nil {
			return advice, err
		}
		warnings = append(warnings, ofShard.Warnings...)
		advice.MaxMemory += ofShard.MaxMemory
		advice.MayLoseWrites = advice.MayLoseWrites || ofShard.MayLoseWrites
	}
	slices.Sort(warnings)
	advice.Warnings = append(advice.Warnings, slices.Compact(warnings)...)
	return advice, nil
}

func (s *Store) adviseOn(ctx context.Context, shard *shard) (advice store.Advice, err error) {
	client, err := shard.master(ctx)
	if err != nil {
		return advice, err
	}
	err = shard.tryWriting(ctx, client)
	if err != nil {
		return advice, withCure(err)
	}
	err = shard.tryScripts(ctx, client)
	switch {
	case isCrossSlot(err):
		return advice, withCure(err)
	case err != nil && s.setup.SomeCountUses:
		return advice, fmt.Errorf(
			"max_uses needs the commands EVAL, SADD, SREM, SCARD, SISMEMBER and PEXPIRE: %w",
			err,
		)
	case err != nil && s.setup.SomeRelease:
		return advice, fmt.Errorf("release_on, keys and webhooks need the command EVAL: %w", err)
	case err != nil:
		advice.Warnings = []string{"EVAL is denied, so a token whose request gets a 503 or a 502 may stay spent"}
	}
	pipe := client.Pipeline()
	info := askServer(ctx, pipe, true)
	_, _ = pipe.Exec(ctx) // each command holds its own error
	err = info.err()
	if err != nil {
		return advice, err
	}
	advice.Warnings = append(advice.Warnings, info.advice()...)
	advice.MayLoseWrites = !info.syncsEveryWrite()
	advice.MaxMemory, _ = strconv.Atoi(cmp.Or(info.info("maxmemory"), info.setting("maxmemory")))
	return advice, nil
}

// tryWriting uses each command that a claim or a fence needs, and leaves nothing.
// Like the first write of a guard, it has two keys in one transaction, which a sharded database refuses.
func (s *shard) tryWriting(ctx context.Context, client *redis.Client) error {
	key := s.heartbeatKey + ":trial"
	return client.Watch(ctx, func(tx *redis.Tx) error {
		commands, err := tx.TxPipelined(ctx, func(pipe redis.Pipeliner) error {
			pipe.ZAddGT(ctx, key, redis.Z{Member: "trial"})
			pipe.ZMScore(ctx, key, "trial")
			pipe.ZRemRangeByScore(ctx, key, "0", "0")
			pipe.Set(ctx, key+":other", 1, heartbeatTTL)
			pipe.Expire(ctx, key+":other", 0)
			return nil
		})
		for _, cmd := range commands { // the transaction's own error does not name the command
			if cmd.Err() != nil && !redis.IsExecAbortError(cmd.Err()) {
				return cmd.Err()
			}
		}
		return err
	}, key)
}

// tryScripts takes an extra use of no token and undoes it. Without max_uses it only runs the script that undoes a use.
func (s *shard) tryScripts(ctx context.Context, client *redis.Client) error {
	trial := &store.Claim{Key: s.heartbeatKey + ":trial", TTL: time.Minute}
	pipe := client.Pipeline()
	if s.SomeCountUses {
		trial.ExtraUses = 1
		s.sendAction(ctx, pipe, writeMarker, trial)
	}
	s.sendUndo(ctx, pipe, &store.Undo{Marker: trial.Marker(), Reason: store.NotPassed})
	_, err := pipe.Exec(ctx)
	return err
}

func (r serverInfo) advice() (advice []string) {
	seen := r.server()
	if seen.Evicted == "" {
		advice = append(
			advice,
			"INFO is denied or incomplete, so oncegate cannot see eviction; use maxmemory-policy noeviction",
		)
	}
	if seen.ReplicationID == "" {
		advice = append(advice, "INFO is denied or incomplete, so oncegate cannot see a restart or a failover, "+
			"unless it loses the guard or a write of a running sidecar")
	}
	policy := cmp.Or(r.setting("maxmemory-policy"), r.info("maxmemory_policy"))
	if policy != "" && policy != "noeviction" {
		advice = append(
			advice,
			"maxmemory-policy is "+policy+", and evicting any key raises the fence; set it to noeviction",
		)
	}
	if seen.Durable == "" {
		unseen := "the persistence settings"
		if policy == "" {
			unseen = "the eviction policy or " + unseen
		}
		return append(
			advice,
			"CONFIG GET is denied, so oncegate cannot see "+unseen+
				", and a restart raises the fence if a sidecar crashes with it",
		)
	}
	if !r.syncsEveryWrite() {
		advice = append(advice, "persistence is weak, so a crash of Redis or of its machine can raise the fence; "+
			"set appendonly yes, appendfsync always and no-appendfsync-on-rewrite no")
	}
	return advice
}
