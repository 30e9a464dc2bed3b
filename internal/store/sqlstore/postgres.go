package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"oncegate/internal/store"
)

var postgresDialect = dialect{
	// Not to_regclass, whose cache can miss a table that was made while this transaction waited.
	hasSchema: `SELECT 1 FROM pg_tables WHERE tablename = 'oncegate_schema' AND schemaname = ANY (current_schemas(false))`,
	// The number is "oncegate" in ASCII.
	lockSchema: `SELECT pg_advisory_xact_lock(8029464472893224037)`,
	skipLocked: ` FOR UPDATE SKIP LOCKED`,
	shortWaits: `SET LOCAL lock_timeout = '200ms'`,
}

// Whatever the server's defaults: each statement sees what others have committed, a standby refuses,
// a commit is on disk before it returns, and a sidecar that freezes does not keep its locks.
var postgresBegin = []query{
	{sql: `BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE`},
	{sql: `SELECT set_config('idle_in_transaction_session_timeout', '10s', true),
		set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), true)`},
}

// PostgresAddress is a parsed store URL.
type PostgresAddress struct {
	url, label, password string
	// Schema holds the user and the options, since either can choose the schema.
	// The default search path starts with the schema that is named after the user.
	Schema string
}

var (
	// pgx ends the password at the first @, wherever that is, and the rest would show as the host.
	strayAt       = regexp.MustCompile(`//[^/?#]*[/#][^?]*@|//[^/?#@]*\?[^=]*@|^[^/]*//[^/?]*@[^/?]*@|^[^/]*//[^/@]*\?[^/]*@`)
	verifyingMode = regexp.MustCompile(`[?&]sslmode=verify-`)
)

// ParsePostgres reads a postgres:// URL. With a caFile, it wants TLS and a certificate from that authority.
func ParsePostgres(raw, caFile string) (PostgresAddress, error) {
	if caFile != "" {
		extra := url.Values{"sslrootcert": {caFile}}
		if !strings.Contains(raw, "sslmode=") {
			extra.Set("sslmode", "verify-full")
		} else if !verifyingMode.MatchString(raw) {
			return PostgresAddress{}, errors.New("has an sslmode that would not check the certificate against store_ca_file; remove it")
		}
		separator := "?"
		if strings.Contains(raw, "?") {
			separator = "&"
		}
		raw += separator + strings.ReplaceAll(extra.Encode(), "+", "%20")
	}
	// pgx's errors quote the URL, and in one that is wrong, any part may be the password.
	config, err := pgxpool.ParseConfig(raw)
	if err != nil || strayAt.MatchString(raw) {
		return PostgresAddress{}, errors.New("is not postgres://[USER:PASSWORD@]HOST[:PORT]/DATABASE[?OPTIONS] with options that libpq knows, " +
			"or names a file that cannot be read; percent-encode any of /?#%@ in the password")
	}
	c := config.ConnConfig
	label := fmt.Sprintf("postgres://%s/%s", net.JoinHostPort(c.Host, strconv.Itoa(int(c.Port))), cmp.Or(c.Database, c.User))
	if path := c.RuntimeParams["search_path"]; path != "" {
		label += "?search_path=" + path
	}
	return PostgresAddress{url: raw, label: label, password: c.Password, Schema: c.User + " " + c.RuntimeParams["options"]}, nil
}

// String names the store without its credentials.
func (a PostgresAddress) String() string { return a.label }

// Passwords lists what must be kept out of messages.
func (a PostgresAddress) Passwords() []string { return []string{a.password} }

type postgres struct{ pool *pgxpool.Pool }

// Open does not connect, so it works while the server is down.
func (a PostgresAddress) Open(c store.Config, o store.Options, _ func(store.Fence)) (store.Backend, error) {
	config, err := pgxpool.ParseConfig(a.url)
	if err != nil {
		return nil, errors.New("a file that the URL names cannot be read")
	}
	config.ConnConfig.ConnectTimeout = cmp.Or(config.ConnConfig.ConnectTimeout, 5*time.Second)
	// Each new connection reads the certificate files again, so that renewing one needs no restart.
	config.BeforeConnect = func(_ context.Context, c *pgx.ConnConfig) error {
		if fresh, err := pgxpool.ParseConfig(a.url); err == nil {
			c.TLSConfig, c.Fallbacks = fresh.ConnConfig.TLSConfig, fresh.ConnConfig.Fallbacks
		}
		return nil
	}
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	if err != nil {
		return nil, err
	}
	return newStore(postgres{pool}, postgresDialect, c, o), nil
}

func (p postgres) transact(ctx context.Context, _ bool, work func(runner) error) error {
	for {
		const deadlock = "40P01"
		if err := p.transactOnce(ctx, work); postgresCode(err) != deadlock {
			return err
		}
	}
}

func (p postgres) transactOnce(ctx context.Context, work func(runner) error) error {
	conn, err := p.pool.Acquire(ctx)
	if err != nil {
		return err
	}
	defer conn.Release() // which drops a connection that is still in a transaction
	run := func(queries ...query) error {
		if len(queries) == 0 {
			return nil
		}
		var pipeline pgx.Batch
		for _, q := range queries {
			if queued := pipeline.Queue(q.sql, q.args...); q.row != nil {
				queued.Query(func(rows pgx.Rows) error {
					for rows.Next() {
						if err := q.row(rows.Scan); err != nil {
							return err
						}
					}
					return rows.Err()
				})
			}
		}
		return conn.SendBatch(ctx, &pipeline).Close()
	}
	if err = run(postgresBegin...); err == nil {
		err = work(run)
	}
	if err != nil {
		if conn.Conn().IsClosed() {
			p.pool.Reset() // the server has gone, and taken the idle connections too
		}
		_, _ = conn.Exec(ctx, "ROLLBACK")
		return err
	}
	// The COMMIT of a transaction that has failed succeeds, as a ROLLBACK.
	tag, err := conn.Exec(ctx, "COMMIT")
	if err == nil && tag.String() != "COMMIT" {
		return pgx.ErrTxCommitRollback
	}
	return err
}

func (p postgres) close() {
	closed := make(chan struct{})
	go func() { p.pool.Close(); close(closed) }()
	select {
	case <-closed:
	case <-time.After(time.Second): // pgx waits 15 seconds for a server that hangs
	}
}

// rejects knows the classes "data exception" and "integrity constraint violation".
func (postgres) rejects(err error) bool {
	return strings.HasPrefix(postgresCode(err), "22") || strings.HasPrefix(postgresCode(err), "23")
}

func (postgres) uuid(hyphenated string) string { return hyphenated }

func (postgres) dateTime(t time.Time) any { return t }

func waitedTooLong(err error) bool { return postgresCode(err) == "55P03" }

func postgresCode(err error) string {
	if failure, ok := errors.AsType[*pgconn.PgError](err); ok {
		return failure.Code
	}
	return ""
}
