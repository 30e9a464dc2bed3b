package listen

// This file serves plain requests with fasthttp, which takes far less time for each than net/http does.
// A plain request is one like a gateway's question: it arrives whole and alone, and it has no body.
//
// The handler is the same under both, and net/http judges all that is not plain. At the first such request it
// takes the connection over, and reads that request from its first byte. So nothing is refused by fasthttp's rules.

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"net"
	"runtime/debug"
	"time"

	"github.com/valyala/fasthttp"
)

const (
	// maxPlainRequest is the size of each connection's buffer. It leaves room for a browser's cookies.
	maxPlainRequest = 8 << 10
	maxPlainLines   = 64
	// Each of fasthttp's buffers stays as large as it has ever been, and no budget counts
	// them. So a connection lets them all go once its requests have added up to renewAfter.
	renewAfter = 4 << 10
)

var endOfHeader = []byte("\r\n\r\n")

func (l *Listener) newPlainServer() *fasthttp.Server {
	return &fasthttp.Server{
		Handler:               l.servePlain,
		Concurrency:           2 * (l.MaxConnections + 1), // The listener's own limit comes first.
		ReadBufferSize:        maxPlainRequest,
		WriteBufferSize:       2 << 10,
		WriteTimeout:          l.server.WriteTimeout,
		MaxRequestBodySize:    1, // Otherwise it would make room for a body before it found that none comes.
		LazyRequestTime:       true,
		NoDefaultServerHeader: true,
		NoDefaultContentType:  true,

		DisablePreParseMultipartForm: true,
		SecureErrorLogMessage:        true,
	}
}

// plainFirst gives each new connection to fasthttp.
// net/http gets only the errors, and waits out the temporary ones.
type plainFirst struct{ *Listener }

func (l plainFirst) Accept() (net.Conn, error) {
	for {
		conn, err := l.limitedListener.Accept()
		if err != nil {
			return nil, err
		}
		go l.serveWhilePlain(conn.(*limitedConn))
	}
}

func (l *Listener) serveWhilePlain(c *limitedConn) {
	conn := &plainConn{limitedConn: c, peer: c.RemoteAddr().String(), idleTimeout: l.server.IdleTimeout}
	_ = l.plainServer.ServeConn(conn) // It fails if the client has gone, or if the request is for net/http.
	if conn.state != undecided {
		c.Close()
		return
	}
	c.unread = conn.text
	_ = l.server.Serve(&oneConn{conn: c, address: l.Addr()}) // It returns as soon as it has taken the connection.
}

func (l *Listener) servePlain(ctx *fasthttp.RequestCtx) {
	c := ctx.Conn().(*plainConn)
	c.buffers = ctx
	defer func() {
		cause := recover()
		if cause != nil {
			c.state = dropped
			slog.Error("a request ended in a panic", "cause", cause, "stack", string(debug.Stack()))
		}
	}()

	r := &c.request.Request
	if !c.request.read(&ctx.Request.Header, c.text, c.peer) || l.HasLongAnswer != nil && l.HasLongAnswer(r) {
		return
	}
	w := &c.answer
	w.begin(&ctx.Response)
	if !l.serve(c.limitedConn, w, r) {
		c.state = dropped
		return
	}
	w.end()
	c.state = handled
}

// plainState says what has become of the request that fasthttp was given last.
type plainState int

const (
	awaited   plainState = iota // It has not arrived.
	undecided                   // The handler has not seen it. If fasthttp stops now, net/http gets it.
	handled                     // Its answer may be written.
	dropped                     // It gets no answer.
)

// plainConn gives fasthttp one header at a time, and lets it write nothing but the handler's answers.
type plainConn struct {
	*limitedConn
	peer        string
	idleTimeout time.Duration
	state       plainState
	text        []byte // a copy of the last read
	request     plainRequest
	answer      plainAnswer

	buffers      *fasthttp.RequestCtx
	sinceRenewal int // the bytes that have gone through them
}

var errNotPlain = errors.New("the request is not for fasthttp")

// Read sets its own deadline. A request is one read, so fasthttp's second deadline for the rest would be wasted.
func (c *plainConn) Read(p []byte) (int, error) {
	longest := headerTimeout
	switch c.state {
	case handled:
		c.answered()
		c.renewIfDue()
		c.state = awaited
		longest = c.idleTimeout
	case undecided, dropped:
		return 0, errNotPlain
	}
	_ = c.SetReadDeadline(time.Now().Add(longest)) // It fails only on a closed connection.
	n, err := c.limitedConn.Read(p)
	if n == 0 {
		return 0, err
	}
	c.state = undecided
	c.text = append(c.text[:0], p[:n]...)
	_, rest, isWhole := bytes.Cut(c.text, endOfHeader)
	if !isWhole || len(rest) > 0 || bytes.Count(c.text, []byte("\n")) > maxPlainLines {
		return 0, io.EOF
	}
	return n, nil
}

// renewIfDue is called between two requests.
func (c *plainConn) renewIfDue() {
	c.sinceRenewal += len(c.text)
	if c.sinceRenewal < renewAfter {
		return
	}
	c.sinceRenewal = 0
	c.text = nil
	c.request = plainRequest{}
	c.answer = plainAnswer{}
	c.buffers.Request = fasthttp.Request{}
	c.buffers.Response = fasthttp.Response{}
}

func (c *plainConn) Write(p []byte) (int, error) {
	if c.state != handled {
		return 0, errNotPlain
	}
	return c.limitedConn.Write(p)
}

// Close is left to serveWhilePlain, which knows whether net/http needs the connection.
func (c *plainConn) Close() error { return nil }

// oneConn is a listener with one connection, since net/http has no other way to be given one.
type oneConn struct {
	conn    net.Conn
	address net.Addr
}

func (l *oneConn) Accept() (net.Conn, error) {
	conn := l.conn
	if conn == nil {
		return nil, net.ErrClosed
	}
	l.conn = nil
	return conn, nil
}

func (l *oneConn) Addr() net.Addr { return l.address }
func (l *oneConn) Close() error   { return nil }
