package proxy

import (
	"bytes"
	"errors"
	"io"
	"sync/atomic"

	"oncegate/internal/locate"
)

// watchedBody streams a body that was not held whole, and breaks off before a second token would leave the proxy.
type watchedBody struct {
	io.ReadCloser
	watch *locate.Watch

	back      bytes.Buffer // what has been read, and not handed on yet
	unsettled int          // of the last bytes in back
	err       error        // comes after the settled bytes

	refusal atomic.Pointer[error] // the handler reads it while the trip may still be in Read
}

func (b *watchedBody) Read(p []byte) (n int, err error) {
	for n == 0 && len(p) > 0 {
		settled := b.back.Len() - b.unsettled
		switch {
		case settled > 0:
			return b.back.Read(p[:min(len(p), settled)])
		case b.err != nil:
			return 0, b.err
		}
		n = b.readMore(p)
	}
	return n, nil
}

// readMore fills p with the next bytes that are settled, so that only the unsettled ones need memory of their own.
func (b *watchedBody) readMore(p []byte) (settled int) {
	front := 0
	if b.back.Len() < len(p)/2 {
		front = copy(p, b.back.Next(len(p)))
	}
	n, err := b.ReadCloser.Read(p[front:])
	unsettled, refusal := b.watch.Add(p[front:front+n], errors.Is(err, io.EOF))
	if refusal != nil {
		b.refusal.Store(new(refusal))
		b.back.Reset()
		b.err = refusal
		return 0
	}

	if b.back.Len() == 0 {
		settled = front + n - unsettled
	}
	b.back.Write(p[settled : front+n])
	b.unsettled = unsettled
	b.err = err
	return settled
}

// cutOffFor is nil unless the body was cut off. It may be called on a nil body.
func (b *watchedBody) cutOffFor() error {
	if b == nil || b.refusal.Load() == nil {
		return nil
	}
	return *b.refusal.Load()
}
