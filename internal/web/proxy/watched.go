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

	read      bytes.Buffer // and not yet handed on
	unsettled int          // of the last bytes in read
	err       error        // comes after the settled bytes

	refusal atomic.Pointer[error] // the handler reads it while the transport may still be in Read
}

func (b *watchedBody) Read(p []byte) (int, error) {
	for b.read.Len() <= b.unsettled && b.err == nil && len(p) > 0 {
		b.readMore(p)
	}
	settled := b.read.Len() - b.unsettled
	if settled <= 0 {
		return 0, b.err
	}
	return b.read.Read(p[:min(len(p), settled)])
}

func (b *watchedBody) readMore(scratch []byte) {
	n, err := b.ReadCloser.Read(scratch)
	unsettled, refusal := b.watch.Add(scratch[:n], errors.Is(err, io.EOF))
	if refusal != nil {
		b.refusal.Store(new(refusal))
		b.read.Reset()
		b.err = refusal
		return
	}
	b.read.Write(scratch[:n])
	b.unsettled = unsettled
	b.err = err
}

// cutOffFor is nil unless the body was cut off. It may be called on a nil body.
func (b *watchedBody) cutOffFor() error {
	if b == nil || b.refusal.Load() == nil {
		return nil
	}
	return *b.refusal.Load()
}
