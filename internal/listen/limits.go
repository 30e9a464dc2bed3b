package listen

// This file bounds the memory that clients can take: by the number of connections, and by what their requests hold.

import (
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/time/rate"
)

const (
	// What net/http holds of a request is estimated from its bytes and lines, since each header line is a map entry.
	costOfByte, costOfLine = 2, 128
	// Each connection may hold this much. What is beyond it comes out of one budget for the whole listener,
	// which has as much again for each place.
	allowance   = 8 << 10
	leastBudget = 8 << 20
	// maxCost is more than any request can hold. A body that is full of line breaks would be estimated higher.
	maxCost = 3 << 20

	// patience is how long new connections wait for a place before those of slow clients are closed.
	patience = 2 * time.Second
)

// limitedListener has at most MaxConnections open. Further ones wait in the system's backlog.
type limitedListener struct {
	net.Listener
	Server
	streamTimeout time.Duration
	fullLog       rate.Sometimes

	fullSince time.Time    // only Accept uses it
	nextSince atomic.Int64 // when the connection that is next for a place began to wait, or 0 if none does
	crowded   atomic.Bool
	closed    atomic.Bool

	mu        sync.Mutex
	conns     map[*limitedConn]bool
	lastFreed time.Time            // when a connection that was no WebSocket last gave up its place
	holders   map[*limitedConn]int // with what each has taken from the budget
	taken     int
}

func limit(listener net.Listener, s Server, idleTimeout time.Duration) *limitedListener {
	return &limitedListener{
		Listener:      listener,
		Server:        s,
		streamTimeout: max(streamTimeout, idleTimeout),
		fullLog:       rate.Sometimes{Interval: time.Minute},
		conns:         map[*limitedConn]bool{},
		holders:       map[*limitedConn]int{},
	}
}

func (l *limitedListener) Accept() (net.Conn, error) {
	asked := time.Now()
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c := &limitedConn{Socket: conn.(Socket), bare: conn.(syscall.Conn), listener: l}
	switch {
	case !l.admit(c):
		l.waitForPlace(c)
	case time.Since(asked) > 100*time.Millisecond:
		// Accept had to wait and a place was free, so the backlog was empty. A busy machine can cause the wait alone.
		l.fullSince = time.Time{}
	}
	c.mayHaveQueued = !l.fullSince.IsZero()
	c.began = time.Now().UnixNano()
	return c, nil
}

// waitForPlace starts to close other connections once the listener has been full for longer than patience.
func (l *limitedListener) waitForPlace(c *limitedConn) {
	l.nextSince.Store(time.Now().UnixNano())
	defer l.nextSince.Store(0)
	defer l.crowded.Store(false)
	if l.fullSince.IsZero() {
		l.fullSince = time.Now()
	}
	l.fullLog.Do(func() {
		slog.Warn("a listener is full, so new connections wait",
			"listener", l.Name, "max_connections", l.MaxConnections)
	})
	// Each look goes through all the connections, so with more of them it is rarer.
	pause := max(time.Millisecond, time.Duration(l.MaxConnections)*time.Microsecond)
	for !l.admit(c) {
		l.crowded.Store(time.Since(l.fullSince) > patience)
		if !l.crowded.Load() || !l.freePlace() {
			time.Sleep(pause)
		}
	}
}

func (l *limitedListener) Close() error {
	if l.closed.Swap(true) {
		return nil
	}
	return l.Listener.Close()
}

// admit gives one place more than there are once the listener is closed, since
// a connection that has been accepted cannot be left to another process.
func (l *limitedListener) admit(c *limitedConn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.conns) >= l.MaxConnections && !l.closed.Load() {
		return false
	}
	l.conns[c] = true
	return true
}

func (l *limitedListener) remove(c *limitedConn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.conns[c] && c.role() != upgraded {
		l.lastFreed = time.Now()
	}
	l.taken -= l.holders[c]
	delete(l.holders, c)
	delete(l.conns, c)
}

// take sets what a connection has of the budget, and reports whether the budget holds.
func (l *limitedListener) take(c *limitedConn, amount int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.taken -= l.holders[c]
	delete(l.holders, c)
	if l.conns[c] && amount > 0 {
		l.holders[c] = amount
		l.taken += amount
	}
	return l.taken <= max(leastBudget, l.MaxConnections*allowance)
}

// Count counts the connections that are open, and those that wait because the listener is full.
func (l *limitedListener) Count() (open, waiting int) {
	if l.nextSince.Load() != 0 { // Until then, the backlog holds a connection only for a moment.
		waiting = 1 + backlogOf(l.Listener)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.conns), waiting
}

// IsStuck reports a full listener on which no connection has ended or given way, although one has had time to.
func (l *limitedListener) IsStuck() bool {
	since := l.nextSince.Load()
	return since != 0 && time.Since(time.Unix(0, since)) > 2*patience
}
