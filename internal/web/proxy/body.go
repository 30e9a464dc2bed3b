package proxy

// This file reads the body of a guarded request before the decision, and hands it on byte for byte.
// So a slow client holds no token, and an upload that breaks spends none.

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"oncegate/internal/fields"
	"oncegate/internal/listen"
	"oncegate/internal/result"
	"oncegate/internal/settings"
)

const (
	// freeBytes of each body take nothing from the budget, so that an ordinary form never waits for room.
	freeBytes = 8 << 10
	// firstPart is what a body of unknown length takes at first. Most end there, and so need no room for max_body.
	firstPart = 64 << 10
	// A body that must be held whole waits this long for room. Any other streams once slow senders have had time to go.
	longWait  = 30 * time.Second
	shortWait = 3 * leeway
)

var (
	errBrokeOff = result.Refusal{
		Result: result.Malformed,
		Detail: "The body broke off before its end.",
	}
	errNoRoom = result.Refusal{
		Result: result.StoreUnavailable,
		Detail: "Too many large requests are arriving at once, and there was no room for this one. Try again shortly.",
	}
)

// body is that of one request.
type body struct {
	w       http.ResponseWriter
	r       *http.Request
	budgets *sync.Map // a *budget for each budgetKey

	wasRead  bool
	streams  bool        // listen.StartStreaming has been called
	brokeOff atomic.Bool // the client stopped sending while the body went to the application
	held     []byte
	isWhole  bool   // held is all of it
	giveBack func() // nil unless held has a share of a budget
}

// read is the decision's ReadBody.
func (b *body) read(p *settings.Policy) (held []byte, more bool, err error) {
	size := int(b.r.ContentLength)
	switch {
	case b.r.ContentLength > int64(p.MaxBody):
		return nil, true, nil
	case size < 0 && !p.NeedsWholeBody() && !fields.Declared(b.r.Header):
		return nil, true, nil // It may be a stream, whose sender waits for the application's answer.
	case size < 0:
		size = p.MaxBody + 1 // The extra byte shows that it goes on.
	}

	b.wasRead = true
	b.startStreaming()
	b.held = make([]byte, 0, min(size, freeBytes))
	err = b.fill(func(int) {})
	if err == nil && !b.isWhole && b.r.ContentLength < 0 && p.MaxBody > settings.SmallBody {
		err = b.readWithinBudget(p, firstPart)
	}
	if err == nil && !b.isWhole && size > freeBytes {
		err = b.readWithinBudget(p, size)
	}
	return b.held, !b.isWhole || len(b.held) > p.MaxBody, err
}

func (b *body) startStreaming() {
	b.streams = true
	listen.StartStreaming(b.w, b.r, false)
}

// pause is the decision's Pause. A request that waits gives way when the listener is full, as a slow one does.
func (b *body) pause() (clientWaits context.Context, resume func()) {
	b.startStreaming()
	open, resumeStream := listen.Pause(b.r)
	clientWaits, cancel := context.WithCancel(b.r.Context())
	stop := context.AfterFunc(open, cancel)
	return clientWaits, func() {
		stop()
		cancel()
		resumeStream()
	}
}

func (b *body) readWithinBudget(p *settings.Policy, size int) error {
	room, limit := b.budgetFor(p, size)
	asked := time.Now()
	share, gaveWay := b.takeRoom(room, limit, p, size)
	if share != nil {
		b.letGo() // The new share covers the first part too.
		b.giveBack = sync.OnceFunc(func() { room.giveBack(share) })
	}
	switch {
	case share == nil && (p.NeedsWholeBody() || gaveWay):
		return errNoRoom
	case time.Since(asked) > lookEvery && listen.HasHungUp(b.r): // Its whole body may be there, and must spend nothing.
		if share != nil {
			room.arrived(share)
		}
		return errBrokeOff
	case share == nil:
		return nil
	}

	b.held = append(make([]byte, 0, size), b.held...)
	err := b.fill(share.moved)
	if room.arrived(share) {
		return errNoRoom
	}
	return err
}

type budgetKey struct {
	policy  string
	isLarge bool
}

func (b *body) budgetFor(p *settings.Policy, size int) (room *budget, limit int) {
	key := budgetKey{policy: p.Name, isLarge: size > settings.SmallBody && p.MaxBody > settings.SmallBody}
	known, _ := b.budgets.LoadOrStore(key, &budget{})
	small, large := p.BodyBudgets()
	if key.isLarge {
		return known.(*budget), large
	}
	return known.(*budget), small
}

// takeRoom gives no share if there was no room in time, or if the request has had to give way on a full listener.
func (b *body) takeRoom(room *budget, limit int, p *settings.Policy, size int) (taken *share, gaveWay bool) {
	if p.OnTrial { // It must neither hold a request back, nor drop another.
		return room.takeIfFree(size, limit), false
	}
	wait := shortWait
	if p.NeedsWholeBody() {
		wait = longWait
	}
	open, resume := listen.Pause(b.r)
	ctx, cancel := context.WithTimeout(open, wait)
	defer cancel()

	control := http.NewResponseController(b.w)
	taken = room.take(ctx, size, limit, func() {
		_ = control.SetReadDeadline(time.Now()) // It fails only on a closed connection.
	})
	resume()
	return taken, open.Err() != nil
}

// fill reads until held is full, or the body ends.
func (b *body) fill(moved func(bytes int)) error {
	for len(b.held) < cap(b.held) && !b.isWhole {
		n, err := b.r.Body.Read(b.held[len(b.held):cap(b.held)])
		b.held = b.held[:len(b.held)+n]
		b.isWhole = errors.Is(err, io.EOF) || int64(len(b.held)) == b.r.ContentLength
		if err != nil && !b.isWhole {
			return errBrokeOff
		}
		moved(n)
	}
	return nil
}

// readyForUpgrade reads the small body that a few clients send with a WebSocket's handshake.
// The connection cannot be handed to the WebSocket while the trip may still be reading a body from it.
func (b *body) readyForUpgrade() {
	if b.wasRead || b.r.ContentLength <= 0 || b.r.ContentLength > freeBytes || !isWebSocket(b.r.Header) {
		return
	}
	b.wasRead = true
	b.held = make([]byte, 0, b.r.ContentLength)
	_ = b.fill(func(int) {}) // A body that has broken off fails again on its way to the application.
}

// handOn returns the request with its body from the first byte. What is held is let go as soon as it has been sent.
func (b *body) handOn() *http.Request {
	if b.r.ContentLength == 0 {
		return b.r
	}
	r := b.r.WithContext(b.r.Context()) // net/http needs its own request left as it is.
	r.Body = faultsOf{b.r.Body, &b.brokeOff}
	if !b.wasRead {
		return r
	}
	parts := []io.Reader{bytes.NewReader(b.held), step(b.letGo)}
	if b.isWhole {
		// WSGI applications take a chunked body for an empty one.
		r.ContentLength = int64(len(b.held))
		r.TransferEncoding = nil
	} else {
		parts = append(parts, r.Body)
	}
	b.held = nil
	r.Body = io.NopCloser(io.MultiReader(parts...))
	r.Header.Del("Expect") // The client has been told to go on already.
	return r
}

// goesOn reports a body that has not been read to its end before the decision.
func (b *body) goesOn() bool { return b.r.ContentLength != 0 && !b.isWhole }

func (b *body) letGo() {
	if b.giveBack != nil {
		b.giveBack()
	}
}

// refuse writes an answer of the proxy's own, without waiting for the rest of the body.
func (b *body) refuse(outcome result.Result, write func()) {
	b.held = nil
	b.letGo()
	if b.goesOn() && (b.streams || outcome == result.TooLarge) {
		b.w.Header().Set("Connection", "close") // Otherwise net/http reads on before it answers.
	}
	write()
	if b.streams && !b.isWhole {
		listen.FinishStreaming(b.w, b.r)
	}
}

// faultsOf is a body that notes when it breaks off.
type faultsOf struct {
	io.ReadCloser
	brokeOff *atomic.Bool
}

func (r faultsOf) Read(p []byte) (int, error) {
	n, err := r.ReadCloser.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		r.brokeOff.Store(true)
	}
	return n, err
}

// step is a reader with nothing in it, which does something when it is reached.
type step func()

func (do step) Read([]byte) (int, error) {
	do()
	return 0, io.EOF
}
