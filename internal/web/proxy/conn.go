package proxy

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"syscall"
	"time"

	"oncegate/internal/listen"
)

var errHeaderTooLarge = errors.New("the answer's header is too large")

// upstreamConn is a connection to the application. One goroutine may write while another reads.
type upstreamConn struct {
	listen.Socket
	bare      syscall.Conn // without TLS
	idleSince time.Time

	// leaveOut is the position, counted from 1, of a byte that is not to be sent. It is 0 if there is none.
	leaveOut    int
	writeFailed bool

	// room is how much more may be read. It is below 0 while there is no limit.
	room int
}

func newUpstreamConn(conn net.Conn) *upstreamConn {
	bare := conn
	secure, isTLS := conn.(*tls.Conn)
	if isTLS {
		bare = secure.NetConn()
	}
	return &upstreamConn{Socket: conn.(listen.Socket), bare: bare.(syscall.Conn)}
}

// isQuiet reports that the application has neither hung up, nor sent anything that would be taken for the next answer.
func (c *upstreamConn) isQuiet() (quiet bool) {
	if c.hasUnreadRecord() {
		return false
	}
	socket, err := c.bare.SyscallConn()
	if err != nil {
		return false
	}
	err = socket.Control(func(fd uintptr) {
		var first [1]byte
		_, _, err := syscall.Recvfrom(int(fd), first[:], syscall.MSG_PEEK) // Go's sockets never block.
		quiet = errors.Is(err, syscall.EAGAIN)
	})
	return quiet && err == nil
}

// hasUnreadRecord finds what TLS has taken from the socket already. Past its deadline, a read gives only that.
func (c *upstreamConn) hasUnreadRecord() bool {
	secure, isTLS := c.Socket.(*tls.Conn)
	if !isTLS {
		return false
	}
	_ = secure.SetReadDeadline(time.Unix(1, 0)) // These two fail only on a closed connection.
	_, err := secure.Read(make([]byte, 1))
	_ = secure.SetReadDeadline(time.Time{})
	return !errors.Is(err, os.ErrDeadlineExceeded)
}

func (c *upstreamConn) Read(p []byte) (int, error) {
	switch {
	case c.room < 0:
		return c.Socket.Read(p)
	case c.room == 0:
		return 0, errHeaderTooLarge
	}
	n, err := c.Socket.Read(p[:min(len(p), c.room)])
	c.room -= n
	return n, err
}

func (c *upstreamConn) Write(p []byte) (int, error) {
	position := c.leaveOut
	c.leaveOut = max(0, position-len(p))
	if position == 0 || position > len(p) {
		return c.write(p)
	}
	n, err := c.write(slices.Concat(p[:position-1], p[position:]))
	return n + 1, err
}

func (c *upstreamConn) write(p []byte) (int, error) {
	n, err := c.Socket.Write(p)
	c.writeFailed = c.writeFailed || err != nil
	return n, err
}

// ReadFrom takes the body through copyBuffers.
func (c *upstreamConn) ReadFrom(body io.Reader) (int64, error) {
	buffer := copyBuffers.Get()
	defer copyBuffers.Put(buffer)
	return io.CopyBuffer(struct{ io.Writer }{c}, body, buffer) // The struct hides this method.
}
