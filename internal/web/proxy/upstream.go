package proxy

// This file makes the proxy's connections to the application, and keeps those that are idle.

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/http/httpguts"

	"oncegate/internal/settings"
)

const (
	dialTimeout = 5 * time.Second
	// A request that is sent just as the application closes an idle connection is lost, unless it can be sent again.
	// So the proxy closes first. Of the usual servers, gunicorn waits least: 2 seconds.
	keepIdleFor = time.Second
)

var defaultPorts = map[string]string{"http": "80", "https": "443"}

type upstream struct {
	settings.Upstream
	address  string // with its port
	mostIdle int

	mu       sync.Mutex
	idle     []*upstreamConn // the one that has been idle for longest is first
	isTiming bool            // closeExpired is due to be called
}

// upstreams follows a reload. The connections of an upstream that was replaced end by keepIdleFor.
type upstreams struct{ current atomic.Pointer[upstream] }

func (u *upstreams) get(cfg *settings.Config) *upstream {
	current := u.current.Load()
	if current != nil && current.Upstream == cfg.Proxy.Upstream {
		return current
	}
	to := &upstream{Upstream: cfg.Proxy.Upstream, mostIdle: cfg.MaxConnections}
	host, _ := httpguts.PunycodeHostPort(to.Host) // A name that has no such spelling fails when it is dialled.
	parts := url.URL{Host: cmp.Or(host, to.Host)}
	to.address = net.JoinHostPort(parts.Hostname(), cmp.Or(parts.Port(), defaultPorts[to.Scheme]))
	u.current.Store(to)
	return to
}

func (to *upstream) dial(ctx context.Context) (*upstreamConn, error) {
	var conn net.Conn
	var err error
	dialer := &net.Dialer{Timeout: dialTimeout}
	switch {
	case to.Socket != "":
		conn, err = dialer.DialContext(ctx, "unix", to.Socket)
	case to.Scheme == "https":
		conn, err = (&tls.Dialer{NetDialer: dialer}).DialContext(ctx, "tcp", to.address)
	default:
		conn, err = dialer.DialContext(ctx, "tcp", to.address)
	}
	if err != nil {
		return nil, err
	}
	return newUpstreamConn(conn), nil
}

// takeIdle gives the connection that was used last, or nil if none is fit for a request.
func (to *upstream) takeIdle() *upstreamConn {
	for {
		to.mu.Lock()
		last := len(to.idle) - 1
		if last < 0 {
			to.mu.Unlock()
			return nil
		}
		conn := to.idle[last]
		to.idle = slices.Delete(to.idle, last, last+1)
		to.mu.Unlock()

		if time.Since(conn.idleSince) < keepIdleFor && conn.isQuiet() {
			return conn
		}
		conn.Close()
	}
}

// keep takes a connection whose request and answer have both ended.
func (to *upstream) keep(conn *upstreamConn) {
	to.mu.Lock()
	defer to.mu.Unlock()
	if len(to.idle) >= to.mostIdle {
		go conn.Close() // With TLS that writes, and so could wait.
		return
	}
	conn.idleSince = time.Now()
	to.idle = append(to.idle, conn)
	if !to.isTiming {
		to.isTiming = true
		time.AfterFunc(keepIdleFor, to.closeExpired)
	}
}

func (to *upstream) closeExpired() {
	to.mu.Lock()
	defer to.mu.Unlock()
	expired := 0
	for expired < len(to.idle) && time.Since(to.idle[expired].idleSince) >= keepIdleFor {
		go to.idle[expired].Close()
		expired++
	}
	to.idle = slices.Delete(to.idle, 0, expired)
	to.isTiming = len(to.idle) > 0
	if to.isTiming {
		time.AfterFunc(keepIdleFor-time.Since(to.idle[0].idleSince), to.closeExpired)
	}
}
