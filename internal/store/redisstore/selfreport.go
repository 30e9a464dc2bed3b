package redisstore

import (
	"context"
	"errors"
	"regexp"
	"strings"

	"github.com/redis/go-redis/v9"
)

// selfReport is a server's answers about itself. It may deny any of them.
type selfReport struct {
	sections []*redis.StringCmd
	settings []*redis.MapStringStringCmd
}

// askServer asks for one thing in each command, as Redis 6.2 needs.
func askServer(ctx context.Context, pipe redis.Pipeliner, full bool) (r selfReport) {
	if full {
		for _, name := range []string{"appendonly", "appendfsync", "no-appendfsync-on-rewrite", "maxmemory", "maxmemory-policy", "dir"} {
			r.settings = append(r.settings, pipe.ConfigGet(ctx, name))
		}
		r.sections = append(r.sections, pipe.Info(ctx, "server"))
	}
	r.sections = append(r.sections, pipe.Info(ctx, "replication"), pipe.Info(ctx, "stats"))
	return r
}

// err is nil for a denial, which only makes oncegate blind. Any other failure is a fault.
func (r selfReport) err() error {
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

func (r selfReport) info(field string) string {
	for _, section := range r.sections {
		if _, rest, found := strings.Cut(section.Val(), "\n"+field+":"); found {
			value, _, _ := strings.Cut(rest, "\n")
			return strings.TrimSpace(value)
		}
	}
	return ""
}

func (r selfReport) setting(name string) string {
	for _, setting := range r.settings {
		if value, found := setting.Val()[name]; found {
			return value
		}
	}
	return ""
}

func (r selfReport) promoted() bool { return strings.Trim(r.info("master_replid2"), "0") != "" }

func (r selfReport) syncsEveryWrite() bool {
	return r.setting("appendonly") == "yes" && r.setting("appendfsync") == "always" && r.setting("no-appendfsync-on-rewrite") == "no"
}

func (r selfReport) mayEvict() bool {
	return r.setting("maxmemory") != "0" && r.setting("maxmemory-policy") != "noeviction"
}

func (r selfReport) server() server {
	s := server{ReplicationID: r.info("master_replid"), RunID: r.info("run_id"), Evicted: r.info("evicted_keys")}
	switch {
	// A restart resets the count of evictions, and would hide the last of them.
	case r.syncsEveryWrite() && !r.mayEvict():
		s.Durable = r.info("tcp_port") + " " + r.setting("dir")
	case r.setting("appendonly") != "":
		s.Durable = notDurable
	}
	return s
}
