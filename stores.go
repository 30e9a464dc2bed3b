package main

import (
	"crypto/x509"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"oncegate/internal/settings"
	"oncegate/internal/store"
	"oncegate/internal/store/redisstore"
	"oncegate/internal/store/sqlstore"
)

// storeConfig says where a policy records uses. Policies with equal ones share one store.
type storeConfig struct {
	label         string // the URL without its credentials, for logs and metrics
	sqlitePath    string
	postgres      sqlstore.PostgresAddress
	registry      bool
	registryTable string

	redis      redisstore.Address
	keyPrefix  string
	caPEM      string
	trustEmpty bool
	stateDir   string
}

var hostAndPort = regexp.MustCompile(`^[\w.-]+:\d{1,5}(/\d+)?$`)

func readStore(r settings.Reader, stateDir string) storeConfig {
	c := readStoreURL(r, stateDir)
	c.registry, c.registryTable = r.Choice("mode", "blacklist", "registry") == "registry", r.Text("registry_table")
	switch {
	case !r.IsPolicy(): // each policy may set the rest
	case c.registry && c.isRedis():
		r.Fault("mode", "registry needs a SQLite or PostgreSQL store")
	case c.registryTable != "" && !c.registry && (r.Owns("registry_table") || !r.Owns("mode")):
		r.Fault("registry_table", "needs mode: registry")
	case c.registry && c.registryTable != "" && !r.IsSet("store"):
		r.Fault("registry_table", "needs store to name the application's database")
	}
	if !c.registry {
		c.registryTable = ""
	}
	return c
}

func readStoreURL(r settings.Reader, stateDir string) storeConfig {
	url := r.Text("store")
	c := storeConfig{keyPrefix: r.Text("key_prefix"), caPEM: readCA(r), trustEmpty: r.Bool("trust_empty_store"), stateDir: stateDir}
	scheme, rest, _ := strings.Cut(url, ":")
	switch {
	case url == "":
		return sqliteAt(r, filepath.Join(stateDir, "oncegate.db"))
	case scheme == "sqlite":
		return sqliteAt(r, strings.TrimPrefix(rest, "//"))
	case hostAndPort.MatchString(url):
		r.Fault("store", "needs a scheme, as in redis://%[1]s or postgres://%[1]s", url)
	case (scheme == "postgres" || scheme == "postgresql") && strings.HasPrefix(rest, "//"):
		address, err := sqlstore.ParsePostgres(url, r.Text("store_ca_file"))
		if err == nil {
			return storeConfig{label: address.String(), postgres: address}
		}
		r.Fault("store", "%v", err)
	case slices.Contains(redisstore.Schemes, scheme):
		var err error
		if c.redis, err = redisstore.ParseAddress(url); err != nil {
			r.Fault("store", "%v", err)
			break
		}
		if c.redis.IsCluster() && strings.Contains(c.keyPrefix, "{") {
			r.Fault("key_prefix", "must not hold { in a Cluster, where that would put every marker on one master")
		}
		c.label = c.redis.String()
		return c
	default:
		r.Fault("store", "must start with sqlite: or with one of postgres://, %s://", strings.Join(redisstore.Schemes, "://, "))
	}
	return storeConfig{}
}

func readCA(r settings.Reader) string {
	path := r.Text("store_ca_file")
	if path == "" {
		return ""
	}
	text, err := settings.ReadText(path)
	if err != nil {
		r.Fault("store_ca_file", "%v", err)
	} else if !x509.NewCertPool().AppendCertsFromPEM(text) {
		r.Fault("store_ca_file", "holds no PEM certificate")
	}
	return string(text)
}

func (c storeConfig) rootCAs() *x509.CertPool {
	if c.caPEM == "" {
		return nil
	}
	pool := x509.NewCertPool()
	pool.AppendCertsFromPEM([]byte(c.caPEM))
	return pool
}

func sqliteAt(r settings.Reader, path string) storeConfig {
	absolute, err := filepath.Abs(path)
	if err != nil || path == "" || strings.Contains(path, ":memory:") || strings.Contains(path, "?") {
		r.Fault("store", "must be sqlite:PATH, with the path of a file and no options")
	}
	return storeConfig{label: "sqlite:" + absolute, sqlitePath: absolute}
}

func (c storeConfig) isRedis() bool { return c.redis != redisstore.Address{} }

func (c storeConfig) isPostgres() bool { return c.postgres != sqlstore.PostgresAddress{} }

// place is equal for two stores that see each other's uses.
func (c storeConfig) place() [4]any { return [4]any{c.label, c.keyPrefix, c.registry, c.registryTable} }

// open does not wait for a server. With lookOnly, it creates nothing.
func (c storeConfig) open(timeout time.Duration, lookOnly bool, onLoss func(store.Fence)) (blacklist, error) {
	if c.isRedis() {
		return redisstore.Open(redisstore.Options{
			Address: c.redis, KeyPrefix: c.keyPrefix, RootCAs: c.rootCAs(), Timeout: timeout,
			StateDir: c.stateDir, TrustEmpty: c.trustEmpty, LookOnly: lookOnly, OnLoss: onLoss,
		}), nil
	}
	options := sqlstore.Options{RegistryTable: c.registryTable, LookOnly: lookOnly}
	if c.isPostgres() {
		return sqlstore.OpenPostgres(c.postgres, options)
	}
	return sqlstore.OpenSQLite(c.sqlitePath, options)
}

func (c storeConfig) passwords() []string { return append(c.redis.Passwords(), c.postgres.Password()) }
