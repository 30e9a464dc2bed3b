package sqlstore

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"oncegate/internal/store"
	"oncegate/internal/store/batch"
)

// A commit is on disk before it returns. SQLite's own wait for a lock backs off until it
// starves, and ignores deadlines, so it is kept short and transact tries again.
const sqliteOptions = "_pragma=busy_timeout(3)&_pragma=synchronous(EXTRA)&_pragma=foreign_keys(1)"

var sqliteDialect = dialect{
	hasColumn: `SELECT 1 FROM pragma_table_info($1) WHERE name = $2`,
	inList:    `IN (SELECT value FROM json_each($2))`,
	lock:      `SELECT 1`, // The transaction has the only write lock.
	// With USE_TZ off, Django writes local time here, and does not say which.
	zoneMargin: 12 * time.Hour,
}

var errReplaced = errors.New("the SQLite file was replaced during a transaction")

// sqliteFile is one connection, which transactions take in turn.
type sqliteFile struct {
	path                string
	mustExist, readOnly bool
	turn                *semaphore.Weighted

	db         *sql.DB // nil while the file is not open
	conn       *sql.Conn
	statements map[string]*sql.Stmt
	files      openFiles
	closed     bool
}

// SQLiteAddress is the absolute path of a database file.
type SQLiteAddress string

// Passwords is empty, since a file has none.
func (SQLiteAddress) Passwords() []string { return nil }

// Open makes the file if it is missing.
func (a SQLiteAddress) Open(c store.Config, o store.Options, events store.Events) (store.Backend, error) {
	f := &sqliteFile{
		path:      string(a),
		mustExist: c.RegistryTable != "",
		readOnly:  o.ReadOnly,
		turn:      semaphore.NewWeighted(1),
	}
	err := f.open()
	if err != nil {
		return nil, err
	}
	return newStore(f, sqliteDialect, c, o, events.Loss), nil
}

// open does not make a missing file for a ReadOnly store, and uses an empty database in memory instead.
// A file made by the user who runs check might not be writable by the user who runs the server.
func (f *sqliteFile) open() error {
	source := (&url.URL{Scheme: "file", Path: f.path, RawQuery: sqliteOptions}).String()
	info, err := os.Stat(f.path)
	switch {
	case err == nil && (info.Size() > 0 || f.readOnly):
		// It may be the application's file, so its journal mode is left alone.
	case f.mustExist:
		return errors.New("registry_table needs the application's database, and that file is missing or empty")
	case f.readOnly:
		source, err = ":memory:", store.CouldWrite(filepath.Dir(f.path))
	default:
		source, err = source+"&_pragma=journal_mode(WAL)", createPrivately(f.path)
	}
	if err != nil {
		return fmt.Errorf("cannot make the SQLite file: %w", err)
	}
	f.statements, f.files = map[string]*sql.Stmt{}, openFiles{path: f.path}
	target, err := filepath.EvalSymlinks(f.path)
	if err == nil { // SQLite keeps its log beside the real file.
		f.files.path = target
	}
	f.files.main, _ = os.Stat(f.path)
	f.db, err = sql.Open("sqlite", source)
	return err
}

// createPrivately keeps the subjects in the file from other users. It never opens a file that
// exists: closing it would drop the locks that SQLite holds on it in this process.
func createPrivately(path string) error {
	err := os.MkdirAll(filepath.Dir(path), 0o700)
	if err != nil {
		return err
	}
	defer lockFolder(path)()
	_, err = os.Lstat(path)
	if errors.Is(err, os.ErrNotExist) { // Another sidecar may still have the deleted file's log open.
		setLogAside(path)
	}
	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, os.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	slog.Warn(
		"made a new, empty store, which knows of no token that was spent elsewhere; "+
			"if you expected an old one, check store, state_dir and the working folder",
		"path", path,
	)
	return file.Close()
}

func (f *sqliteFile) transact(ctx context.Context, writes bool, work func(runner) error) error {
	err := f.turn.Acquire(ctx, 1)
	if err != nil {
		return err
	}
	defer f.turn.Release(1)

	for {
		err := f.transactOnce(ctx, writes, work)
		code := sqliteCode(err)
		if code == sqlite3.SQLITE_IOERR || code == sqlite3.SQLITE_CORRUPT || code == sqlite3.SQLITE_NOTADB {
			f.disconnect() // The file may have been in the middle of a restore.
		}
		if code != sqlite3.SQLITE_BUSY && !errors.Is(err, errReplaced) || ctx.Err() != nil {
			return err
		}
		time.Sleep(time.Millisecond)
	}
}

func (f *sqliteFile) transactOnce(ctx context.Context, writes bool, work func(runner) error) (err error) {
	if f.closed {
		return batch.ErrClosed
	}
	if f.db != nil && f.files.wereReplaced() {
		f.disconnect()
	}
	if f.db == nil {
		err := f.open()
		if err != nil {
			return err
		}
	}
	if f.conn == nil {
		f.conn, err = f.db.Conn(ctx)
		if err != nil {
			return err
		}
		err := f.returnToLogMode()
		if err != nil {
			f.disconnect()
			return err
		}
	}
	begin := "BEGIN"
	if writes {
		begin = "BEGIN IMMEDIATE"
	}
	err = f.run(query{sql: begin})
	if err != nil {
		return err
	}
	err = work(f.run)
	if err == nil {
		err = ctx.Err() // a caller that has given up spends nothing
	}
	if err == nil && writes && f.files.wereReplaced() {
		err = errReplaced
	}
	if err == nil {
		err = f.run(query{sql: "COMMIT"})
	}
	if err != nil {
		_ = f.run(query{sql: "ROLLBACK"}) // some errors have rolled it back already
	}
	return err
}

// returnToLogMode is for a restored backup, which may use a rollback journal. If another file took its place during a
// transaction, SQLite would play that journal into the new file and corrupt it.
// A file with the application's tables is left alone.
func (f *sqliteFile) returnToLogMode() error {
	var isOurs bool
	err := f.run(query{
		sql: `SELECT 1 WHERE (SELECT MIN(name LIKE 'oncegate%') FROM sqlite_master
			WHERE type = 'table' AND name NOT LIKE 'sqlite%')`,
		row: into(&isOurs),
	})
	if err != nil || !isOurs || f.readOnly {
		return err
	}
	return f.run(query{sql: `PRAGMA journal_mode = WAL`, row: into(new(bool))})
}

func (f *sqliteFile) run(queries ...query) error {
	for _, q := range queries {
		err := f.runOne(q)
		if err != nil {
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
		result, err := f.statements[q.sql].Exec(q.args...)
		if err == nil && q.changed != nil {
			rows, _ := result.RowsAffected() // This driver always knows.
			*q.changed = rows > 0
		}
		return err
	}
	rows, err := f.statements[q.sql].Query(q.args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		err := q.row(rows.Scan)
		if err != nil {
			return err
		}
	}
	return rows.Err()
}

// describe names the server by the file and its schema_version, which SQLite's own restore changes.
func (f *sqliteFile) describe(e *evidence) query {
	return query{sql: `PRAGMA schema_version`, row: func(scan func(...any) error) error {
		err := scan(&e.mainFile.Schema)
		e.server = fmt.Sprint(systemInfo(f.files.main).Ino, " ", e.mainFile.Schema)
		f.files.noteLog()
		count, known := f.files.countInMainFile()
		if known {
			e.mainFile.Count = count
		}
		return err
	}}
}

func (f *sqliteFile) close() {
	_ = f.turn.Acquire(context.Background(), 1) // It fails only when its context ends.
	defer f.turn.Release(1)
	f.closed = true
	f.disconnect()
}

func (f *sqliteFile) disconnect() {
	if f.db == nil {
		return
	}
	if f.files.wereReplaced() {
		f.files.detachLog()
	}
	for _, statement := range f.statements {
		statement.Close()
	}
	if f.conn != nil {
		f.conn.Close()
	}
	f.db.Close()
	f.files.log.Close()
	f.db, f.conn = nil, nil
}

func (*sqliteFile) rejects(err error) bool {
	return sqliteCode(err) == sqlite3.SQLITE_CONSTRAINT || sqliteCode(err) == sqlite3.SQLITE_MISMATCH
}

// isOutOfRoom also knows a journal that cannot be made, and a file system that has turned read-only.
func (*sqliteFile) isOutOfRoom(err error) bool {
	codes := []int{sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY}
	return slices.Contains(codes, sqliteCode(err))
}

func (f *sqliteFile) isShortOfRoom() bool {
	var disk syscall.Statfs_t
	err := syscall.Statfs(f.path, &disk)
	const fewBlocks = 16
	return err == nil && disk.Blocks > 0 && disk.Bavail < fewBlocks // Some file systems report no size at all.
}

func (*sqliteFile) list(texts []string) any {
	array, _ := json.Marshal(texts) // Strings always encode.
	return string(array)
}

func (*sqliteFile) uuid(hyphenated string) string { return strings.ReplaceAll(hyphenated, "-", "") }

func (*sqliteFile) dateTime(t time.Time) any { return t.UTC().Format("2006-01-02 15:04:05.000000") }

func sqliteCode(err error) int {
	failure, ok := errors.AsType[*sqlite.Error](err)
	if ok {
		return failure.Code() & 0xff
	}
	return 0
}
