package main

// This file ends a turn, which is a use under release_on: always.

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"time"

	"oncegate/internal/decision"
	"oncegate/internal/kept"
	"oncegate/internal/store"
)

// endTurn frees the token once the whole answer has come, since an application may answer before it has done the work.
// A turn whose request the proxy broke off is left to lapse: nothing will say when the application stops.
func (g *gate) endTurn(v decision.Verdict, d decision.Delivery) (s decision.Settlement) {
	release := func() { g.newestPolicy(v.Policy.Name).releaseOrLog(*v.Use, store.Always) }
	if d.Answer == nil {
		s.Released = d.NeverSent || !d.CutOff && !d.ClientLeft
		if s.Released {
			release()
		}
		return s
	}

	s.Released = true
	body := &turnBody{release: release, mayBeBrokenOff: d.BodyStreams, done: make(chan struct{})}
	if hasAnswerID(v.Sender) {
		g.afterAnswer(v, d.Answer, func(answer *kept.Answer, _ bool) {
			if answer != nil { // It is kept first, so that a repeat which gets the next turn finds it.
				g.finish(v, nil, answer)
				body.end(io.EOF)
			}
		})
	}
	s.Cookies = cookiesAfterUse(v, d.Answer.StatusCode)
	if d.Answer.Body == http.NoBody || d.Answer.StatusCode == http.StatusSwitchingProtocols {
		body.end(io.EOF)
		return s
	}

	body.source = d.Answer.Body
	body.tooLate = time.AfterFunc(time.Until(v.EndBy), func() { body.end(io.EOF) })
	d.Answer.Body = body
	s.Done = body.done
	return s
}

// turnBody is an answer's body, whose end is that of a turn. The client gets the last bytes only after the release.
type turnBody struct {
	source         io.ReadCloser
	release        func()
	mayBeBrokenOff bool // An error may be the proxy's own doing, and not the application's.
	tooLate        *time.Timer

	once sync.Once
	done chan struct{}
}

func (b *turnBody) end(cause error) {
	b.once.Do(func() {
		if errors.Is(cause, io.EOF) || !b.mayBeBrokenOff && !errors.Is(cause, decision.ErrGivenUp) {
			b.release()
		}
		close(b.done)
	})
}

func (b *turnBody) Read(p []byte) (int, error) {
	n, err := b.source.Read(p)
	if err != nil {
		b.end(err)
	}
	return n, err
}

// Close reads what a client that has gone would have read, since a hang-up must not end the turn.
func (b *turnBody) Close() error {
	select {
	case <-b.done:
	default:
		go func() { _, _ = io.Copy(io.Discard, b) }() // Read deals with its error.
		<-b.done
	}
	b.tooLate.Stop()
	return b.source.Close()
}
