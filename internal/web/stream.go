package web

// An upload, a download or a WebSocket may rightly last for hours. So once the proxy lets a
// request through, the limits in this file replace those that suit a short request.

import (
	"net/http"
	"sync"
	"time"
)

const (
	streamTimeout = 10 * time.Minute // with nothing sent either way
	timePerByte   = time.Millisecond // A client that moves less than a kilobyte a second counts as slow.
)

// stream is the state of a connection whose request has gone on to the application.
type stream struct {
	idle      *time.Timer
	usedToken bool // It is never closed to make room, since its token would be spent in vain.

	mu       sync.Mutex
	waiting  int   // reads and writes
	slowFrom int64 // in Unix nanoseconds; each byte puts it off
}

type connKey struct{}

// startStreaming lasts until the answer has been sent.
func startStreaming(w http.ResponseWriter, r *http.Request, usedToken bool) {
	control := http.NewResponseController(w)
	_, _, _ = control.SetReadDeadline(time.Time{}), control.SetWriteDeadline(time.Time{}), control.EnableFullDuplex() // They fail only on a closed connection.
	if c, limited := r.Context().Value(connKey{}).(*limitedConn); limited {
		c.stream.Store(&stream{idle: time.AfterFunc(streamTimeout, func() { c.Close() }), usedToken: usedToken, slowFrom: time.Now().Add(patience).UnixNano()})
	}
}

// finishStreaming deals with a body that the application did not wait for. In full duplex, net/http
// needs that done before the handler returns. The answer goes first, since the client may be waiting for it.
func finishStreaming(w http.ResponseWriter, r *http.Request) {
	if r.ContentLength == 0 {
		return
	}
	control := http.NewResponseController(w)
	_, _ = control.Flush(), control.SetReadDeadline(time.Now().Add(patience))
	if c, limited := r.Context().Value(connKey{}).(*limitedConn); r.Body.Close() != nil && limited {
		c.spoilt = true
	}
}

func (c *limitedConn) stopStreaming() {
	if s := c.stream.Swap(nil); s != nil {
		s.idle.Stop()
	}
}

// move is a read or a write. What a stream reads is handed on and not held, so it takes nothing from the budget.
func (s *stream) move(c *limitedConn, do func([]byte) (int, error), p []byte) (int, error) {
	s.note(c, +1, 0)
	n, err := do(p)
	s.note(c, -1, n)
	return n, err
}

// note tells the listener whether the connection waits for its client. A read and a write can wait at once.
func (s *stream) note(c *limitedConn, waiting, moved int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if moved > 0 {
		now := time.Now().UnixNano()
		s.slowFrom = min(max(s.slowFrom, now-int64(patience))+int64(moved)*int64(timePerByte), now+int64(patience))
		s.idle.Reset(streamTimeout)
	}
	if s.waiting += waiting; s.waiting > 0 && !s.usedToken {
		c.waitingSince.Store(s.slowFrom)
	} else {
		c.waitingSince.Store(0)
	}
}
