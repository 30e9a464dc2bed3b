package listen

// This file bounds the memory that clients can take, and keeps slow clients from shutting others out.

import (
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// What net/http holds of a request is estimated from its bytes and lines, since each header line is a map entry.
	costOfByte, costOfLine = 2, 128
	// Each connection may hold this much. What is beyond it comes out of one budget for the whole listener.
	allowance = 8 << 10
	budget    = 8 << 20
	// maxCost is more than any request can hold. A body that is full of line breaks would be estimated higher.
	maxCost = 3 << 20

	// patience is how long new connections wait for a place before those of slow clients are closed.
	patience = 2 * time.Second
)

// limitedListener has at most max connections open. Further ones wait in the system's backlog.
type limitedListener struct {
	net.Listener
	max int

	fullSince time.Time   // only Accept uses it
	isFull    atomic.Bool // a connection has been accepted, and waits for its place
	crowded   atomic.Bool
	closed    atomic.Bool

	mu    sync.Mutex
	conns map[*limitedConn]int // with what each has taken from the budget
	taken int
}

func limit(listener net.Listener, connections int) *limitedListener {
	return &limitedListener{Listener: listener, max: connections, conns: map[*limitedConn]int{}}
}

func (l *limitedListener) Accept() (net.Conn, error) {
	asked := time.Now()
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c := &limitedConn{Socket: conn.(Socket), listener: l}
	switch {
	case !l.admit(c):
		err = l.waitForPlace(c)
	case time.Since(asked) > 100*time.Millisecond:
		// Accept had to wait and a place was free, so the backlog was empty. A busy machine can cause the wait alone.
		l.fullSince = time.Time{}
	}
	if err != nil {
		conn.Close()
		return nil, err
	}
	c.began = time.Now().UnixNano()
	return c, nil
}

// waitForPlace starts to close slow connections once the listener has been full for longer than patience.
func (l *limitedListener) waitForPlace(c *limitedConn) error {
	l.isFull.Store(true)
	defer l.isFull.Store(false)
	defer l.crowded.Store(false)
	if l.fullSince.IsZero() {
		l.fullSince = time.Now()
	}
	// A new connection gets a moment to send its request. With fewer
	// places it gets less, so that a full backlog still drains in time.
	moment := min(100*time.Millisecond, time.Duration(l.max)*time.Millisecond/2)
	moment = max(moment, 2*time.Millisecond)
	for {
		l.crowded.Store(time.Since(l.fullSince) > patience)
		if l.closed.Load() {
			return net.ErrClosed
		}
		if !l.crowded.Load() || !l.closeSlowest(time.Now().Add(-moment), 0) {
			time.Sleep(time.Millisecond)
		}
		if l.admit(c) {
			return nil
		}
	}
}

func (l *limitedListener) Close() error {
	l.closed.Store(true)
	return l.Listener.Close()
}

func (l *limitedListener) count() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.conns)
}

func (l *limitedListener) admit(c *limitedConn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.conns) >= l.max {
		return false
	}
	l.conns[c] = 0
	return true
}

// closeSlowest closes the connection that has waited longest for its client, and reports whether it found one.
// It spares those that began to wait after spareAfter, and those that hold less of the budget than leastTaken.
// It never closes one whose request is being decided, so no token is spent in vain.
func (l *limitedListener) closeSlowest(spareAfter time.Time, leastTaken int) bool {
	var slowest *limitedConn
	oldest := spareAfter.UnixNano()
	l.mu.Lock()
	for c, taken := range l.conns {
		since := c.waitingSince.Load()
		if since > 0 && since <= oldest && taken >= leastTaken {
			slowest, oldest = c, since
		}
	}
	l.mu.Unlock()
	if slowest != nil && slowest.waitingSince.CompareAndSwap(oldest, evicted) {
		slowest.Close()
	}
	return slowest != nil
}

// take sets what a connection has of the budget, and reports whether the budget holds.
func (l *limitedListener) take(c *limitedConn, amount int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	before, isOpen := l.conns[c]
	if isOpen {
		l.conns[c] = amount
		l.taken += amount - before
	}
	return l.taken <= budget
}
