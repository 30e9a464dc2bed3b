package audit

// A request only adds its line to a buffer. When the file cannot keep up, lines are dropped, and no request waits.

import (
	"bytes"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// mostPending is about 10,000 lines. As much again can be on its way to the file.
	mostPending = 4 << 20
	// After a write of over busyAt bytes, lines gather for a pause, so that a busy sidecar makes few system calls.
	busyAt = 4 << 10
	pause  = 50 * time.Millisecond

	lastWait    = 2 * time.Second // for the lines that are pending when a file is closed
	reportEvery = 10 * time.Second
)

var errTooSlow = errors.New("the file or the pipe does not take the lines as fast as they come")

// Log is the audit log of a process. The zero Log is off, and writes nothing.
type Log struct {
	current atomic.Pointer[writer] // nil while the log is off
	closing sync.WaitGroup         // the writers that have been replaced

	dropped     atomic.Int64
	cause       atomic.Pointer[error] // of the latest drop
	isReporting atomic.Bool
}

// writer takes lines to one file. Each file has its own, so that one which is stuck can be left behind.
type writer struct {
	to *destination

	mu       sync.Mutex
	pending  []byte
	writing  int64 // the lines that are on their way to the file
	isClosed bool

	wake chan struct{}
	done chan struct{}
}

// Open makes path the log's file, or turns the log off if path is "". It opens the same path again
// if its file has been moved away. After an error, the log stays as it was.
func (log *Log) Open(path string) error {
	old := log.current.Load()
	if old != nil && old.to.isStill(path) {
		return nil
	}
	var next *writer
	if path != "" {
		to, err := openDestination(path)
		if err != nil {
			return err
		}
		next = &writer{to: to, wake: make(chan struct{}, 1), done: make(chan struct{})}
		go log.run(next)
	}
	log.current.Store(next)
	if old != nil {
		log.closing.Go(func() { log.close(old) })
	}
	return nil
}

// IsOn reports that there is a file, so that a line is worth making.
func (log *Log) IsOn() bool { return log.current.Load() != nil }

// Write never waits for the file.
func (log *Log) Write(line *Line) {
	for w := log.current.Load(); w != nil; w = log.current.Load() {
		wasOpen, hadRoom := w.add(line)
		if wasOpen && !hadRoom {
			log.drop(1, errTooSlow)
		}
		if wasOpen {
			return
		}
	}
}

func (w *writer) add(line *Line) (wasOpen, hadRoom bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.isClosed || len(w.pending) >= mostPending {
		return !w.isClosed, false
	}
	if len(w.pending) == 0 {
		w.wakeUp()
	}
	w.pending = line.AppendJSON(w.pending)
	return true, true
}

func (w *writer) wakeUp() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

func (log *Log) run(w *writer) {
	defer close(w.done)
	var lines []byte
	for isLast := false; !isLast; {
		<-w.wake
		w.mu.Lock()
		lines, w.pending = w.pending, lines[:0]
		w.writing = countLines(lines)
		isLast = w.isClosed
		w.mu.Unlock()

		written, err := w.to.write(lines)
		w.mu.Lock()
		lost := min(w.writing, countLines(lines[written:])) // close may have counted them already.
		w.writing = 0
		w.mu.Unlock()
		log.drop(lost, err)
		if len(lines) > busyAt {
			time.Sleep(pause)
		} else {
			time.Sleep(time.Millisecond)
		}
	}
}

func countLines(lines []byte) int64 { return int64(bytes.Count(lines, []byte{'\n'})) }

func (log *Log) close(w *writer) {
	w.mu.Lock()
	w.isClosed = true
	w.mu.Unlock()
	w.wakeUp()
	select {
	case <-w.done:
	case <-time.After(lastWait):
	}

	w.mu.Lock()
	lost := w.writing + countLines(w.pending)
	w.writing, w.pending = 0, nil
	w.mu.Unlock()
	log.drop(lost, errTooSlow)
	w.to.close()
}

// Close writes what is pending, but does not wait long for that. Its error says why the latest line was dropped, if
// any has been.
func (log *Log) Close() error {
	_ = log.Open("") // It cannot fail.
	log.closing.Wait()
	cause := log.cause.Load()
	if cause == nil {
		return nil
	}
	log.report()
	return *cause
}

// Dropped counts the lines that were not written.
func (log *Log) Dropped() int64 { return log.dropped.Load() }

func (log *Log) drop(lines int64, cause error) {
	if lines == 0 {
		return
	}
	log.cause.Store(new(cause))
	log.dropped.Add(lines)
	if !log.isReporting.Swap(true) {
		go log.reportDrops() // The program's own log may be on the same full disk, or the same blocked pipe.
	}
}

// reportDrops goes on for as long as lines are being dropped.
func (log *Log) reportDrops() {
	for reported := int64(0); reported != log.Dropped(); time.Sleep(reportEvery) {
		reported = log.report()
	}
	log.isReporting.Store(false)
}

func (log *Log) report() (dropped int64) {
	dropped = log.Dropped()
	slog.Error("lines of the audit log were dropped", "since_start", dropped, "cause", *log.cause.Load())
	return dropped
}
