package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"oncegate/internal/store"
)

// A commit is on disk before it returns. SQLite's own wait for a lock backs off until it
// starves, and ignores deadlines, so it is kept short and transact tries again.
const sqliteOptions = "_pragma=busy_timeout(3)&_pragma=synchronous(EXTRA)&_pragma=foreign_keys(1)"

var sqliteDialect = dialect{
	hasSchema:  `SELECT 1 FROM sqlite_master WHERE name = 'oncegate_schema'`,
	lockSchema: `SELECT 1`, // the transaction has the only write lock
	// With USE_TZ off, Django writes local time here, and does not say which.
	zoneMargin: 12 * time.Hour,
}

// sqliteFile is one connection, which transactions take in turn.
type sqliteFile struct {
	db         *sql.DB
	turn       chan struct{}
	conn       *sql.Conn
	statements map[string]*sql.Stmt
}

// SQLiteAddress is the absolute path of a database file.
type SQLiteAddress string

// Passwords is empty, since a file has none.
func (SQLiteAddress) Passwords() []string { return nil }

// Open makes the file if it is missing. With ReadOnly it uses an empty store in memory instead, because
// a file made by the user who runs check might not be writable by the user who runs the server.
func (a SQLiteAddress) Open(c store.Config, o store.Options, _ func(store.Fence)) (store.Backend, error) {
	path := string(a)
	source := (&url.URL{Scheme: "file", Path: path, RawQuery: sqliteOptions}).String()
	info, err := os.Stat(path)
	switch {
	case err == nil && (info.Size() > 0 || o.ReadOnly): // It may be the application's file, so its journal mode is left alone.
	case c.RegistryTable != "":
		return nil, errors.New("registry_table needs the application's database, and that file is missing or empty")
	case o.ReadOnly:
		source, err = ":memory:", store.CouldWrite(filepath.Dir(path))
	default:
		source, err = source+"&_pragma=journal_mode(WAL)", createPrivately(path)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot make the SQLite file: %w", err)
	}
	db, err := sql.Open("sqlite", source)
	if err != nil {
		return nil, err
	}
	return newStore(&sqliteFile{db: db, turn: make(chan struct{}, 1), statements: map[string]*sql.Stmt{}}, sqliteDialect, c, o), nil
}

// createPrivately keeps the subjects in the file from other users. It never opens a file that
// exists: closing it would drop the locks that SQLite holds on it in this process.
func createPrivately(path string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, os.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return file.Close()
}

func (f *sqliteFile) transact(ctx context.Context, writes bool, work func(runner) error) error {
	select {
	case f.turn <- struct{}{}:
		defer func() { <-f.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	for {
		err := f.transactOnce(ctx, writes, work)
		if sqliteCode(err) != sqlite3.SQLITE_BUSY || ctx.Err() != nil {
			return err
		}
		time.Sleep(time.Millisecond)
	}
}

func (f *sqliteFile) transactOnce(ctx context.Context, writes bool, work func(runner) error) (err error) {
	if f.conn == nil {
		if f.conn, err = f.db.Conn(ctx); err != nil {
			return err
		}
	}
	begin := "BEGIN"
	if writes {
		begin = "BEGIN IMMEDIATE"
	}
	if err := f.run(query{sql: begin}); err != nil {
		return err
	}
	if err = work(f.run); err == nil {
		err = ctx.Err() // a caller that has given up spends nothing
	}
	if err == nil {
		err = f.run(query{sql: "COMMIT"})
	}
	if err != nil {
		_ = f.run(query{sql: "ROLLBACK"}) // some errors have rolled it back already
	}
	return err
}

func (f *sqliteFile) run(queries ...query) error {
	for _, q := range queries {
		if err := f.runOne(q); err != nil {
			return err
		}
	}
	return nil
}

func (f *sqliteFile) runOne(q query) error {
	if f.statements[q.sql] == nil {
		statement, err := f.conn.PrepareContext(context.Background(), q.sql) //nolint:sqlclosecheck // Kept until close.
		if err != nil {
			return err
		}
		f.statements[q.sql] = statement
	}
	if q.row == nil {
		_, err := f.statements[q.sql].Exec(q.args...)
		return err
	}
	rows, err := f.statements[q.sql].Query(q.args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := q.row(rows.Scan); err != nil {
			return err
		}
	}
	return rows.Err()
}

func (f *sqliteFile) close() {
	f.turn <- struct{}{}
	defer func() { <-f.turn }()
	for _, statement := range f.statements {
		statement.Close()
	}
	if f.conn != nil {
		f.conn.Close()
	}
	f.db.Close()
}

func (*sqliteFile) rejects(err error) bool {
	return sqliteCode(err) == sqlite3.SQLITE_CONSTRAINT || sqliteCode(err) == sqlite3.SQLITE_MISMATCH
}

func (*sqliteFile) uuid(hyphenated string) string { return strings.ReplaceAll(hyphenated, "-", "") }

func (*sqliteFile) dateTime(t time.Time) any { return t.UTC().Format("2006-01-02 15:04:05.000000") }

func sqliteCode(err error) int {
	if failure, ok := errors.AsType[*sqlite.Error](err); ok {
		return failure.Code() & 0xff
	}
	return 0
}
