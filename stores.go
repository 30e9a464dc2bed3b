package main

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"oncegate/internal/settings"
	"oncegate/internal/store/redisstore"
	"oncegate/internal/store/sqlstore"
)

// storeConfig says where a policy records uses. Policies with equal ones share one store.
type storeConfig struct {
	label      string // the URL without its credentials, for logs and metrics
	sqlitePath string
	redis      redisstore.Address
	keyPrefix  string
}

// The keys that only a Redis store reads.
var redisKeys = []string{"key_prefix"}

var hostAndPort = regexp.MustCompile(`^[\w.-]+:\d{1,5}(/\d+)?$`)

func readStore(r settings.Reader, stateDir string) storeConfig {
	url, keyPrefix := r.Text("store"), r.Text("key_prefix")
	scheme, rest, _ := strings.Cut(url, ":")
	switch {
	case url == "":
		return sqliteAt(r, filepath.Join(stateDir, "oncegate.db"))
	case scheme == "sqlite":
		return sqliteAt(r, strings.TrimPrefix(rest, "//"))
	case hostAndPort.MatchString(url):
		r.Fault("store", "needs a scheme, as in redis://%s", url)
	case scheme == "redis":
		address, err := redisstore.ParseAddress(url)
		if err == nil {
			return storeConfig{label: address.String(), redis: address, keyPrefix: keyPrefix}
		}
		r.Fault("store", "%v", err)
	default:
		r.Fault("store", "must start with redis:// or sqlite:")
	}
	return storeConfig{}
}

func sqliteAt(r settings.Reader, path string) storeConfig {
	absolute, err := filepath.Abs(path)
	if err != nil || path == "" || strings.Contains(path, ":memory:") || strings.Contains(path, "?") {
		r.Fault("store", "must be sqlite:PATH, with the path of a file and no options")
	}
	return storeConfig{label: "sqlite:" + absolute, sqlitePath: absolute}
}

func (c storeConfig) isRedis() bool { return c.redis != redisstore.Address{} }

// place is equal for two stores that see each other's uses.
func (c storeConfig) place() [2]string { return [2]string{c.label, c.keyPrefix} }

// warnOfRedisKeys names the keys that reach no Redis store. They are no fault, so that
// ONCEGATE_STORE can point one file at another kind of store.
func warnOfRedisKeys(top settings.Reader, typed []settings.Policy, policies []*policyConfig) {
	anyRedis := slices.ContainsFunc(policies, func(p *policyConfig) bool { return p.store.isRedis() })
	for i, p := range policies {
		for _, key := range redisKeys {
			r := top.For(typed[i])
			if _, own := typed[i].Values[key]; !p.store.isRedis() && r.IsSet(key) && (own || !anyRedis) {
				r.Warn(key, "has no effect, since the store is not Redis")
			}
		}
	}
}

// open does not wait for a server. With lookOnly, it creates nothing.
func (c storeConfig) open(lookOnly bool) (blacklist, error) {
	if c.isRedis() {
		return redisstore.Open(c.redis), nil
	}
	return sqlstore.OpenSQLite(c.sqlitePath, lookOnly)
}

func (c storeConfig) passwords() []string { return c.redis.Passwords() }
