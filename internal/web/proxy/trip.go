package proxy

// This file sends one request to the application, and reads the answer. net/http writes and parses both.
//
// It stands in for http.Transport, which sends a GET again when a kept connection breaks, hangs up on an answer when a
// body fails, and cannot be told otherwise. It is also slower, since it moves each request through two more goroutines.

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"os"
	"strings"
	"sync"
	"time"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/listen"
)

const (
	answerTimeout = decision.LongestUse // from the end of the request to the answer's headers
	// lastWriteWait is how long a connection whose answer has ended waits to learn that its request was sent whole.
	lastWriteWait = 50 * time.Millisecond
)

// trip is the http.RoundTripper of one request.
type trip struct {
	to *upstream
	// onlyOnce is set if the request must reach the application at most once.
	onlyOnce bool
	// isAlone is set if it gets a new connection, and leaves it to no other.
	// An application that reloads closes its kept connections, whatever is on its way there.
	isAlone bool
	// isSmall is set if its body is at hand, and so small that sending it need not wait for the application.
	isSmall bool
	// hearsOut says whether the answer is still wanted when the body has broken off.
	hearsOut func() bool

	// hasBegun is set once anything may have been written.
	hasBegun bool
}

func (t *trip) RoundTrip(r *http.Request) (*http.Response, error) {
	ctx := r.Context()
	for ctx.Err() == nil {
		conn, wasKept, err := t.connect(ctx)
		if err != nil {
			return nil, causeOf(ctx, err)
		}
		t.hasBegun = true
		a := &attempt{trip: t, ctx: ctx, conn: conn}
		response, err := a.run(r)
		if err == nil {
			return response, nil
		}
		wasClosedAsIdle := wasKept && !a.gotSomething && !errors.Is(err, os.ErrDeadlineExceeded)
		if !wasClosedAsIdle || t.onlyOnce || r.Body != nil || !client.ChangesNothing(r.Method) {
			return nil, causeOf(ctx, err)
		}
	}
	return nil, context.Cause(ctx)
}

func (t *trip) connect(ctx context.Context) (conn *upstreamConn, wasKept bool, err error) {
	if !t.isAlone {
		conn = t.to.takeIdle()
	}
	if conn != nil {
		return conn, true, nil
	}
	conn, err = t.to.dial(ctx)
	return conn, false, err
}

// causeOf prefers the reason for which the proxy itself has broken the request off.
func causeOf(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// attempt is a trip on one connection.
type attempt struct {
	*trip
	ctx          context.Context // the request's
	conn         *upstreamConn
	answer       *bufio.Reader
	gotSomething bool
	stopWatching func() bool // for the end of ctx
	sent         chan bool   // says whether the whole request has gone out

	mu        sync.Mutex
	hasHeader bool // The answer's has come, so no time limit applies any more.
}

func (a *attempt) run(r *http.Request) (*http.Response, error) {
	a.stopWatching = context.AfterFunc(a.ctx, func() { a.conn.Close() })
	a.sent = make(chan bool, 1)
	if a.isSmall {
		a.send(r)
	} else {
		go a.send(r) // The application may answer before it has read the body.
	}

	a.answer = answerBuffers.Get().(*bufio.Reader)
	a.answer.Reset(a.conn)
	response, err := a.readHeader(r)
	if err != nil {
		a.hangUp()
		return nil, err
	}
	a.mu.Lock()
	a.hasHeader = true
	_ = a.conn.SetReadDeadline(time.Time{}) // It fails only on a closed connection.
	a.mu.Unlock()

	isSwitch := response.StatusCode == http.StatusSwitchingProtocols
	switch {
	case isSwitch && isWebSocket(r.Header):
		response.Body = tunnel{Reader: a.answer, Socket: a.conn}
	case response.Body == http.NoBody:
		a.end(response.Close || isSwitch)
	default:
		response.Body = &answerBody{attempt: a, source: response.Body, isLast: response.Close}
	}
	return response, nil
}

// send reports no error. An application may answer and hang up without
// reading the body, so only the reading of the answer can tell how it went.
func (a *attempt) send(r *http.Request) {
	err := a.write(r)
	switch {
	case err == nil:
		a.awaitHeader(answerTimeout)
	case a.conn.writeFailed:
		a.awaitHeader(dialTimeout)
	case a.hearsOut():
		_ = a.conn.CloseWrite() // This shows the application that the body has broken off.
		a.awaitHeader(answerTimeout)
	default:
		a.conn.Close()
	}
	a.sent <- err == nil
}

func (a *attempt) write(r *http.Request) error {
	if strings.HasPrefix(r.URL.Opaque, "//") {
		// net/url would take what follows the two slashes for a host. So they get a third
		// character in front, which the connection takes out of the request's first line again.
		r = r.Clone(r.Context())
		r.URL.Opaque = "!" + r.URL.Opaque
		a.conn.leaveOut = len(r.Method + " !")
	}
	buffer := requestBuffers.Get().(*bufio.Writer)
	buffer.Reset(a.conn)
	defer requestBuffers.Put(buffer)
	defer buffer.Reset(nil)

	var to io.Writer = buffer
	if a.isSmall {
		to = struct{ *bufio.Writer }{buffer} // A bare bufio.Writer would be flushed between the header and the body.
	}
	err := r.Write(to)
	if err != nil {
		return err
	}
	return buffer.Flush()
}

func (a *attempt) awaitHeader(longest time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.hasHeader {
		_ = a.conn.SetReadDeadline(time.Now().Add(longest)) // It fails only on a closed connection.
	}
}

// readHeader gives interim answers such as 103 to ReverseProxy, which asks for them by a trace.
func (a *attempt) readHeader(r *http.Request) (*http.Response, error) {
	for {
		a.conn.room = listen.MaxHeaderBytes
		_, err := a.answer.Peek(1)
		if err != nil {
			return nil, err
		}
		a.gotSomething = true
		response, err := http.ReadResponse(a.answer, r)
		if err != nil {
			return nil, err
		}
		a.conn.room = -1

		status := response.StatusCode
		if status < http.StatusContinue {
			return nil, errNoStatus
		}
		if status >= http.StatusOK || status == http.StatusSwitchingProtocols {
			return response, nil
		}
		err = httptrace.ContextClientTrace(r.Context()).Got1xxResponse(status, textproto.MIMEHeader(response.Header))
		if err != nil {
			return nil, err
		}
	}
}

var errNoStatus = errors.New("the answer's status is below 100")

// end is for an answer that has been read whole. isLast is set if the application wants no further request.
func (a *attempt) end(isLast bool) {
	isFit := !isLast && !a.isAlone && a.answer.Buffered() == 0 && a.wasSentWhole()
	a.answer.Reset(nil)
	answerBuffers.Put(a.answer)
	if a.stopWatching() && isFit {
		a.to.keep(a.conn)
	} else {
		a.conn.Close()
	}
}

func (a *attempt) wasSentWhole() bool {
	if len(a.sent) > 0 {
		return <-a.sent
	}
	select {
	case isWhole := <-a.sent:
		return isWhole
	case <-time.After(lastWriteWait):
		return false
	}
}

// hangUp leaves the answer's buffer to the collector, since another goroutine may still be reading from it.
func (a *attempt) hangUp() {
	a.stopWatching()
	a.conn.Close()
}

// answerBody ends its attempt when it has been read, or closed.
type answerBody struct {
	attempt *attempt
	source  io.Reader // To close it would read the rest.
	isLast  bool
	ended   sync.Once
	err     error // that the source has ended with
}

func (b *answerBody) Read(p []byte) (n int, err error) {
	if b.err != nil {
		return 0, b.err
	}
	n, b.err = b.source.Read(p)
	if errors.Is(b.err, io.EOF) {
		b.ended.Do(func() { b.attempt.end(b.isLast) })
	} else if b.err != nil {
		b.err = causeOf(b.attempt.ctx, b.err) // A turn that the proxy has given up must not be released.
	}
	return n, b.err
}

func (b *answerBody) Close() error {
	b.ended.Do(b.attempt.hangUp)
	return nil
}

// tunnel is a WebSocket, whose first bytes may have come with the answer's header.
type tunnel struct {
	io.Reader
	listen.Socket
}

func (t tunnel) Read(p []byte) (int, error) { return t.Reader.Read(p) }
