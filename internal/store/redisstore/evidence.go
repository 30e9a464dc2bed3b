package redisstore

import (
	"cmp"
	"context"
	"errors"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	readSettingsEvery = time.Second
	heartbeatTTL      = 24 * time.Hour
)

// execWithEvidence adds the reads of the evidence, which loss.go defines, to the end of a pipeline, and runs it.
// The server's settings seldom change, so they are read only withSettings.
//
// The order matters. A loss that spoils one read shows in those after it, so the guard
// follows the other keys, and the server's counters come last.
func (s *shard) execWithEvidence(ctx context.Context, pipe redis.Pipeliner, withSettings bool) (e evidence, err error) {
	checkHeartbeat := s.sendHeartbeat(ctx, pipe, withSettings)
	guardText := pipe.Get(ctx, s.guardKey)
	info := askServer(ctx, pipe, withSettings)
	nodes := redis.NewStringResult("", nil)
	if s.slot != noSlot {
		nodes = pipe.ClusterNodes(ctx)
	}
	_, _ = pipe.Exec(ctx) // Each command holds its own error.

	if err := cmp.Or(checkHeartbeat(), nodes.Err(), info.err()); err != nil {
		return e, err
	}
	e = evidence{now: time.Now(), server: info.server(), wasReplica: info.wasReplica(), lastMatch: s.lastMatch, heartbeatLost: s.heartbeatLost, mayBeNew: s.mayBeNew(), newShard: s.appeared}
	if e.guard, err = s.readGuard(guardText); err != nil {
		return e, err
	}
	if s.slot != noSlot {
		if e.server.Slots, err = ownSlots(nodes.Val(), s.slot); err != nil {
			return e, err
		}
	}
	if withSettings {
		s.settingsRead = e.now
	}
	e.known, err = s.remembered.Known()
	return e, err
}

// sendHeartbeat writes this pipeline's number, and reads back the number of the last one that was answered.
// If Redis has a lower one, it has forgotten writes. Odd and even numbers are separate members of a sorted
// set, so a pipeline that is sent twice does not read its own number, and one that arrives late lowers none.
func (s *shard) sendHeartbeat(ctx context.Context, pipe redis.Pipeliner, renew bool) (check func() error) {
	if s.ReadOnly {
		return func() error { return nil }
	}
	write := pipe.ZAddGT(ctx, s.heartbeatKey, redis.Z{Member: (s.heartbeats + 1) % 2, Score: float64(s.heartbeats + 1)})
	read := pipe.ZMScore(ctx, s.heartbeatKey, strconv.FormatInt(s.heartbeats%2, 10))
	if renew {
		pipe.Expire(ctx, s.heartbeatKey, heartbeatTTL)
	}
	return func() error {
		if err := cmp.Or(write.Err(), read.Err()); err != nil {
			return err
		}
		s.heartbeatLost = s.heartbeatLost || read.Val()[0] < float64(s.heartbeats)
		s.heartbeats++
		return nil
	}
}

func (s *shard) readGuard(get *redis.StringCmd) (guard, error) {
	switch text, err := get.Result(); {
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

// serverInfo holds a server's answers to INFO and CONFIG GET. It may deny any of them.
type serverInfo struct {
	sections []*redis.StringCmd
	settings []*redis.MapStringStringCmd
}

// askServer asks for one thing in each command, as Redis 6.2 needs.
func askServer(ctx context.Context, pipe redis.Pipeliner, withSettings bool) (r serverInfo) {
	if withSettings {
		for _, name := range []string{"appendonly", "appendfsync", "no-appendfsync-on-rewrite", "maxmemory", "maxmemory-policy", "dir"} {
			r.settings = append(r.settings, pipe.ConfigGet(ctx, name))
		}
		r.sections = append(r.sections, pipe.Info(ctx, "server"))
	}
	r.sections = append(r.sections, pipe.Info(ctx, "replication"), pipe.Info(ctx, "stats"))
	return r
}

// err is nil if INFO was denied: oncegate then serves, and advice says which losses it cannot see.
func (r serverInfo) err() error {
	for _, section := range r.sections {
		if err := section.Err(); err != nil && !denial.MatchString(err.Error()) {
			return err
		}
	}
	if r.info("role") == "slave" {
		return errReplica
	}
	return nil
}

var denial = regexp.MustCompile(`^(NOPERM|ERR) |is not supported$`)

var errReplica = errors.New("the server is a replica, and oncegate needs the master")

func (r serverInfo) info(field string) string {
	for _, section := range r.sections {
		if _, rest, found := strings.Cut(section.Val(), "\n"+field+":"); found {
			value, _, _ := strings.Cut(rest, "\n")
			return strings.TrimSpace(value)
		}
	}
	return ""
}

func (r serverInfo) setting(name string) string {
	for _, setting := range r.settings {
		if value, found := setting.Val()[name]; found {
			return value
		}
	}
	return ""
}

func (r serverInfo) wasReplica() bool { return strings.Trim(r.info("master_replid2"), "0") != "" }

func (r serverInfo) syncsEveryWrite() bool {
	return r.setting("appendonly") == "yes" && r.setting("appendfsync") == "always" && r.setting("no-appendfsync-on-rewrite") == "no"
}

func (r serverInfo) mayEvict() bool {
	return r.setting("maxmemory") != "0" && r.setting("maxmemory-policy") != "noeviction"
}

func (r serverInfo) server() server {
	s := server{ReplicationID: r.info("master_replid"), RunID: r.info("run_id"), Evicted: r.info("evicted_keys")}
	switch {
	// A server that may evict is never durable, since a restart resets the count of evictions and hides the last ones.
	case r.syncsEveryWrite() && !r.mayEvict():
		s.Durable = r.info("tcp_port") + " " + r.setting("dir")
	case r.setting("appendonly") != "":
		s.Durable = notDurable
	}
	return s
}
