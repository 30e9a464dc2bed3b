package sqlstore

// SQLite does not notice when the files of an open database are deleted or replaced, as by a restore. This file does.

import (
	"database/sql"
	"errors"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// openFiles are the files that a connection has open.
type openFiles struct {
	path string
	main os.FileInfo // nil for a database in memory
	log  *os.File    // the write-ahead log, or nil if there is none
	// logInfo and index identify the log and its shared index.
	// The index is never opened here: closing it would drop SQLite's locks.
	logInfo, index os.FileInfo

	counted os.FileInfo // the main file, as it was when count was read
	count   int64
}

// noteLog is called inside a transaction, where SQLite has opened the log if the database has one.
func (o *openFiles) noteLog() {
	if o.main == nil || o.log != nil {
		return
	}
	log, err := os.OpenFile(o.path+"-wal", os.O_WRONLY, 0)
	if err == nil {
		o.logInfo, _ = log.Stat()
		o.index, _ = os.Stat(o.path + "-shm")
		o.log = log
		if !isAt(o.path, o.main) { // Then it may be the log of the file that has replaced ours.
			o.log = nil
			log.Close()
		}
	}
}

func isAt(path string, file os.FileInfo) bool {
	there, err := os.Stat(path)
	return err == nil && file != nil && os.SameFile(there, file)
}

func (o *openFiles) wereReplaced() bool {
	return o.main != nil && !isAt(o.path, o.main) ||
		o.log != nil && (!isAt(o.path+"-wal", o.logInfo) || !isAt(o.path+"-shm", o.index))
}

// lockFolder makes sidecars take turns at moving a database's files, so that none removes what another has just made.
func lockFolder(path string) (unlock func()) {
	folder, err := os.Open(filepath.Dir(path))
	if err != nil {
		return func() {}
	}
	_ = syscall.Flock(int(folder.Fd()), syscall.LOCK_EX)
	return func() { folder.Close() }
}

// setLogAside keeps the log of a database from being applied to the file that takes its place.
func setLogAside(path string) {
	_ = os.Remove(path + "-shm")
	_ = os.Rename(path+"-wal", path+"-wal.replaced") // It holds the old file's latest commits.
}

// detachLog comes before closing a connection whose files were replaced.
func (o *openFiles) detachLog() {
	if o.log == nil {
		return
	}
	defer lockFolder(o.path)()
	info, err := o.log.Stat()
	switch {
	case isAt(o.path+"-wal", o.logInfo) && !isAt(o.path, o.main):
		setLogAside(o.path)
	case err == nil && systemInfo(info).Nlink == 0:
		_ = o.log.Truncate(0) // The log was deleted, and closing the connection would still copy it into the main file.
		if isAt(o.path+"-shm", o.index) {
			_ = os.Remove(o.path + "-shm")
		}
	}
}

func systemInfo(file os.FileInfo) *syscall.Stat_t {
	if file != nil {
		info, ok := file.Sys().(*syscall.Stat_t)
		if ok {
			return info
		}
	}
	return &syscall.Stat_t{}
}

// countInMainFile reads the highest heartbeat from the main file alone, whenever that file has changed.
// Copying the log into it only ever raises that count. It is not known while the file is half written, or has no log.
func (o *openFiles) countInMainFile() (count int64, known bool) {
	if o.log == nil {
		return 0, false
	}
	now, err := os.Stat(o.path)
	if err == nil && (o.counted == nil || !now.ModTime().Equal(o.counted.ModTime()) || now.Size() != o.counted.Size()) {
		o.count, err = readCount(o.path)
		if err == nil {
			o.counted = now
		}
	}
	return o.count, err == nil
}

func readCount(path string) (count int64, err error) {
	db, err := sql.Open("sqlite", (&url.URL{Scheme: "file", Path: path, RawQuery: "mode=ro&immutable=1"}).String())
	if err != nil {
		return 0, err
	}
	err = db.QueryRow(`SELECT COALESCE(MAX(count), 0) FROM oncegate_heartbeats`).Scan(&count)
	if err != nil && strings.Contains(err.Error(), "no such table") {
		err = nil
	}
	return count, errors.Join(err, db.Close())
}
