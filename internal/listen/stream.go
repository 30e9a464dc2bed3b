package listen

// An upload, a download or a WebSocket may rightly last for hours. So once the proxy lets a
// request through, the limits in this file replace those that suit a short request.

import (
	"context"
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
	open      context.Context // ends with the stream
	end       context.CancelFunc
	usedToken bool // It is never closed to make room, since its token would be spent in vain.

	mu      sync.Mutex
	waiting int // the reads and writes that are under way
	// countsAsSlowAt is when the listener may take the client for a slow one, in Unix nanoseconds.
	// Each byte that moves puts it off by timePerByte.
	countsAsSlowAt int64
}

type connKey struct{}

// StartStreaming lifts the limits of a short request from r's connection, until the answer has been sent.
func StartStreaming(w http.ResponseWriter, r *http.Request, usedToken bool) {
	// These three fail only on a closed connection.
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Time{})
	_ = control.SetWriteDeadline(time.Time{})
	_ = control.EnableFullDuplex()

	c, limited := r.Context().Value(connKey{}).(*limitedConn)
	if limited {
		c.stopStreaming() // The proxy may have read the body as a stream, before it knew of a token.
		open, end := context.WithCancel(context.Background())
		c.stream.Store(&stream{
			idle:           time.AfterFunc(streamTimeout, func() { c.Close() }),
			open:           open,
			end:            end,
			usedToken:      usedToken,
			countsAsSlowAt: time.Now().Add(patience).UnixNano(),
		})
	}
}

// Pause is for a handler that leaves a stream unread for a while. Until it calls resume,
// the connection counts as a slow one, and so gives way when the listener is full. The context then ends.
func Pause(r *http.Request) (open context.Context, resume func()) {
	c, limited := r.Context().Value(connKey{}).(*limitedConn)
	if !limited {
		return r.Context(), func() {}
	}
	s := c.stream.Load()
	if s == nil { // The connection has been closed already.
		closed, end := context.WithCancel(r.Context())
		end()
		return closed, func() {}
	}
	s.note(c, +1, 0)
	return s.open, func() { s.note(c, -1, 0) }
}

// FinishStreaming deals with a body that the application did not wait for. In full duplex, net/http
// needs that done before the handler returns. The answer goes first, since the client may be waiting for it.
func FinishStreaming(w http.ResponseWriter, r *http.Request) {
	if r.ContentLength == 0 {
		return
	}
	control := http.NewResponseController(w)
	_ = control.Flush()
	_ = control.SetReadDeadline(time.Now().Add(patience))
	err := r.Body.Close() // This reads what is left of the body.
	c, limited := r.Context().Value(connKey{}).(*limitedConn)
	if err != nil && limited {
		c.spoilt = true
	}
}

func (c *limitedConn) stopStreaming() {
	s := c.stream.Swap(nil)
	if s != nil {
		s.idle.Stop()
		s.end()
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
		// A client is never more than patience behind, and cannot save up more than that either.
		from := max(s.countsAsSlowAt, now-int64(patience))
		s.countsAsSlowAt = min(from+int64(moved)*int64(timePerByte), now+int64(patience))
		s.idle.Reset(streamTimeout)
	}
	s.waiting += waiting
	if s.waiting > 0 && !s.usedToken {
		c.waitingSince.Store(s.countsAsSlowAt)
	} else {
		c.waitingSince.Store(0)
	}
}
