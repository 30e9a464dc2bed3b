package proxy

import (
	"io"
	"sync"
	"time"

	"oncegate/internal/listen"
)

// uploadConn is a connection to the application that suits a request with a large body.
type uploadConn struct {
	listen.Socket
	closed  chan struct{}
	closing sync.Once
}

// Write holds its error back. An application may answer and hang up without reading the
// body, and the transport would report the failed write in place of that answer.
func (c *uploadConn) Write(p []byte) (int, error) {
	n, err := c.Socket.Write(p)
	if err != nil {
		select {
		case <-c.closed: // The transport has read all that there was.
		case <-time.After(dialTimeout):
		}
	}
	return n, err
}

func (c *uploadConn) Close() error {
	c.closing.Do(func() { close(c.closed) })
	return c.Socket.Close()
}

// ReadFrom takes the body through copyBuffers.
func (c *uploadConn) ReadFrom(body io.Reader) (int64, error) {
	buffer := copyBuffers.Get()
	defer copyBuffers.Put(buffer)
	return io.CopyBuffer(struct{ io.Writer }{c}, body, buffer) // The struct hides this method.
}
