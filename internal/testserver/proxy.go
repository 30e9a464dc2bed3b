package testserver

import (
	"net"
	"sync/atomic"
	"testing"
)

// Proxy stands between a client and a server, where a test can watch or break the wire.
type Proxy struct {
	Address string
	target  atomic.Pointer[string]
	hook    atomic.Pointer[func(request []byte) Fate]
}

// Fate is what the proxy does with one write of a client.
type Fate int

// The fates. Under LoseReply the server runs the request, and the connection breaks before the reply.
const (
	Deliver Fate = iota
	LoseReply
	Disconnect
)

// StartProxy forwards to target.
func StartProxy(t testing.TB, target string) *Proxy {
	t.Helper()
	p := &Proxy{Address: Address(t)}
	p.Point(target)
	p.OnRequest(func([]byte) Fate { return Deliver })
	listener, err := net.Listen("tcp", p.Address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go p.relay(client, *p.target.Load())
		}
	}()
	return p
}

// Point sends new connections to another server.
func (p *Proxy) Point(target string) { p.target.Store(&target) }

// OnRequest sets the hook that sees each write first. It may block, to hold the write back.
func (p *Proxy) OnRequest(hook func(request []byte) Fate) { p.hook.Store(&hook) }

func (p *Proxy) relay(client net.Conn, target string) {
	defer client.Close()
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	defer server.Close()
	var loseReply atomic.Bool
	go func() {
		defer client.Close()
		copyWhile(client, server, func([]byte) bool { return !loseReply.Load() })
	}()
	copyWhile(server, client, func(request []byte) bool {
		fate := (*p.hook.Load())(request)
		if fate == LoseReply {
			loseReply.Store(true)
		}
		return fate != Disconnect
	})
}

func copyWhile(to, from net.Conn, allow func([]byte) bool) {
	buffer := make([]byte, 256<<10)
	for {
		n, err := from.Read(buffer)
		if err != nil || !allow(buffer[:n]) {
			return
		}
		_, err = to.Write(buffer[:n])
		if err != nil {
			return
		}
	}
}
