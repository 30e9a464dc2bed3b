package web

// This file bounds the memory that clients can take, and keeps slow clients from shutting others out.

import (
	"bytes"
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
	maxCost   = 3 << 20 // More than any request can hold. A body that is full of line breaks would be estimated higher.

	// Once connections have been waiting for a place for this long, those whose clients keep oncegate waiting are closed.
	patience = 2 * time.Second
)

// limitedListener has at most max connections open. Further ones wait in the system's backlog.
type limitedListener struct {
	net.Listener
	max int

	fullSince time.Time // only Accept uses it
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
	c := &limitedConn{socket: conn.(socket), listener: l}
	admitted := l.admit(c)
	if admitted && time.Since(asked) > 100*time.Millisecond { // The backlog was empty. On a busy machine, time alone does not show that.
		l.fullSince = time.Time{}
	}
	defer l.crowded.Store(false)
	for ; !admitted; admitted = l.admit(c) {
		if l.fullSince.IsZero() {
			l.fullSince = time.Now()
		}
		l.crowded.Store(time.Since(l.fullSince) > patience)
		// A new connection gets a moment to send its request. With fewer places it gets less, so that a full backlog still drains in time.
		moment := min(100*time.Millisecond, time.Duration(l.max)*time.Millisecond/2)
		if l.closed.Load() {
			conn.Close()
			return nil, net.ErrClosed
		} else if !l.crowded.Load() || !l.closeSlowest(time.Now().Add(-max(moment, 2*time.Millisecond)), 0) {
			time.Sleep(time.Millisecond)
		}
	}
	c.began = time.Now().UnixNano()
	return c, nil
}

func (l *limitedListener) Close() error {
	l.closed.Store(true)
	return l.Listener.Close()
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

// closeSlowest closes the connection that has waited longest for its client, since before a time, of those that have
// taken at least so much. It never closes one whose request is being decided, so no token is spent in vain.
func (l *limitedListener) closeSlowest(before time.Time, least int) bool {
	var slowest *limitedConn
	oldest := before.UnixNano()
	l.mu.Lock()
	for c, taken := range l.conns {
		if since := c.waitingSince.Load(); since > 0 && since <= oldest && taken >= least {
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
	if before, open := l.conns[c]; open {
		l.conns[c], l.taken = amount, l.taken+amount-before
	}
	return l.taken <= budget
}

const evicted = -1

type limitedConn struct {
	socket
	listener *limitedListener
	// waitingSince is in Unix nanoseconds while the connection waits for its client. Otherwise it is 0, or evicted.
	waitingSince atomic.Int64
	stream       atomic.Pointer[stream]

	// Only the connection's own goroutine uses these.
	began                 int64 // when the wait for this request began, or else its first byte came
	idle                  bool
	spoilt                bool // the rest of a body may yet arrive, and must not be taken for a request
	cost, lastRead, taken int
}

func (c *limitedConn) Read(p []byte) (int, error) {
	if len(p) == 1 { // net/http is only watching for a hang-up while a handler runs, in another goroutine.
		return c.socket.Read(p)
	}
	if s := c.stream.Load(); s != nil {
		return s.move(c, c.socket.Read, p)
	}
	c.waitingSince.Store(c.began)
	n, err := c.socket.Read(p)
	if c.waitingSince.Swap(0) == evicted {
		return 0, net.ErrClosed
	}
	if c.idle {
		c.idle, c.began = false, time.Now().UnixNano()
	}
	c.lastRead = n*costOfByte + bytes.Count(p[:n], []byte{'\n'})*costOfLine
	if !c.hold(c.cost + c.lastRead) {
		c.Close()
		return 0, net.ErrClosed
	}
	return n, err
}

// hold makes room in the budget by closing large requests that are still arriving, and that began earlier or are slow. An honest
// request arrives in an instant, so it is the last to go. If there are none, it waits for those that are being decided.
func (c *limitedConn) hold(cost int) bool {
	c.cost = min(cost, maxCost)
	taken := max(0, c.cost-allowance)
	if taken == c.taken {
		return true
	}
	grew := taken > c.taken
	for c.taken = taken; !c.listener.take(c, taken) && grew; {
		if c.listener.closeSlowest(time.Unix(0, max(c.began, time.Now().Add(-patience/2).UnixNano())), 1) {
			continue
		}
		c.waitingSince.Store(c.began)
		time.Sleep(5 * time.Millisecond)
		if c.waitingSince.Swap(0) == evicted || time.Since(time.Unix(0, c.began)) > headerTimeout {
			return false
		}
	}
	return true
}

// answered frees what the request held. The last read still counts, since it may have brought the start of the next request.
func (c *limitedConn) answered() {
	if c.stopStreaming(); c.spoilt {
		c.Close()
	}
	c.idle, c.began = true, time.Now().UnixNano()
	c.hold(c.lastRead)
}

func (c *limitedConn) Write(p []byte) (int, error) {
	if s := c.stream.Load(); s != nil {
		return s.move(c, c.socket.Write, p)
	}
	c.waitingSince.Store(time.Now().UnixNano())
	defer c.waitingSince.Store(0)
	return c.socket.Write(p)
}

func (c *limitedConn) Close() error {
	c.stopStreaming()
	c.listener.mu.Lock()
	c.listener.taken -= c.listener.conns[c]
	delete(c.listener.conns, c)
	c.listener.mu.Unlock()
	return c.socket.Close()
}
