package main

// This file has the application, the proxies and the browsers of the tests of repeats.

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/expect"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
	"oncegate/internal/testserver"
)

const (
	byForm      = "spend_on: submit\nrelease_on: [422]\n"
	byButton    = "spend_on: confirm\n"
	inTurns     = "release_on: [always]\n"
	patiently   = "max_wait: 1m\n" // A busy test machine must not end a wait.
	asNavigator = "Sec-Fetch-Mode: navigate"
)

// slowSite numbers its answers. It holds a request that has Do-Hold until the test lets it go:
// before the header, or with Do-Hold: body after the first part of the body.
type slowSite struct {
	t      *testing.T
	url    string
	held   chan chan struct{}
	uses   atomic.Int32
	cookie atomic.Value // the last Cookie header
}

func startSlowSite(t *testing.T) *slowSite {
	s := &slowSite{t: t, held: make(chan chan struct{}, 100)}
	server := httptest.NewServer(s)
	t.Cleanup(server.Close)
	s.url = server.URL
	return s
}

func (s *slowSite) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.cookie.Store(strings.Join(r.Header["Cookie"], "|"))
	if r.Header.Get("X-Token-Result") != "ok" {
		fmt.Fprint(w, "the form")
		return
	}
	_, _ = io.Copy(io.Discard, r.Body)
	use := s.uses.Add(1)
	s.holdIf(r.Header.Get("Do-Hold") == "header")
	if r.Header.Get("Do-Crash") == "header" {
		panic(http.ErrAbortHandler)
	}
	w.Header().Add("Set-Cookie", fmt.Sprint("session=private-session-", use))
	w.Header().Set("X-Token-Release", "false")
	w.Header().Set("Cache-Control", "max-age=60")
	if status, err := strconv.Atoi(r.Header.Get("Do-Status")); err == nil {
		w.WriteHeader(status)
	}
	fmt.Fprint(w, "private answer ", use)
	if r.Header.Get("Do-Hold") == "body" || r.Header.Get("Do-Crash") == "body" {
		_ = http.NewResponseController(w).Flush()
	}
	s.holdIf(r.Header.Get("Do-Hold") == "body")
	if r.Header.Get("Do-Crash") == "body" {
		panic(http.ErrAbortHandler)
	}
	more, _ := strconv.Atoi(r.Header.Get("Do-More"))
	fmt.Fprint(w, strings.Repeat(".", more))
}

func (s *slowSite) holdIf(holds bool) {
	if !holds {
		return
	}
	letGo := make(chan struct{})
	s.held <- letGo
	select {
	case <-letGo:
	case <-s.t.Context().Done():
	}
}

// holding waits until a request is held, and returns what lets it go.
func (s *slowSite) holding() (letGo func()) {
	s.t.Helper()
	select {
	case held := <-s.held:
		return func() { close(held) }
	case <-time.After(time.Minute):
		s.t.Fatal("no request reached the application")
		return nil
	}
}

// front is a sidecar whose proxy listens.
type front struct {
	sidecar
	testserver.Client
	t *testing.T
}

func (s *slowSite) behind(start func(string) sidecar, yaml string) front {
	p := start("upstream: " + s.url + "\n" + yaml)
	return front{p, p.gate.startProxy(s.t), s.t}
}

// behindTwo is a site behind two sidecars on one store, whose repeats wait as long as it takes.
func behindTwo(t *testing.T, start func(string) sidecar, yaml string) (site *slowSite, a, b front) {
	site = startSlowSite(t)
	return site, site.behind(start, yaml+patiently), site.behind(start, yaml+patiently)
}

func (f front) link() string { return "/link?token=" + url.QueryEscape(f.fresh()) }

func (f front) awaitWaiters(n int) {
	f.t.Helper()
	testserver.Eventually(f.t, fmt.Sprint(n, " requests to wait"), func() bool { return f.repeats.room.Len() == n })
}

// browser keeps oncegate's cookies, and no others.
type browser struct {
	mu  sync.Mutex
	jar map[string]string
}

func newBrowser() *browser { return &browser{jar: map[string]string{}} }

// copy is the browser as it is now, which goes on to miss every answer that the original gets.
func (b *browser) copy() *browser {
	b.mu.Lock()
	defer b.mu.Unlock()
	return &browser{jar: maps.Clone(b.jar)}
}

func (b *browser) cookies() string {
	var pairs []string
	for name, value := range b.copy().jar {
		pairs = append(pairs, name+"="+value)
	}
	return "Cookie: " + strings.Join(pairs, "; ")
}

func (b *browser) headers(more []string) []string {
	return append([]string{asNavigator, "Accept: text/html", b.cookies()}, more...)
}

func (b *browser) send(to front, line, body string, headers ...string) testserver.Reply {
	reply := to.Send(line, body, false, b.headers(headers)...)
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, cookie := range (&http.Response{Header: reply.Header}).Cookies() {
		if cookie.MaxAge < 0 {
			delete(b.jar, cookie.Name)
		} else if strings.Contains(cookie.Name, "oncegate") {
			b.jar[cookie.Name] = cookie.Value
		}
	}
	return reply
}

// begin sends a request, and leaves its answer unread.
func (b *browser) begin(to front, line, body string, headers ...string) net.Conn {
	conn := to.Begin(line, append(b.headers(headers), "Content-Length: "+strconv.Itoa(len(body)))...)
	expect.Must(io.WriteString(conn, body))
	to.t.Cleanup(func() { conn.Close() })
	return conn
}

// withForm is a browser that has opened a link's form or button.
func withForm(at front, link string) *browser {
	b := newBrowser()
	b.send(at, "GET "+link, "")
	return b
}

func inBackground(ask func() testserver.Reply) (await func() testserver.Reply) {
	done := make(chan testserver.Reply, 1)
	go func() { done <- ask() }()
	return func() testserver.Reply { return <-done }
}

func startOfAnswer(conn net.Conn) *http.Response {
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	return expect.Must(http.ReadResponse(bufio.NewReader(conn), nil))
}

// gist is the status and oncegate's result, and then the body if it is the application's.
func gist(r testserver.Reply) string {
	text := strings.TrimSpace(fmt.Sprint(r.Status, " ", r.Header.Get("X-Token-Result")))
	if strings.Contains(r.Body+fmt.Sprint(r.Header), "private") {
		text += ": " + r.Body
	}
	return text
}

// submit is a form's POST that goes straight to Decide, as from the proxy. With a secret, a browser sends it.
func (p sidecar) submit(token, secret string) decision.Verdict {
	header := http.Header{}
	if secret != "" {
		header.Set("Sec-Fetch-Mode", "navigate")
		cookie := client.BrowserOf(header, p.idOf(token)).Give(secret, time.Hour)[0]
		header.Set("Cookie", cookie.Name+"="+cookie.Value)
	}
	return p.gate.Decide(decision.Request{
		Request:  client.Request{Method: http.MethodPost, URI: "/?token=" + url.QueryEscape(token), Header: header},
		ReadBody: func(*settings.Policy) ([]byte, bool, error) { return nil, false, nil },
		Pause:    func() (context.Context, func()) { return context.Background(), func() {} },
	})
}

func (p sidecar) idOf(token string) string {
	return expect.Must(signing.Read(p.Format, token, client.Request{})).ID
}

// deliver settles a use with the application's answer, and reads that as the proxy would.
func (p sidecar) deliver(v decision.Verdict, status int, body string) {
	answer := &http.Response{StatusCode: status, Header: http.Header{}, Body: io.NopCloser(strings.NewReader(body))}
	p.gate.Settle(v, decision.Delivery{Answer: answer})
	answer.Body.Close()
}
