package proxy

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"oncegate/internal/decision"
	"oncegate/internal/expect"
	"oncegate/internal/locate"
	"oncegate/internal/result"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
	"oncegate/internal/store"
	"oncegate/internal/testserver"
)

// linkGate guards the path /link, where any token passes, and keeps what the proxy reports of each request that passed.
type linkGate struct {
	cfg settings.Config

	mu      sync.Mutex
	settled []decision.Delivery
}

func (g *linkGate) Config() *settings.Config { return &g.cfg }

func (*linkGate) Decide(r decision.Request) decision.Verdict {
	p := &settings.Policy{Rules: locate.Rules{Name: "default", Sources: []locate.Source{expect.Must(locate.ParseSource("query:token"))}}}
	given, hasToken := strings.CutPrefix(r.Query(), "token=")
	switch {
	case r.Path() != "/link":
		return decision.Verdict{Result: result.Unguarded}
	case given == "turn":
		return decision.Verdict{Result: result.OK, Policy: p, Use: &store.Marker{Kind: store.Turn}, EndBy: time.Now().Add(50 * time.Millisecond)}
	case !hasToken:
		return decision.Verdict{Result: result.Missing, Policy: p}
	}
	return decision.Verdict{Result: result.OK, Policy: p, Given: given, Token: signing.Token{Text: signing.Trim(given)}}
}

func (g *linkGate) Settle(_ decision.Verdict, d decision.Delivery) decision.Settlement {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.settled = append(g.settled, d)
	return decision.Settlement{}
}

func (g *linkGate) lastDelivery() decision.Delivery {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.settled[len(g.settled)-1]
}

// proxied is the proxy, with its client and its application.
type proxied struct {
	testserver.Client
	testserver.Application
	linkGate
}

// startProxied believes the X-Forwarded- headers of the trusted networks.
func startProxied(t *testing.T, trusted ...netip.Prefix) *proxied {
	p := &proxied{}
	app := httptest.NewServer(&p.Application)
	t.Cleanup(app.Close)
	p.cfg.Proxy.Trusted = trusted
	p.front(t, app.Listener)
	return p
}

func (p *proxied) front(t *testing.T, app net.Listener) {
	p.cfg.Proxy.Upstream = settings.Upstream{Scheme: "http", Host: app.Addr().String()}
	p.cfg.MaxConnections = 100
	p.Client = testserver.Serve(t, New(&p.linkGate), p.cfg.MaxConnections)
}

// A request is sent again only when a kept connection breaks. The unguarded one shows that it would have been here.
func TestTheProxyNeverSendsASpendingRequestTwice(t *testing.T) {
	p := startProxied(t)
	p.cfg.Proxy.ReuseConnections = true
	for line, want := range map[string]int{"GET /link?token=a": 1, "POST /link?token=a": 1, "GET /open": 2} {
		var visits []*http.Request
		testserver.Eventually(t, line+" to go out on a kept connection", func() bool {
			p.Ask("GET /open")
			kept, before := p.Last().RemoteAddr, len(p.Visits())
			expect.Equal(t, "status", p.Ask(line, "Do-Crash: yes", "Idempotency-Key: a").Status, 502)
			visits = p.Visits()[before:]
			return len(visits) == 0 || visits[0].RemoteAddr == kept
		})
		expect.Equal(t, line+": visits", len(visits), want)
		expect.Equal(t, line+": what the proxy reported", p.lastDelivery(), decision.Delivery{})
	}
}

// Another request may take the token over after EndBy. The wait for an answer starts only once the body is sent.
func TestATurnIsBrokenOffWhenItsTimeIsUp(t *testing.T) {
	p := &proxied{}
	p.Hook = func() { <-t.Context().Done() }
	app := httptest.NewServer(&p.Application)
	t.Cleanup(app.Close)
	p.front(t, app.Listener)
	expect.Equal(t, "status", p.Ask("GET /link?token=turn").Status, 504)
	expect.Equal(t, "the client left", p.lastDelivery().ClientLeft, false)
}

func TestTheApplicationGetsTheTokenAsItWasSigned(t *testing.T) {
	p := startProxied(t)
	expect.Equal(t, "status", p.Ask("GET /link?token=abc).").Status, 200)
	expect.Equal(t, "the URI", p.Last().RequestURI, "/link?token=abc")
}

func TestTheProxyHandsOnWhatTheClientSent(t *testing.T) {
	p := startProxied(t)
	for _, uri := range []string{"/metrics", "/verify", "/a%2Fb/../{c}|?d=1;e=%&f", "//a//b?", "/%41é", "//a%2Fb/é", "///{a}?//"} {
		answer := p.Ask("GET "+uri, "Do-Header: Cache-Control=max-age=60")
		expect.Equal(t, "the URI", p.Last().RequestURI, uri)
		expect.Equal(t, "Host", p.Last().Host, "site.example")
		expect.Equal(t, "its own caching", answer.Header.Get("Cache-Control")+answer.Header.Get("Referrer-Policy"), "max-age=60")
	}
	expect.Equal(t, "headers that the proxy added", p.Last().Header.Get("Accept-Encoding")+p.Last().Header.Get("User-Agent"), "")
	expect.Equal(t, "a URI with a host", p.Ask("GET http://site.example/link").Status, 401)
	expect.Equal(t, "one with no path", p.Ask("GET site.example:link").Status, 400)
	expect.Equal(t, "CONNECT", p.Ask("CONNECT /a").Status, 400)
	p.Ask("GET /", "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c")
	expect.Equal(t, "an upgrade to h2c", p.Last().Header.Get("Upgrade"), "")
}

func TestAnEarlyAnswerReachesAClientThatIsStillSending(t *testing.T) {
	app := expect.Must(net.Listen("tcp", "127.0.0.1:0"))
	go func() { // It answers and hangs up, with the body unread.
		for conn, err := app.Accept(); err == nil; conn, err = app.Accept() {
			_, _ = http.ReadRequest(bufio.NewReader(conn))
			fmt.Fprint(conn, "HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")
			conn.Close()
		}
	}()
	p := &proxied{}
	p.front(t, app)
	for range 20 {
		conn := p.Begin("POST /link?token=a", "Content-Length: 20000000")
		go func() { _, _ = conn.Write(make([]byte, 1<<20)) }()
		line, _ := bufio.NewReader(conn).ReadString('\n')
		expect.In(t, line, "413")
		expect.Equal(t, "the status that the proxy reported", p.lastDelivery().Answer.StatusCode, 413)
		conn.Close()
	}

	app.Close()
	conn := p.Begin("POST /link?token=a", "Content-Length: 100000")
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(40 * time.Second))
	expect.In(t, string(expect.Must(io.ReadAll(conn))), "502", "did not answer") // The connection ends, or the body could pass for a request.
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
	p.front(t, app.Listener)
	conn := p.Begin("GET /", "Connection: close")
	defer conn.Close()
	if all := string(expect.Must(io.ReadAll(conn))); strings.Contains(all, "private") || !strings.Contains(all, "103") || !strings.Contains(all, "public") {
		t.Error(all)
	}
}

func TestTheProxyBelievesOnlyTrustedProxies(t *testing.T) {
	claims := []string{"X-Forwarded-For: 192.0.2.1", "X-Forwarded-Proto: https", "X-Forwarded-Host: other", "X-Forwarded-Ssl: on", "Forwarded: for=a", "X_Forwarded_For: alias"}
	for trusted, want := range map[string]string{
		"127.0.0.0/8": "192.0.2.1, 127.0.0.1|https|other|on|for=a|",
		"10.0.0.1/32": "127.0.0.1|http|site.example|||",
	} {
		p := startProxied(t, netip.MustParsePrefix(trusted))
		p.Ask("GET /", claims...)
		var got []string
		for _, claim := range claims {
			name, _, _ := strings.Cut(claim, ":")
			got = append(got, p.Last().Header.Get(name))
		}
		expect.Equal(t, trusted, strings.Join(got, "|"), want)
	}
}

func TestNoHeaderSetsOneOfTheServersOwnVariables(t *testing.T) {
	p := startProxied(t, netip.MustParsePrefix("127.0.0.0/8"))
	for name, arrives := range map[string]bool{
		"SCRIPT_NAME": false, "script.name": false, "Path_Info": false, "REMOTE_USER": false, "Content_Type": false, "Proxy": false,
		"X-Original-URL": false, "X_Rewrite_Url": false, "Remote-User": true, "Api_Key": true,
	} {
		p.Ask("GET /", name+": sent")
		expect.Equal(t, name, p.Last().Header.Get(name) == "sent", arrives)
	}
}

func TestNoHeaderLetsACacheKeepAGuardedAnswer(t *testing.T) {
	p := startProxied(t)
	for _, name := range []string{"CDN-Cache-Control", "Cloudflare-CDN-Cache-Control", "Surrogate-Control", "X-Accel-Expires", "Edge-Control"} {
		expect.Equal(t, name, p.Ask("GET /link?token=a", "Do-Header: "+name+"=600").Header.Get(name), "")
		expect.Equal(t, name+" of another page", p.Ask("GET /", "Do-Header: "+name+"=600").Header.Get(name), "600")
	}
}
