package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"oncegate/internal/statedir"
)

// A commit is on disk before it returns, and a transaction takes the write lock when it begins.
// SQLite's own wait for that lock backs off until it starves, and ignores deadlines, so it is
// kept short and transact tries again.
const sqliteOptions = "_txlock=immediate&_pragma=busy_timeout(3)&_pragma=journal_mode(WAL)&_pragma=synchronous(FULL)"

// OpenSQLite opens the file at an absolute path, and makes it if need be. With lookOnly, a missing
// file reads as an empty store and is not made, since the user who looks may not be the one who serves.
func OpenSQLite(path string, lookOnly bool) (*Store, error) {
	source := (&url.URL{Scheme: "file", Path: path, RawQuery: sqliteOptions}).String()
	var err error
	if _, missing := os.Stat(path); lookOnly && missing != nil {
		source, err = ":memory:", statedir.CouldWrite(filepath.Dir(path))
	} else {
		err = createPrivately(path)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot make the SQLite file: %w", err)
	}
	db, err := sql.Open("sqlite", source)
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(1)
	return newStore(db), nil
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

// busy reports that another process holds the lock, and that there is time to try again.
func busy(ctx context.Context, err error) bool {
	var failure *sqlite.Error
	return errors.As(err, &failure) && failure.Code()&0xff == sqlite3.SQLITE_BUSY && ctx.Err() == nil
}
