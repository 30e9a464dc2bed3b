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

const readSettingsEvery = time.Second

// execWithEvidence adds the reads of the evidence, which loss.go defines, to the end of a pipeline, and runs it.
// The server's settings seldom change, so they are read only withSettings.
//
// The order matters. A loss that spoils one read shows in those after it, so the guard
// follows the other keys, and the server's counters come last.
func (s *shard) execWithEvidence(ctx context.Context, pipe guardReader, withSettings bool) (e evidence, err error) {
	checkHeartbeat := s.sendHeartbeat(ctx, pipe, withSettings)
	readPresence := func(*evidence) error { return nil }
	if withSettings {
		readPresence = s.askPresence(ctx, pipe)
	}
	guardText := pipe.askGuard(ctx, s.guardKey)
	info := askServer(ctx, pipe, withSettings)
	nodes := redis.NewStringResult("", nil)
	if s.slot != noSlot {
		nodes = pipe.ClusterNodes(ctx)
	}
	_, _ = pipe.Exec(ctx) // Each command holds its own error.
	text, isCurrent, guardErr := guardText()

	err = cmp.Or(checkHeartbeat(), nodes.Err(), info.err())
	if err != nil {
		return e, err
	}
	g, err := s.readGuard(text, guardErr)
	e = s.evidenceWith(g, time.Now())
	e.guardIsStale = !isCurrent
	if err == nil {
		err = readPresence(&e)
	}
	if err != nil {
		return e, err
	}
	e.server = info.server()
	e.wasReplica = info.wasReplica()
	e.percentFull = info.percentFull()
	e.mayBeNew = s.mayBeNew()
	e.trustsEmpty = s.trustsEmpty()
	e.newShard = s.appeared
	if s.slot != noSlot {
		e.server.Slots, err = ownSlots(nodes.Val(), s.slot)
		if err != nil {
			return e, err
		}
	}
	if withSettings {
		s.settingsRead = e.now
	}
	e.known, err = s.remembered.Known()
	return e, err
}

func (s *shard) readGuard(text string, err error) (guard, error) {
	switch {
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

var settingsToRead = []string{
	"appendonly", "appendfsync", "no-appendfsync-on-rewrite", "maxmemory", "maxmemory-policy", "dir",
}

// askServer asks for one thing in each command, as Redis 6.2 needs.
func askServer(ctx context.Context, pipe redis.Pipeliner, withSettings bool) (r serverInfo) {
	if withSettings {
		for _, name := range settingsToRead {
			r.settings = append(r.settings, pipe.ConfigGet(ctx, name))
		}
		r.sections = append(r.sections, pipe.Info(ctx, "server"), pipe.Info(ctx, "memory"))
	}
	r.sections = append(r.sections, pipe.Info(ctx, "replication"), pipe.Info(ctx, "stats"))
	return r
}

// err is nil if INFO was denied: oncegate then serves, and advice says which losses it cannot see.
func (r serverInfo) err() error {
	for _, section := range r.sections {
		err := section.Err()
		if err != nil && !denial.MatchString(err.Error()) {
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
		_, rest, found := strings.Cut(section.Val(), "\n"+field+":")
		if found {
			value, _, _ := strings.Cut(rest, "\n")
			return strings.TrimSpace(value)
		}
	}
	return ""
}

func (r serverInfo) setting(name string) string {
	for _, setting := range r.settings {
		value, found := setting.Val()[name]
		if found {
			return value
		}
	}
	return ""
}

func (r serverInfo) wasReplica() bool { return strings.Trim(r.info("master_replid2"), "0") != "" }

func (r serverInfo) syncsEveryWrite() bool {
	return r.setting("appendonly") == "yes" &&
		r.setting("appendfsync") == "always" &&
		r.setting("no-appendfsync-on-rewrite") == "no"
}

func (r serverInfo) mayEvict() bool {
	return r.setting("maxmemory") != "0" && r.setting("maxmemory-policy") != "noeviction"
}

// percentFull is 0 for a server that never evicts. It needs no CONFIG, which managed servers deny.
func (r serverInfo) percentFull() int {
	used, unread := strconv.ParseInt(r.info("used_memory"), 10, 64)
	most, _ := strconv.ParseInt(r.info("maxmemory"), 10, 64)
	switch {
	case unread != nil:
		return -1
	case most == 0 || r.info("maxmemory_policy") == "noeviction":
		return 0
	case r.info("maxmemory_policy") == "volatile-ttl":
		// It takes the markers first and the canary last, so it never counts as having room.
		return 100
	}
	return max(1, int(used*100/most))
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
