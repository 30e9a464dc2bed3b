package listen

import (
	"bytes"
	"net"
	"sync/atomic"
	"syscall"
	"time"
)

// This file counts what each connection holds, and notes when it waits for its client. giveway.go acts on that.

const evicted = -1

// Socket is a TCP or Unix connection. net/http half-closes one so that its last answer arrives.
type Socket interface {
	net.Conn
	CloseWrite() error
}

type limitedConn struct {
	Socket
	listener *limitedListener
	// bare is the connection as the system made it.
	bare syscall.Conn
	// waitingSince is in Unix nanoseconds while the connection waits for its client. Otherwise it is 0, or evicted.
	waitingSince atomic.Int64
	stream       atomic.Pointer[stream]
	idle         atomic.Bool // it has been answered, and no further request has begun

	// Only the connection's own goroutine uses these.
	began                 int64 // when the wait for this request began, or else its first byte came
	mayHaveQueued         bool  // its first request may have lain unread while the listener was full
	spoilt                bool  // the rest of a body may yet arrive, and must not be taken for a request
	cost, lastRead, taken int
	unread                []byte // what fasthttp has read and left to net/http, which has been counted already
}

func (c *limitedConn) Read(p []byte) (int, error) {
	if len(c.unread) > 0 {
		n := copy(p, c.unread)
		c.unread = c.unread[n:]
		return n, nil
	}
	if len(p) == 1 { // net/http is only watching for a hang-up while a handler runs, in another goroutine.
		return c.Socket.Read(p)
	}
	s := c.stream.Load()
	if s != nil {
		return s.move(c, c.Socket.Read, p)
	}
	c.waitingSince.Store(c.began)
	n, err := c.Socket.Read(p)
	if c.waitingSince.Swap(0) == evicted {
		return 0, net.ErrClosed
	}
	if c.idle.Swap(false) {
		c.began = time.Now().UnixNano()
	}
	c.lastRead = n*costOfByte + bytes.Count(p[:n], []byte{'\n'})*costOfLine
	if !c.hold(c.cost + c.lastRead) {
		c.Close()
		return 0, net.ErrClosed
	}
	return n, err
}

// hold makes room in the budget by closing large requests that are still arriving, and that began
// earlier or are slow. An honest request arrives in an instant, so it is the last to go. If there
// are none, it closes long streams, or else waits for the requests that are being answered.
func (c *limitedConn) hold(cost int) bool {
	c.cost = min(cost, maxCost)
	taken := max(0, c.cost-allowance)
	if taken == c.taken {
		return true
	}
	grew := taken > c.taken
	c.taken = taken
	for !c.listener.take(c, taken) && grew {
		spareAfter := max(c.began, time.Now().Add(-patience/2).UnixNano())
		if c.listener.freeBudget(spareAfter) {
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

// answered frees what the request held.
// The last read still counts, since it may have brought the start of the next request.
func (c *limitedConn) answered() {
	c.stopStreaming()
	if c.spoilt {
		c.Close()
	}
	c.idle.Store(true)
	c.began = time.Now().UnixNano()
	c.hold(c.lastRead)
}

func (c *limitedConn) Write(p []byte) (int, error) {
	s := c.stream.Load()
	if s != nil {
		return s.move(c, c.Socket.Write, p)
	}
	c.waitingSince.Store(time.Now().UnixNano())
	defer c.waitingSince.Store(0)
	return c.Socket.Write(p)
}

// Close leaves the place to a handler that outlasts its client, since net/http calls it as soon as a write fails.
func (c *limitedConn) Close() error {
	s := c.stream.Load()
	if s == nil || !s.handler.CompareAndSwap(outlasting, outlastingClosed) && s.handler.Load() != outlastingClosed {
		c.vacate()
	}
	return c.Socket.Close()
}

// vacate gives up the connection's place, and ends its stream.
func (c *limitedConn) vacate() {
	c.listener.remove(c)
	c.stopStreaming()
}

// closeIfStillWaiting leaves a connection open if its client has moved since it was chosen.
func (c *limitedConn) closeIfStillWaiting(since int64) {
	if c.waitingSince.CompareAndSwap(since, evicted) {
		c.vacate()
		c.Close()
	}
}
