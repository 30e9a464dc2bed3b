package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"oncegate/internal/listen"
	"oncegate/internal/result"
	"oncegate/internal/settings"
	"oncegate/internal/testserver"
	"oncegate/internal/web/proxy"
)

// proxied is the proxy in front of an application, which does what the client's Do- headers say.
type proxied struct {
	*testGate
	app     *httptest.Server
	address string

	mu   sync.Mutex
	seen []*http.Request
	hook func()
}

func startProxied(t *testing.T, yaml string) *proxied {
	p := &proxied{}
	p.app = httptest.NewServer(p)
	t.Cleanup(p.app.Close)
	p.front(t, "upstream: "+p.app.URL+"\n"+yaml)
	return p
}

func (p *proxied) front(t *testing.T, yaml string) {
	p.testGate = newWorld(t).gate(yaml)
	listeners := listen.NewListeners(0, 100)
	p.address = must(listeners.StartProxy("127.0.0.1:0", proxy.New(p.gate)))
	t.Cleanup(func() { _ = listeners.Stop() })
}

func (p *proxied) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p.mu.Lock()
	p.seen = append(p.seen, r)
	hook := p.hook
	p.mu.Unlock()
	if hook != nil {
		hook()
	}
	if r.Header.Get("Do-Crash") != "" {
		panic(http.ErrAbortHandler)
	}
	for _, header := range r.Header["Do-Header"] {
		name, value, _ := strings.Cut(header, "=")
		w.Header().Add(name, value)
	}
	if status, err := strconv.Atoi(r.Header.Get("Do-Status")); err == nil {
		w.WriteHeader(status)
	}
}

func (p *proxied) visits() []*http.Request {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.seen
}

func (p *proxied) last() *http.Request { return p.visits()[len(p.visits())-1] }

// begin writes a request byte for byte, which Go's client would not.
func (p *proxied) begin(line string, headers ...string) net.Conn {
	conn := must(net.Dial("tcp", p.address))
	must(fmt.Fprintf(conn, "%s HTTP/1.1\r\n%s\r\n\r\n", line, strings.Join(append(headers, "Host: site.example"), "\r\n")))
	return conn
}

type proxyReply struct {
	status int
	header http.Header
	body   string
}

func (p *proxied) ask(line string, headers ...string) proxyReply {
	conn := p.begin(line, headers...)
	defer conn.Close()
	answer, err := http.ReadResponse(bufio.NewReader(conn), nil)
	must(0, err)
	defer answer.Body.Close()
	return proxyReply{answer.StatusCode, answer.Header, string(must(io.ReadAll(answer.Body)))}
}

func TestTheProxyReleasesOnTheListedAnswers(t *testing.T) {
	p := startProxied(t, "release_on: [403, 5xx, redirect, asked]")
	for do, released := range map[string]bool{
		"Do-Status: 403": true, "Do-Status: 500": true, "Do-Status: 503": true, "Do-Status: 404": false, "Do-Status: 200": false,
		"Do-Header: X-Token-Release=true": true, "Do-Header: X-Token-Release=false": false, "X-Token-Release: true": false,
		"Do-Status: 301|Do-Header: Location=/a/?token={T}": true, "Do-Status: 302|Do-Header: Location=https://b/login?next={twice}": true,
		"Do-Status: 302|Do-Header: Location=/done/": false, "Do-Status: 302|Do-Header: Location=/?token={other}": false,
		"Do-Status: 201|Do-Header: Location=/?token={T}": false, "Do-Crash: yes": false,
	} {
		token := p.byDefault().fresh()
		fill := strings.NewReplacer("{T}", token, "{twice}", url.QueryEscape("/?token="+url.QueryEscape(token)), "{other}", p.byDefault().fresh())
		answer := p.ask("GET /?token="+token+").", append(strings.Split(fill.Replace(do), "|"), "Do-Header: X-Token-Receipt=echoed")...)
		expect(t, do, p.byDefault().peek(token) == result.OK, released)
		expect(t, "headers that reached the client", answer.header.Get("X-Token-Release")+answer.header.Get("X-Token-Receipt"), "")
	}
	expectIn(t, get("/metrics").send(p.testGate, "").Body.String(), `reason="status"} 3`, `reason="redirect"} 2`, `reason="asked"} 1`)
	p.ask("GET /?token=" + p.byDefault().fresh())
	expect(t, "the receipt that the application got", p.byDefault().gives(p.last().Header.Get("X-Token-Receipt")), true)

	p = startProxied(t, "release_on: [500]")
	token := p.byDefault().fresh()
	p.ask("GET /?token="+token, "Do-Header: X-Token-Release=true")
	expect(t, "without asked", p.byDefault().peek(token), result.Replayed)
	expect(t, "its receipt", p.last().Header.Get("X-Token-Receipt"), "")
}

func TestTheProxyAwaitsTheAnswerForAClientThatHasGone(t *testing.T) {
	p := startProxied(t, "release_on: [500]")
	arrived, goOn := make(chan bool), make(chan bool)
	p.hook = func() { arrived <- true; <-goOn }
	token := p.byDefault().fresh()
	conn := p.begin("GET /?token="+token, "Do-Status: 500")
	<-arrived
	conn.Close()
	time.Sleep(100 * time.Millisecond) // so that the proxy sees the hang-up first
	close(goOn)
	testserver.Eventually(t, "the release", func() bool { return p.byDefault().peek(token) == result.OK })
}

func TestTheProxyNeverSendsASpendingRequestTwice(t *testing.T) {
	p := startProxied(t, "paths: [/link]")
	for _, c := range []struct {
		line   string
		visits int
	}{{"GET /link?token={T}", 1}, {"POST /link?token={T}", 1}, {"GET /open", 2}} {
		p.ask("GET /open") // leaves a connection to reuse
		before, token := len(p.visits()), p.byDefault().fresh()
		expect(t, "status", p.ask(strings.Replace(c.line, "{T}", token, 1), "Do-Crash: yes", "Idempotency-Key: a").status, 502)
		if visits := len(p.visits()) - before; visits > c.visits || c.visits == 1 && p.byDefault().peek(token) != result.Replayed {
			t.Errorf("%s reached the application %d times, and is %v", c.line, visits, p.byDefault().peek(token))
		}
	}
}

func TestAnApplicationThatIsDownCostsNoLink(t *testing.T) {
	folder := must(os.MkdirTemp("", "og")) // A socket's path must be short.
	defer os.RemoveAll(folder)
	p, socket := &proxied{}, filepath.Join(folder, "app")
	p.front(t, "upstream: unix:"+socket+"\npaths: [/link]\nhelp_url: /help")
	link := "GET /link?token=" + p.byDefault().fresh()
	for range 12 {
		answer := p.ask(link, "Accept: text/html")
		expect(t, "status", answer.status, 502)
		expectIn(t, answer.body, "<h1>This site is not answering", `href="/help"`)
	}
	expectIn(t, p.ask("GET /open").body, `{"message":`)
	expectIn(t, get("/metrics").send(p.testGate, "").Body.String(), `reason="not_sent"} 12`, "oncegate_upstream_errors_total 13")

	app := &httptest.Server{Listener: must(net.Listen("unix", socket)), Config: &http.Server{Handler: p}} //nolint:gosec // It is a test's.
	app.Start()
	defer app.Close()
	expect(t, "once it is up", fmt.Sprint(p.ask(link).status, p.ask(link).status), "200 403")
}

func TestTheProxyHandsOnWhatTheClientSent(t *testing.T) {
	p := startProxied(t, "paths: [/link]")
	for _, uri := range []string{"/metrics", "/verify", "/a%2Fb/../{c}|?d=1;e=%&f", "//a//b?", "/%41é"} {
		answer := p.ask("GET "+uri, "Do-Header: Cache-Control=max-age=60")
		expect(t, "the URI", p.last().RequestURI, uri)
		expect(t, "Host", p.last().Host, "site.example")
		expect(t, "its own caching", answer.header.Get("Cache-Control")+answer.header.Get("Referrer-Policy"), "max-age=60")
	}
	expect(t, "headers that the proxy added", p.last().Header.Get("Accept-Encoding")+p.last().Header.Get("User-Agent"), "")
	expect(t, "a URI with a host", p.ask("GET http://site.example/link").status, 401)
	expect(t, "one with no path", p.ask("GET site.example:link").status, 400)
	expect(t, "CONNECT", p.ask("CONNECT /a").status, 400)
	p.ask("GET /", "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c")
	expect(t, "an upgrade to h2c", p.last().Header.Get("Upgrade"), "")
}

func TestAnEarlyAnswerReachesAClientThatIsStillSending(t *testing.T) {
	app := must(net.Listen("tcp", "127.0.0.1:0"))
	go func() { // It answers and hangs up, with the body unread.
		for conn, err := app.Accept(); err == nil; conn, err = app.Accept() {
			_, _ = http.ReadRequest(bufio.NewReader(conn))
			fmt.Fprint(conn, "HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")
			conn.Close()
		}
	}()
	p := &proxied{}
	p.front(t, "upstream: http://"+app.Addr().String()+"\nrelease_on: [413]\nmax_releases: 100")
	token := p.byDefault().fresh()
	for range 20 {
		conn := p.begin("POST /?token="+token, "Content-Length: 20000000")
		go func() { _, _ = conn.Write(make([]byte, 1<<20)) }()
		line, _ := bufio.NewReader(conn).ReadString('\n')
		expectIn(t, line, "413")
		conn.Close()
	}

	app.Close()
	conn := p.begin("POST /?token="+token, "Content-Length: 100000")
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(40 * time.Second))
	expectIn(t, string(must(io.ReadAll(conn))), "502", "did not answer") // The connection ends, or the body could pass for a request.
}

func TestPrivateHeadersReachTheClientInNoWay(t *testing.T) {
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("X-Token-Receipt", "private")
		w.WriteHeader(http.StatusEarlyHints)
		_ = http.NewResponseController(w).Flush()
		w.Header().Set(http.TrailerPrefix+"X-Token-Release", "private")
		w.Header().Set(http.TrailerPrefix+"Other", "public")
	}))
	defer app.Close()
	p := &proxied{}
	p.front(t, "paths: [/link]\nupstream: "+app.URL)
	conn := p.begin("GET /", "Connection: close")
	defer conn.Close()
	if all := string(must(io.ReadAll(conn))); strings.Contains(all, "private") || !strings.Contains(all, "103") || !strings.Contains(all, "public") {
		t.Error(all)
	}
}

func TestTheApplicationGetsTheRepairedURL(t *testing.T) {
	p := startProxied(t, `token_from: ["query:token", "path:/r/{token}/", "path:/bare/{token}"]`+"\npaths: ['/r/{token}/next']")
	for sent, want := range map[string]string{ //nolint:gosec // These are no credentials.
		"/x?a=%41&token=3D{T}).&b": "/x?a=%41&token={T}&b", "/x?a&amp;token={T}": "/x?a&token={T}", "/x?token={T}?utm=a": "/x?token={T}",
		"/r/{T}": "/r/{T}/", "/r/{T}Thanks?a": "/r/{T}/?a", "/r/{T}/Thanks,%20a/b": "/r/{T}/", "/r/%3C{T}/": "/r/{T}/", "//fr/r/{T})./a": "//fr/r/{T}/a",
		"/x?token={escaped T}": "/x?token={escaped T}", "/r/{escaped T}/": "/r/{escaped T}/", "/r/{T}/next": "/r/{T}/next", "/bare/{T}.json": "/bare/{T}.json", "/bare/{T}.Thanks": "/bare/{T}", "/fr/r/{T}.json": "/fr/r/{T}.json",
	} {
		token := p.byDefault().fresh()
		fill := strings.NewReplacer("{T}", token, "{escaped T}", url.QueryEscape(token)).Replace
		expect(t, sent, p.ask("GET "+fill(sent)).status, 200)
		expect(t, sent, p.last().RequestURI, fill(want))
	}
}

func TestTheProxyBelievesOnlyTrustedProxies(t *testing.T) {
	claims := []string{"X-Forwarded-For: 192.0.2.1", "X-Forwarded-Proto: https", "X-Forwarded-Host: other", "X-Forwarded-Ssl: on", "Forwarded: for=a", "X_Forwarded_For: alias"}
	for yaml, want := range map[string]string{
		"":                            "192.0.2.1, 127.0.0.1|https|other|on|for=a|",
		"trusted_proxies: [10.0.0.1]": "127.0.0.1|http|site.example|||",
	} {
		p := startProxied(t, "paths: [/link]\n"+yaml)
		p.ask("GET /", claims...)
		var got []string
		for _, claim := range claims {
			name, _, _ := strings.Cut(claim, ":")
			got = append(got, p.last().Header.Get(name))
		}
		expect(t, yaml, strings.Join(got, "|"), want)
	}
}

func TestAReloadMovesTheUpstreamAndCannotRemoveIt(t *testing.T) {
	p, other := startProxied(t, "paths: [/link]"), startProxied(t, "")
	p.ask("GET /")
	reload := func(to settings.Proxy) error {
		cfg := *p.Config()
		cfg.Proxy = to
		return p.Reload(t.Context(), func() (*settings.Config, error) { return &cfg, nil })
	}
	expect(t, "reload", reload(other.Config().Proxy), nil)
	p.ask("GET /")
	expect(t, "requests to each", fmt.Sprint(len(p.visits()), len(other.visits())), "1 1")
	expectIn(t, fmt.Sprint(reload(settings.Proxy{})), "upstream needs a restart")
}
