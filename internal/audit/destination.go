package audit

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
)

// Stdout is the value of audit_log that names no file.
const Stdout = "stdout"

// atomicWrite is the most that Linux keeps in one piece, when several programs write to one pipe.
const atomicWrite = 4096

// destination is a file, a pipe or the standard output. Only one goroutine writes to it.
type destination struct {
	path string
	file atomic.Pointer[os.File] // nil until it could be opened

	isRegular  bool
	endsInLine bool // its last line broke off, as on a full disk
}

// openDestination fails for a wrong setting, and not for trouble that passes: it then tries again with each write.
func openDestination(path string) (*destination, error) {
	d := &destination{path: path}
	err := d.open()
	pipeHasNoReader := errors.Is(err, syscall.ENXIO) && isPipe(path)
	if err != nil && !pipeHasNoReader && !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EDQUOT) {
		return nil, fmt.Errorf("audit_log: %w", err)
	}
	return d, nil
}

func (d *destination) open() error {
	if d.path == Stdout {
		d.file.Store(os.Stdout)
		return nil
	}
	// Without O_NONBLOCK, opening a pipe would wait for its reader.
	file, err := os.OpenFile(d.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE|syscall.O_NONBLOCK, 0o600)
	if err != nil {
		return err
	}
	info, err := file.Stat()
	d.isRegular = err == nil && info.Mode().IsRegular()
	d.endsInLine = d.isRegular && lacksLastLineBreak(d.path, info.Size())
	d.file.Store(file)
	return nil
}

func lacksLastLineBreak(path string, size int64) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	var last [1]byte
	_, err = file.ReadAt(last[:], size-1)
	return err == nil && last[0] != '\n'
}

func isPipe(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode()&fs.ModeNamedPipe != 0
}

// IsFile reports that the log's lines can be read back from path.
func IsFile(path string) bool {
	info, err := os.Stat(path)
	return path != Stdout && err == nil && info.Mode().IsRegular()
}

// isStill reports that path leads to the very file that is open.
func (d *destination) isStill(path string) bool {
	file := d.file.Load()
	if path != d.path || path == Stdout || file == nil {
		return path == d.path
	}
	open, openErr := file.Stat()
	named, namedErr := os.Stat(path)
	return openErr == nil && namedErr == nil && os.SameFile(open, named)
}

// write takes whole lines, and says how many bytes of them were written.
func (d *destination) write(lines []byte) (written int, err error) {
	if len(lines) > 0 && d.file.Load() == nil {
		err = d.open()
	}
	if len(lines) > 0 && err == nil && d.endsInLine { // Otherwise the next line would be lost with the broken one.
		_, err = d.put([]byte{'\n'})
	}
	for written < len(lines) && err == nil {
		var n int
		n, err = d.put(d.nextPiece(lines[written:]))
		written += n
	}
	return written, err
}

func (d *destination) nextPiece(lines []byte) []byte {
	if d.isRegular || len(lines) <= atomicWrite {
		return lines
	}
	end := max(bytes.LastIndexByte(lines[:atomicWrite], '\n'), bytes.IndexByte(lines, '\n'))
	return lines[:end+1]
}

func (d *destination) put(piece []byte) (int, error) {
	n, err := d.file.Load().Write(piece)
	if n > 0 {
		d.endsInLine = !bytes.HasSuffix(piece[:n], []byte{'\n'})
	}
	return n, err
}

// close also ends a write to a named pipe that is stuck.
func (d *destination) close() {
	file := d.file.Load()
	if file != nil && d.path != Stdout {
		file.Close()
	}
}

// CouldOpen says why Open would fail. It creates nothing.
func CouldOpen(path string) error {
	if path == "" || path == Stdout {
		return nil
	}
	const mayWrite = 2
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		path = filepath.Dir(path)
		err = syscall.Access(path, mayWrite)
	case err != nil:
		err = errors.Unwrap(err)
	case info.IsDir():
		err = syscall.EISDIR
	default:
		err = syscall.Access(path, mayWrite)
	}
	if err != nil {
		return fmt.Errorf("audit_log: cannot write to %s: %w", path, err)
	}
	return nil
}
