// Package listen runs the HTTP servers, and bounds the time and the memory that their clients can take.
package listen

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/valyala/fasthttp"
)

const (
	headerTimeout = 5 * time.Second
	readTimeout   = 10 * time.Second
)

// MaxHeaderBytes is the most that the headers of a request or of an answer can take.
const MaxHeaderBytes = 128 << 10

// Server describes one HTTP server.
type Server struct {
	Name           string // of its setting
	At             string // that setting's value, which is host:port or unix:PATH
	Handler        http.Handler
	MaxConnections int
	// SeesHangUps is set if the handler must learn when its client hangs up. Only net/http then serves it.
	SeesHangUps bool
	// HasLongAnswer may be nil. It reports a request that net/http must serve, since fasthttp holds each answer whole.
	HasLongAnswer func(*http.Request) bool
}

// Listener is a Server that has its socket.
type Listener struct {
	*limitedListener
	Address     string // with its real port
	isSystemd   bool   // systemd made the socket, and keeps it open for the next process
	server      *http.Server
	plainServer *fasthttp.Server
	accepting   chan struct{} // is nil until it serves, and closed when it accepts no more
}

// Counter counts the connections that a server has open, and those that wait because it is full.
type Counter = func() (open, waiting int)

// Listeners is HTTP servers with timeouts and limits, which stop together without dropping a request.
type Listeners struct {
	Failed chan error // gets the error of a server that has stopped by itself

	all         []*Listener
	inherited   []inherited   // the sockets that no server has taken yet
	slowest     time.Duration // that a handler can take
	longest     time.Duration // that a request can last
	idleTimeout time.Duration
}

// NewListeners makes room in its timeouts for handlers that take up to slowest.
func NewListeners(slowest, idleTimeout time.Duration) *Listeners {
	return &Listeners{
		Failed:      make(chan error, 1),
		slowest:     slowest,
		longest:     headerTimeout + readTimeout + slowest,
		idleTimeout: idleTimeout,
	}
}

// Open gets a server its socket. Nothing is accepted until Serve.
func (l *Listeners) Open(s Server) (*Listener, error) {
	socket, isSystemd, err := l.socketFor(s.At)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", s.Name, err)
	}
	opened := &Listener{
		limitedListener: limit(socket, s, l.idleTimeout),
		Address:         socket.Addr().String(),
		isSystemd:       isSystemd,
	}
	opened.server = &http.Server{
		Handler:   http.HandlerFunc(opened.serveHTTP),
		ConnState: noteState,
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, conn)
		},
		ReadHeaderTimeout: headerTimeout,
		ReadTimeout:       readTimeout,
		WriteTimeout:      l.longest,
		IdleTimeout:       l.idleTimeout,
		MaxHeaderBytes:    MaxHeaderBytes,
		ErrorLog:          slog.NewLogLogger(slog.Default().Handler(), slog.LevelWarn),
	}
	opened.plainServer = opened.newPlainServer()
	l.all = append(l.all, opened)
	return opened, nil
}

// Serve starts every server that has been opened.
func (l *Listeners) Serve() {
	l.closeUnused()
	for _, opened := range l.all {
		opened.removesFileAtClose(!opened.isSystemd)
		opened.accepting = make(chan struct{})
		go func() {
			defer close(opened.accepting)
			var source net.Listener = plainFirst{opened}
			if opened.SeesHangUps {
				source = opened.limitedListener
			}
			err := opened.server.Serve(failureOf{source})
			if opened.closed.Load() {
				return
			}
			select {
			case l.Failed <- err:
			default:
			}
		}()
	}
}

// failureOf keeps net/http from closing a listener that has failed, so that a failure can be told from a stop.
type failureOf struct{ net.Listener }

func (failureOf) Close() error { return nil }

func (l *Listener) serveHTTP(w http.ResponseWriter, r *http.Request) {
	if !l.SeesHangUps { // An operator's revocation must not stop halfway because its client has given up.
		r = r.WithContext(context.WithoutCancel(r.Context()))
	}
	if !l.serve(r.Context().Value(connKey{}).(*limitedConn), w, r) {
		panic(http.ErrAbortHandler)
	}
}

// serve is for the requests of both servers. It reports false if the connection must be closed with no answer.
func (l *Listener) serve(c *limitedConn, w http.ResponseWriter, r *http.Request) bool {
	c.idle.Store(false) // A request that came behind the last one has needed no read.
	if c.mayHaveQueued && hasHungUp(c.bare) {
		return false // Its client gave up while it waited for a place, so it must spend no token.
	}
	c.mayHaveQueued = false

	// Busy connections take turns with those that wait, or move to the process that has taken over.
	if l.crowded.Load() || l.closed.Load() {
		w.Header().Set("Connection", "close")
	}
	l.Handler.ServeHTTP(w, r)
	return true
}

func noteState(conn net.Conn, state http.ConnState) {
	c := conn.(*limitedConn)
	s := c.stream.Load()
	switch {
	case state == http.StateIdle:
		c.answered()
	case state == http.StateHijacked && s != nil:
		s.upgraded.Store(true)
	}
}
