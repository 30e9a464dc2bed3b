package proxy

// This file is the proxy's connections to the application.

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"oncegate/internal/decision"
	"oncegate/internal/listen"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
)

const (
	dialTimeout   = 5 * time.Second
	answerTimeout = decision.LongestUse // from the end of the request to the answer's headers
	// A request that is sent just as the application closes an idle connection is lost, and its token stays spent.
	// So the proxy closes first. Of the usual servers, gunicorn waits least: 2 seconds.
	keepIdleFor = time.Second
)

type upstream struct {
	settings.Upstream
	transport *http.Transport
}

// upstreams follows a reload. The connections of an upstream that was replaced end by keepIdleFor.
type upstreams struct{ current atomic.Pointer[upstream] }

func (u *upstreams) get(cfg *settings.Config) *upstream {
	current := u.current.Load()
	if current != nil && current.Upstream == cfg.Proxy.Upstream {
		return current
	}
	to := &upstream{Upstream: cfg.Proxy.Upstream}
	dialer := &net.Dialer{Timeout: dialTimeout}
	to.transport = &http.Transport{
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			if to.Socket != "" {
				network, address = "unix", to.Socket
			}
			conn, err := dialer.DialContext(ctx, network, address)
			socket, isSocket := conn.(listen.Socket)
			if isSocket {
				conn = &uploadConn{Socket: socket, closed: make(chan struct{})}
			}
			return conn, err
		},
		Proxy:                  refuseSecondTry,
		DisableCompression:     true,
		MaxIdleConnsPerHost:    cfg.MaxConnections,
		IdleConnTimeout:        keepIdleFor,
		TLSHandshakeTimeout:    dialTimeout,
		ResponseHeaderTimeout:  answerTimeout,
		MaxResponseHeaderBytes: listen.MaxHeaderBytes,
	}
	u.current.Store(to)
	return to
}

// address points a request at the application. Its Host stays, and net/url does not respell its URI.
func (to *upstream) address(r *http.Request, uri string) {
	r.URL.Scheme = to.Scheme
	r.URL.Host = cmp.Or(to.Host, "localhost")
	r.URL.User = nil
	path, query, _ := strings.Cut(uri, "?")
	r.URL.RawQuery = query
	if strings.HasPrefix(path, "//") { // In Opaque, net/url would take what follows the slashes for a host.
		r.URL.Path = signing.Unescape(path)
		r.URL.RawPath = path
	} else {
		r.URL.Opaque = path
	}
}

// sendOnce is in the context of a request that must reach the application at most once.
type sendOnce struct{ began atomic.Bool }

type sendOnceKey struct{}

func onlyOnce(ctx context.Context) (context.Context, *sendOnce) {
	once := &sendOnce{}
	// Nothing is written before GotConn, and anything may be after it.
	trace := &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { once.began.Store(true) }}
	return httptrace.WithClientTrace(context.WithValue(ctx, sendOnceKey{}, once), trace), once
}

var errSecondTry = errors.New("the connection broke, and a request that used a token is not sent again")

// refuseSecondTry is the transport's Proxy, since that is the one hook which runs before each try and can stop it.
// Without it, the transport sends a GET again when a kept connection breaks.
func refuseSecondTry(r *http.Request) (*url.URL, error) {
	once, guarded := r.Context().Value(sendOnceKey{}).(*sendOnce)
	if guarded && once.began.Load() {
		return nil, errSecondTry
	}
	return nil, nil
}

// explainFault quotes only errors that cannot hold text of the request or the answer, either of which may have a token.
func explainFault(err error) (status int, cause string) {
	network, isNetwork := errors.AsType[*net.OpError](err)
	certificate, isCertificate := errors.AsType[*tls.CertificateVerificationError](err)
	_, isNotTLS := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case isNetwork:
		return http.StatusBadGateway, network.Error()
	case isCertificate:
		return http.StatusBadGateway, certificate.Error()
	case isNotTLS:
		return http.StatusBadGateway, "it does not speak TLS, so upstream must start with http://"
	case errors.Is(err, context.DeadlineExceeded):
		return http.StatusGatewayTimeout, "it took too long"
	}
	return http.StatusBadGateway, "the connection broke, or the answer was not valid HTTP"
}
