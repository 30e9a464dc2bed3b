package web

import (
	"io"
	"sync"
)

// bufferSize is a quarter of Go's, since each connection that is moving a body holds a buffer for each direction.
const bufferSize = 8 << 10

type bufferPool struct{ pool sync.Pool }

var copyBuffers = &bufferPool{sync.Pool{New: func() any { return new([bufferSize]byte) }}}

func (b *bufferPool) Get() []byte       { return b.pool.Get().(*[bufferSize]byte)[:] }
func (b *bufferPool) Put(buffer []byte) { b.pool.Put((*[bufferSize]byte)(buffer)) }

// uploadConn is a connection to the application that takes a request's body through copyBuffers.
type uploadConn struct{ socket }

func (c uploadConn) ReadFrom(body io.Reader) (int64, error) {
	buffer := copyBuffers.Get()
	defer copyBuffers.Put(buffer)
	return io.CopyBuffer(struct{ io.Writer }{c.socket}, body, buffer) // The struct hides the socket's own ReadFrom.
}
