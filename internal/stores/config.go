package stores

import (
	"crypto/x509"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"oncegate/internal/settings"
	"oncegate/internal/store/redisstore"
	"oncegate/internal/store/sqlstore"
)

// Config says where a policy records uses. Policies with equal ones share one store.
type Config struct {
	Label         string // the URL without its credentials, for logs and metrics
	SQLitePath    string
	postgres      sqlstore.PostgresAddress
	Registry      bool
	RegistryTable string

	redis      redisstore.Address
	KeyPrefix  string
	caPEM      string
	TrustEmpty bool
	stateDir   string
}

var hostAndPort = regexp.MustCompile(`^[\w.-]+:\d{1,5}(/\d+)?$`)

// Read reads a policy's store keys.
func Read(r settings.Reader, stateDir string) Config {
	c := readStoreURL(r, stateDir)
	c.Registry, c.RegistryTable = r.Choice("mode", "blacklist", "registry") == "registry", r.Text("registry_table")
	switch {
	case !r.IsPolicy(): // each policy may set the rest
	case c.Registry && c.IsRedis():
		r.Fault("mode", "registry needs a SQLite or PostgreSQL store")
	case c.RegistryTable != "" && !c.Registry && (r.Owns("registry_table") || !r.Owns("mode")):
		r.Fault("registry_table", "needs mode: registry")
	case c.Registry && c.RegistryTable != "" && !r.IsSet("store"):
		r.Fault("registry_table", "needs store to name the application's database")
	}
	if !c.Registry {
		c.RegistryTable = ""
	}
	return c
}

func readStoreURL(r settings.Reader, stateDir string) Config {
	url := r.Text("store")
	c := Config{KeyPrefix: r.Text("key_prefix"), caPEM: readCA(r), TrustEmpty: r.Bool("trust_empty_store"), stateDir: stateDir}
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
			return Config{Label: address.String(), postgres: address}
		}
		r.Fault("store", "%v", err)
	case slices.Contains(redisstore.Schemes, scheme):
		var err error
		if c.redis, err = redisstore.ParseAddress(url); err != nil {
			r.Fault("store", "%v", err)
			break
		}
		if c.redis.IsCluster() && strings.Contains(c.KeyPrefix, "{") {
			r.Fault("key_prefix", "must not hold { in a Cluster, where that would put every marker on one master")
		}
		c.Label = c.redis.String()
		return c
	default:
		r.Fault("store", "must start with sqlite: or with one of postgres://, %s://", strings.Join(redisstore.Schemes, "://, "))
	}
	return Config{}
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

func (c Config) rootCAs() *x509.CertPool {
	if c.caPEM == "" {
		return nil
	}
	pool := x509.NewCertPool()
	pool.AppendCertsFromPEM([]byte(c.caPEM))
	return pool
}

func sqliteAt(r settings.Reader, path string) Config {
	absolute, err := filepath.Abs(path)
	if err != nil || path == "" || strings.Contains(path, ":memory:") || strings.Contains(path, "?") {
		r.Fault("store", "must be sqlite:PATH, with the path of a file and no options")
	}
	return Config{Label: "sqlite:" + absolute, SQLitePath: absolute}
}

// IsRedis reports any kind of Redis.
func (c Config) IsRedis() bool { return c.redis != redisstore.Address{} }

func (c Config) isPostgres() bool { return c.postgres != sqlstore.PostgresAddress{} }

// Place is equal for two stores that see each other's uses.
type Place [5]any

// Place is where the store records uses.
func (c Config) Place() Place {
	return Place{c.Label, c.postgres.Schema, c.KeyPrefix, c.Registry, c.RegistryTable}
}

// UsesTLS reports a store that reads store_ca_file.
func (c Config) UsesTLS() bool { return c.redis.UsesTLS() || c.isPostgres() }
