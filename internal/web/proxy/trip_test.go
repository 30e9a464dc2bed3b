package proxy

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"oncegate/internal/decision"
	"oncegate/internal/expect"
	"oncegate/internal/listen"
	"oncegate/internal/settings"
	"oncegate/internal/testserver"
)

const wholeAnswer = "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nfresh"

// scripted is a proxy whose application sends first to its first request, and wholeAnswer to all others.
// firstConn gives the application's end of that first connection.
func scripted(t *testing.T, first string) (p *proxied, firstConn <-chan net.Conn) {
	app := expect.Must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { app.Close() })
	conns := make(chan net.Conn, 1)
	serve := func(conn net.Conn, answer string) {
		for requests := bufio.NewReader(conn); ; answer = wholeAnswer {
			if _, err := http.ReadRequest(requests); err != nil {
				conn.Close()
				return
			}
			_, _ = io.WriteString(conn, answer)
		}
	}
	go func() {
		conn, err := app.Accept()
		for answer := first; err == nil; answer = wholeAnswer {
			select {
			case conns <- conn:
			default:
			}
			go serve(conn, answer)
			conn, err = app.Accept()
		}
	}()
	p = &proxied{}
	p.cfg.Proxy.ReuseConnections = true
	p.front(t, app)
	return p, conns
}

func TestNoRequestGetsWhatWasLeftOnAConnection(t *testing.T) {
	t.Parallel()
	stale := strings.Replace(wholeAnswer, "fresh", "stale", 1)
	for name, c := range map[string]struct {
		first     string
		whileIdle func(net.Conn)
	}{
		"a second answer behind the first": {wholeAnswer + stale, func(net.Conn) {}},
		"an answer that comes while idle":  {wholeAnswer, func(conn net.Conn) { _, _ = io.WriteString(conn, stale) }},
		"a hang-up while idle":             {wholeAnswer, func(conn net.Conn) { conn.Close() }},
	} {
		p, firstConn := scripted(t, c.first)
		expect.Equal(t, "the first answer", p.Ask("GET /open").Body, "fresh")
		c.whileIdle(<-firstConn)
		expect.Equal(t, "a use after "+name, p.Ask("GET /link?token=a").Body, "fresh")
	}
}

func TestARecordThatTLSHasReadAheadIsNoticed(t *testing.T) {
	t.Parallel()
	written := make(chan bool)
	app := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		for _, record := range strings.Split(r.URL.RawQuery, ",") {
			_, _ = io.WriteString(conn, record)
		}
		written <- true
		<-t.Context().Done()
	}))
	t.Cleanup(app.Close)
	for records, isQuiet := range map[string]bool{"a": true, "a,b": false} {
		trusted := app.Client().Transport.(*http.Transport).TLSClientConfig
		conn := newUpstreamConn(expect.Must(tls.Dial("tcp", app.Listener.Addr().String(), trusted)))
		defer conn.Close()
		expect.Must(fmt.Fprintf(conn, "GET /?%s HTTP/1.1\r\nHost: a\r\n\r\n", records))
		<-written
		expect.Must(conn.Socket.Read(make([]byte, 1)))
		expect.Equal(t, "quiet after the first of "+records, conn.isQuiet(), isQuiet)
	}
}

func TestAConnectionIsKeptOnlyIfItsAnswerAllowsThat(t *testing.T) {
	t.Parallel()
	for first, isKept := range map[string]bool{
		wholeAnswer + "more":              false,
		wholeAnswer:                       true,
		"HTTP/1.1 204 No Content\r\n\r\n": true,
		"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\nA: b\r\n\r\n": true,
		"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 1\r\n\r\na":               false,
		"HTTP/1.0 204 No Content\r\n\r\n":                                                  false,
		"HTTP/1.1 101 Switching Protocols\r\n\r\n":                                         false,
	} {
		p, _ := scripted(t, first)
		trip := &trip{to: (&upstreams{}).get(&p.cfg), isSmall: true}
		response, err := trip.RoundTrip(expect.Must(http.NewRequest(http.MethodGet, "http://site/", nil)))
		expect.Must(0, err)
		expect.Must(io.ReadAll(response.Body))
		response.Body.Close()
		idle := func() int {
			trip.to.mu.Lock()
			defer trip.to.mu.Unlock()
			return len(trip.to.idle)
		}
		expect.Equal(t, "kept after "+first, idle() == 1, isKept)
		if first == wholeAnswer {
			testserver.Eventually(t, "the idle connection to be closed", func() bool { return idle() == 0 })
		}
	}
}

// The next request would be taken for the rest of the body.
func TestAConnectionIsNotKeptIfItsAnswerCameBeforeTheBodyWasSent(t *testing.T) {
	t.Parallel()
	p, _ := scripted(t, wholeAnswer)
	body, sender := io.Pipe()
	defer sender.Close()
	trip := &trip{to: (&upstreams{}).get(&p.cfg), hearsOut: func() bool { return false }}
	response, err := trip.RoundTrip(expect.Must(http.NewRequest(http.MethodPost, "http://site/", body)))
	expect.Must(0, err)
	defer response.Body.Close()
	expect.Equal(t, "the answer", string(expect.Must(io.ReadAll(response.Body))), "fresh")
	expect.Equal(t, "a connection was kept", trip.to.takeIdle() != nil, false)
}

func TestAnAnswerThatIsNotHTTPIsABadGateway(t *testing.T) {
	t.Parallel()
	for name, first := range map[string]string{
		"an upgrade that nobody asked for": "HTTP/1.1 101 Switching Protocols\r\n\r\n",
		"a status below 100":               "HTTP/1.1 099 Odd\r\n\r\n",
		"a header without end":             "HTTP/1.1 200 OK\r\nA: " + strings.Repeat("a", listen.MaxHeaderBytes) + "\r\nContent-Length: 0\r\n\r\n",
	} {
		p, _ := scripted(t, first)
		expect.Equal(t, name, p.Ask("GET /open").Status, http.StatusBadGateway)
		expect.Equal(t, "the request after it", p.Ask("GET /open").Body, "fresh")
	}
}

// A turn is released when the application breaks its answer off, and must not be when the proxy does.
func TestAnAnswerThatIsGivenUpSaysSo(t *testing.T) {
	t.Parallel()
	p, _ := scripted(t, strings.TrimSuffix(wholeAnswer, "fresh"))
	ctx, cancel := context.WithCancelCause(t.Context())
	trip := &trip{to: (&upstreams{}).get(&p.cfg), isSmall: true}
	response, err := trip.RoundTrip(expect.Must(http.NewRequestWithContext(ctx, http.MethodGet, "http://site/", nil)))
	expect.Must(0, err)
	defer response.Body.Close()
	cancel(decision.ErrGivenUp)
	_, err = io.ReadAll(response.Body)
	expect.Equal(t, "the cause", errors.Is(err, decision.ErrGivenUp), true)
}

func TestAnUpstreamWithoutAPortGetsThatOfItsScheme(t *testing.T) {
	for upstream, want := range map[settings.Upstream]string{
		{Scheme: "http", Host: "app"}:            "app:80",
		{Scheme: "https", Host: "[::1]"}:         "[::1]:443",
		{Scheme: "https", Host: "bücher.test:8"}: "xn--bcher-kva.test:8",
	} {
		cfg := &settings.Config{}
		cfg.Proxy.Upstream = upstream
		expect.Equal(t, upstream.Host, (&upstreams{}).get(cfg).address, want)
	}
}
