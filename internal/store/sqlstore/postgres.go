package sqlstore

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"oncegate/internal/store"
)

var postgresDialect = dialect{
	// Not to_regclass, whose cache can miss a table that was made while this transaction waited.
	hasColumn: `SELECT 1 FROM pg_attribute
		JOIN pg_class c ON c.oid = attrelid JOIN pg_namespace n ON n.oid = relnamespace
		WHERE relname = $1 AND attname = $2 AND NOT attisdropped AND nspname = ANY (current_schemas(false))`,
	schema: `SELECT CAST(CAST(relnamespace AS regnamespace) AS TEXT)
		FROM pg_class WHERE oid = to_regclass('oncegate_uses')`,
	skipsDisk: `SELECT current_setting('fsync') = 'off'`,
	// A group through which this role has its own rights is no stranger, and row security keeps the others out.
	otherWriters: `SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE CAST(CAST(grantee AS regrole) AS TEXT) END
		FROM pg_class, aclexplode(relacl)
		WHERE oid IN (to_regclass('oncegate_uses'), to_regclass('oncegate_cutoffs'), to_regclass('oncegate_registry'),
			to_regclass('oncegate_guard'), to_regclass('oncegate_heartbeats'), to_regclass('oncegate_answers'))
		AND privilege_type IN ('INSERT', 'UPDATE', 'DELETE', 'TRUNCATE') AND grantee <> relowner AND NOT relrowsecurity
		AND CASE WHEN grantee = 0 OR pg_has_role(relowner, 'USAGE') THEN pg_get_userbyid(grantee) <> current_user
			ELSE NOT pg_has_role(grantee, 'USAGE') END
		ORDER BY 1`,
	inList: `= ANY ($2)`,
	// The number is "oncegate" in ASCII.
	lock:       `SELECT pg_advisory_xact_lock(8029464472893224037)`,
	skipLocked: ` FOR UPDATE SKIP LOCKED`,
	shortWaits: `SET LOCAL lock_timeout = '200ms'`,
}

// Whatever the server's defaults: each statement sees what others have committed, a standby refuses,
// a commit is on disk before it returns, and a sidecar that freezes does not keep its locks.
var postgresBegin = []query{
	{sql: `BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE`, lazy: true},
	{
		sql: `SELECT set_config('idle_in_transaction_session_timeout', '10s', true),
		set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), true)`,
		lazy: true,
	},
}

type postgres struct {
	pool *pgxpool.Pool
	mode pgx.QueryExecMode // as the URL set it
}

var errPooled = errors.New("the server is behind a pooler")

// Open does not connect, so it works while the server is down.
func (a PostgresAddress) Open(c store.Config, o store.Options, events store.Events) (store.Backend, error) {
	config, err := pgxpool.ParseConfig(a.url)
	if err != nil || applyLibpqOptions(config.ConnConfig) != nil {
		return nil, errors.New("a file that the URL names cannot be read")
	}
	// A pooler such as PgBouncer gives each transaction another server process, which lacks the statements that were
	// prepared by name. It shows itself by a process id of its own making, and then gets only unnamed statements.
	var pooled atomic.Bool
	config.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
		err := checkSearchPath(ctx, conn)
		if err != nil || conn.Config().DefaultQueryExecMode != pgx.QueryExecModeCacheStatement {
			return err
		}
		var pid uint32
		err = conn.QueryRow(ctx, `SELECT pg_backend_pid()`, pgx.QueryExecModeSimpleProtocol).Scan(&pid)
		if err == nil && pid != conn.PgConn().PID() {
			pooled.Store(true)
			return errPooled // The transaction's second try connects again.
		}
		return err
	}
	config.BeforeConnect = func(_ context.Context, c *pgx.ConnConfig) error {
		if pooled.Load() {
			c.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
		}
		// Each new connection reads the certificate files again, so that renewing one needs no restart.
		fresh, err := pgxpool.ParseConfig(a.url)
		if err == nil {
			c.TLSConfig, c.Fallbacks = fresh.ConnConfig.TLSConfig, fresh.ConnConfig.Fallbacks
		}
		return nil
	}
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	if err != nil {
		return nil, err
	}
	return newStore(postgres{pool, config.ConnConfig.DefaultQueryExecMode}, postgresDialect, c, o, events.Loss), nil
}

// describe names the server by when it started, and by the file that holds the markers, which a restore replaces.
func (postgres) describe(e *evidence) query {
	return query{
		sql: `SELECT CAST(extract(epoch FROM pg_postmaster_start_time()) AS TEXT) || ' '
			|| pg_relation_filenode(to_regclass('oncegate_uses'))`,
		row: into(new(bool), &e.server),
	}
}

func (p postgres) transact(ctx context.Context, _ bool, work func(runner) error) error {
	for {
		const deadlock = "40P01"
		err := p.transactOnce(ctx, work)
		if postgresCode(err) != deadlock {
			return err
		}
	}
}

func (p postgres) transactOnce(ctx context.Context, work func(runner) error) error {
	conn, err := p.pool.Acquire(ctx)
	if err != nil {
		return explainRefusedOption(err)
	}
	defer conn.Release() // which drops a connection that is still in a transaction
	var pipeline pgx.Batch
	send := func() error {
		defer func() { pipeline = pgx.Batch{} }()
		return conn.SendBatch(ctx, &pipeline).Close()
	}
	run := func(queries ...query) error {
		for _, q := range p.merge(queries) {
			queued := pipeline.Queue(q.sql, q.args...)
			if q.changed != nil {
				queued.Exec(func(tag pgconn.CommandTag) error {
					*q.changed = tag.RowsAffected() > 0
					return nil
				})
			} else if q.row != nil {
				queued.Query(func(rows pgx.Rows) error {
					for rows.Next() {
						err := q.row(rows.Scan)
						if err != nil {
							return err
						}
					}
					return rows.Err()
				})
			}
		}
		if canWait(queries) {
			return nil
		}
		return send()
	}
	err = run(postgresBegin...)
	if err == nil {
		err = work(run)
	}
	if err == nil {
		pipeline.Queue("COMMIT").Exec(func(tag pgconn.CommandTag) error {
			if tag.String() != "COMMIT" { // The COMMIT of a transaction that has failed succeeds, as a ROLLBACK.
				return pgx.ErrTxCommitRollback
			}
			return nil
		})
		err = send()
	}
	if err != nil {
		// A server that has gone has taken the idle connections too. And once the address leads to a
		// primary again, connections that were made to a standby still lead there.
		code := postgresCode(err)
		if conn.Conn().IsClosed() || code == "25006" || code == "0A000" {
			p.pool.Reset()
		}
		_, _ = conn.Exec(ctx, "ROLLBACK")
	}
	return err
}

func (p postgres) close() {
	closed := make(chan struct{})
	go func() {
		p.pool.Close()
		close(closed)
	}()
	select {
	case <-closed:
	case <-time.After(time.Second): // pgx waits 15 seconds for a server that hangs
	}
}

// rejects knows the classes "data exception" and "integrity constraint violation".
func (postgres) rejects(err error) bool {
	return strings.HasPrefix(postgresCode(err), "22") || strings.HasPrefix(postgresCode(err), "23")
}

// isOutOfRoom knows "disk full" and "I/O error".
func (postgres) isOutOfRoom(err error) bool {
	return postgresCode(err) == "53100" || postgresCode(err) == "58030"
}

func (postgres) isShortOfRoom() bool { return false }

func (postgres) list(texts []string) any { return texts }

func (postgres) uuid(hyphenated string) string { return hyphenated }

func (postgres) dateTime(t time.Time) any { return t }

func waitedTooLong(err error) bool { return postgresCode(err) == "55P03" }

func postgresCode(err error) string {
	failure, ok := errors.AsType[*pgconn.PgError](err)
	if ok {
		return failure.Code
	}
	return ""
}
