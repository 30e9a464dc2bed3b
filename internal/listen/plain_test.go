package listen

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"oncegate/internal/expect"
)

// mirror answers with all that it can see of a request, and counts those that fasthttp has served.
type mirror struct{ all, plain atomic.Int32 }

func (m *mirror) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	m.all.Add(1)
	if _, isPlain := w.(*plainAnswer); isPlain {
		m.plain.Add(1)
	}
	if r.URL.Path == "/panic" {
		panic("in a test")
	}
	body, err := io.ReadAll(r.Body)
	w.Header()["X-Empty"] = []string{""}
	w.Header()["Set-Cookie"] = []string{"a=1; Path=/", "a=2; Path=/x"}
	w.Header().Set("X-Lines", "one\r\nTwo: 2")
	switch r.URL.Path {
	case "/none":
		w.WriteHeader(http.StatusNoContent)
		return
	case "/odd":
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(470)
	}
	//nolint:gosec // No browser reads it.
	fmt.Fprintf(w, "%q %q %#v %q %q %t %d %q %q %t", r.Method, r.RequestURI, *r.URL, r.Proto, r.Host, r.Close,
		r.ContentLength, r.Header, body, err == nil)
}

func serveMirror(t *testing.T, s Server) (*mirror, string) {
	m, group := &mirror{}, NewListeners(time.Second, time.Minute)
	s.At, s.Handler, s.MaxConnections = "127.0.0.1:0", m, 10
	address := expect.Must(group.Open(s)).Address
	group.Serve()
	t.Cleanup(func() { expect.Must(0, group.Stop()) })
	return m, address
}

// converse sends each text once the one before it has an answer, and returns all that a client could tell apart.
func converse(address string, texts ...string) (answers string) {
	conn := expect.Must(net.Dial("tcp", address))
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(40 * time.Second))
	from := bufio.NewReader(conn)
	for i, text := range texts {
		_, _ = io.WriteString(conn, text)
		isLast := i == len(texts)-1
		if isLast {
			_ = conn.(*net.TCPConn).CloseWrite()
		}
		method, _, _ := strings.Cut(text, " ")
		for more := true; more; more = isLast {
			response, err := http.ReadResponse(from, &http.Request{Method: method})
			if err != nil {
				return answers + "closed"
			}
			body, _ := io.ReadAll(response.Body)
			response.Body.Close()
			response.Header.Del("Date")
			response.Header.Del("Content-Length") // net/http sends a long answer in chunks.
			answers += fmt.Sprintf("%d %t %q %s\n", response.StatusCode, response.Close, response.Header, body)
		}
	}
	return answers
}

func oddText(random *rand.Rand) string {
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	mostly := func(usual string, others ...string) string {
		if random.IntN(8) == 0 {
			return pick(others...)
		}
		return usual
	}
	text := mostly("GET", "POST", "HEAD", "OPTIONS", "CONNECT", "get", "PRI") + " " +
		mostly("/site/nginx?a=%zz&b", "/none", "/odd", "//a/../b%2Fc", "/é#x", "/%", "*", "http://b/c", "/?", "/a b") + " " +
		mostly("HTTP/1.1", "HTTP/1.0", "HTTP/1.2", "HTTP/2.0") + "\r\n" + mostly("Host: a:1\r\n", "", "host:\r\n", "Host: a b\r\n", "Host: a<b\r\n", "Host: a/b\r\n")
	for range random.IntN(5) {
		text += pick(
			"X-Original-URI: /a?token=b", "x-original-uri:/c  ", "X_Link:\tb", "Cookie: a=1;b=\"2\" ; c", "cookie: d", "Empty:",
			"User-Agent: é", "Content-Type: a/b", "Connection: keep-alive", "Accept: a", "Accept: b, c", "Pragma: no-cache",
			mostly("Content-Length: 0", "Content-Length: 5", "Content-Length: 00", "Content-Length: -1", "Transfer-Encoding: chunked",
				"Transfer-Encoding: identity", "Expect: 100-continue", "Expect: x", "Trailer: A", "Upgrade: h2c", "Host: b", " folded", "A b: c"),
			mostly("Connection: close", "Connection: Close", "Connection: a, close"),
		) + mostly("\r\n", "\r\n", "\n", " \r\n")
	}
	text += "\r\n" + mostly("", "hello", "0\r\n\r\n", "GET /next HTTP/1.1\r\nHost: a\r\n\r\n")
	if random.IntN(3) == 0 {
		at := random.IntN(len(text))
		text = text[:at] + pick("", " ", "\t", "\r", "\n", "\r\n", "\x00", "\x7f", "\x0b", "\xa0", ":", "\"", "_") + text[at+random.IntN(2):]
	}
	return text
}

func TestAClientCannotTellWhichServerHasAnswered(t *testing.T) {
	t.Parallel()
	both, bothAt := serveMirror(t, Server{})
	_, netHTTPAt := serveMirror(t, Server{SeesHangUps: true})
	const seeds, first = 2000, "GET /first HTTP/1.1\r\nHost: a\r\nLeft-Over: 1\r\n\r\n"
	for seed := range uint64(seeds) {
		text := oddText(rand.New(rand.NewPCG(seed, 1))) //nolint:gosec // Seeded on purpose.
		if got, want := converse(bothAt, first, text), converse(netHTTPAt, first, text); got != want {
			t.Fatalf("seed %d, %q:\n%s\nnet/http alone:\n%s", seed, text, got, want)
		}
	}
	if odd := both.plain.Load() - seeds; odd < seeds/5 || odd > seeds*4/5 {
		t.Errorf("fasthttp served %d of the %d odd requests", odd, seeds)
	}
}

func TestNetHTTPTakesOverFromTheFirstRequestThatIsNotPlain(t *testing.T) {
	t.Parallel()
	const plain = "GET / HTTP/1.1\r\nHost: a\r\n\r\n"
	for name, text := range map[string]string{
		"a body":           "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nhi",
		"large cookies":    "GET / HTTP/1.1\r\nHost: a\r\nCookie: " + strings.Repeat("a", maxPlainRequest) + "\r\n\r\n",
		"a folded line":    "GET / HTTP/1.1\r\nHost: a\r\nA: b\r\n c\r\n\r\n",
		"a bare line feed": "GET / HTTP/1.1\nHost: a\r\n\r\n",
		"a long answer":    "GET /long HTTP/1.1\r\nHost: a\r\n\r\n",
	} {
		m, address := serveMirror(t, Server{HasLongAnswer: func(r *http.Request) bool { return r.URL.Path == "/long" }})
		answers := converse(address, plain, plain, text, plain)
		expect.Equal(t, "answers around "+name, strings.Count(answers, "200 false"), 4)
		expect.Equal(t, "those of fasthttp", m.plain.Load(), 2)
	}
}

// Each request has its padding in another field, and so would leave another large buffer behind.
func TestAnIdleConnectionKeepsLittleOfItsEarlierRequests(t *testing.T) {
	inUse := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // The first leaves what the pools hold.
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc) //nolint:gosec // It is small.
	}
	for _, mostFields := range []int{maxPlainLines - 4, 300} {
		_, address := serveMirror(t, Server{})
		const conns = 8
		before := inUse()
		for range conns {
			conn := expect.Must(net.Dial("tcp", address))
			defer conn.Close()
			answers := bufio.NewReader(conn)
			ask := func(fields string) {
				expect.Must(io.WriteString(conn, "GET /none HTTP/1.1\r\nHost: a\r\n"+fields+"\r\n"))
				response, err := http.ReadResponse(answers, nil)
				if err != nil {
					t.Fatal(err)
				}
				response.Body.Close()
			}
			for fields := mostFields; fields > 0; fields -= mostFields / 50 {
				ask(strings.Repeat("A:\r\n", fields) + "B: " + strings.Repeat("b", 6000) + "\r\n")
			}
			if mostFields > maxPlainLines {
				ask(strings.Repeat("A:\r\n", 900)) // It is short, and each field costs far more than its bytes.
			}
			ask("")
		}
		if each := (inUse() - before) / conns; each > 64<<10 {
			t.Errorf("after up to %d fields, a connection holds %d bytes", mostFields, each)
		}
	}
}

func TestAPanicClosesOnlyItsConnection(t *testing.T) {
	t.Parallel()
	m, address := serveMirror(t, Server{})
	expect.Equal(t, "the answer", converse(address, "GET /panic HTTP/1.1\r\nHost: a\r\n\r\n"), "closed")
	expect.Equal(t, "times that the handler ran", m.all.Load(), 1)
	expect.In(t, converse(address, "GET / HTTP/1.1\r\nHost: a\r\n\r\n"), "200 false")
}
