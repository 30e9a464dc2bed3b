package proxy

import (
	"bufio"
	"sync"
)

// bufferSize is a quarter of Go's, since each connection that is moving a body holds a buffer for each direction.
const bufferSize = 8 << 10

type bufferPool struct{ pool sync.Pool }

var copyBuffers = &bufferPool{sync.Pool{New: func() any { return new([bufferSize]byte) }}}

func (b *bufferPool) Get() []byte       { return b.pool.Get().(*[bufferSize]byte)[:] }
func (b *bufferPool) Put(buffer []byte) { b.pool.Put((*[bufferSize]byte)(buffer)) }

// These hold a *bufio.Writer and a *bufio.Reader, so that an idle connection to the application needs neither.
var (
	requestBuffers = sync.Pool{New: func() any { return bufio.NewWriter(nil) }}
	answerBuffers  = sync.Pool{New: func() any { return bufio.NewReader(nil) }}
)
