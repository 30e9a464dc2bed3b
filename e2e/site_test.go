package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"oncegate/internal/expect"
)

func TestUnguardedPagesAreLeftAlone(t *testing.T) {
	config := writeFile(t, filepath.Join(t.TempDir(), "config.yaml"),
		"policies: {a: {paths: [/a/], help_url: /help-a}, b: {salt: b, paths: [/b/], help_url: /help-b}}")
	behindEveryGateway(t, func(t *testing.T, s *site) {
		expect.In(t, s.get("/b/", "Accept: text/html").body, "/help-b")
		link := "/fr/a.json?token=" + newToken()
		expect.Equal(t, "a token on a path that is not listed", s.get(link).status, 200)
		expect.In(t, s.get(link, "Accept: text/html").body, "already been used", "/help-a")

		s.redis.Kill()
		for _, method := range []string{"GET", "HEAD", "OPTIONS", "POST"} {
			page := s.send(method, "/about", "")
			expect.Equal(t, method+" while the store is down", page.status, 200)
			for _, name := range cachingHeaders {
				expect.Equal(t, name, page.header.Get(name), "max-age=60")
			}
			expect.Equal(t, "its headers", fmt.Sprint(page.header["Cache-Control"], page.header["Referrer-Policy"], page.header["X-Token-Release"]), "[max-age=60] [] []")
		}
	}, "config="+config)
}

func TestAnOfficeSuiteHearsWhatMakesItOpenTheBrowser(t *testing.T) {
	behindEveryGateway(t, func(t *testing.T, s *site) {
		link := "/?token=" + newToken()
		for method, agent := range map[string]string{"GET": "Mozilla/4.0 (compatible; ms-office; MSOffice 16)", "HEAD": "Microsoft Office Excel 2014"} {
			answer := s.send(method, link, "", "User-Agent: "+agent, "Accept: */*")
			expect.Equal(t, method, fmt.Sprint(answer.status, " ", answer.header.Get("Content-Type"), " ", answer.result()), "200 text/html; charset=utf-8 probe")
		}
		expect.Equal(t, "requests that reached the application", len(s.seen()), 0)
		expect.Equal(t, "the browser", s.get(link).status, 200)
	})
}

func TestInspectFindsThePolicy(t *testing.T) {
	t.Parallel()
	s, _ := withFile(t, "secret: "+secret+"\npolicies: {a: {salt: a, paths: [/a/]}, b: {salt: b, token_from: 'path:/b/{token}/'}}")
	token := s.run(0, "sign", "--policy", "b", "1")
	for _, text := range []string{token, "https://example.com/b/" + token + "/", "<https://example.com/fr/b/" + token + "/>"} {
		output := s.run(0, "inspect", text)
		expect.In(t, output, "policy:   b")
		expect.Equal(t, "a note on the path of "+text, strings.Contains(output, "matches none of the policy's paths"), strings.Contains(text, "/fr/"))
		expect.Equal(t, "that note, just above the result", strings.Contains(output, "not fully guarded\nresult:"), strings.Contains(text, "/fr/"))
	}
	expect.In(t, s.run(1, "inspect", "https://example.com/b/x"+token+"/"), "policy:   b", "bad_signature")
}

// allauth's recipe has such a pair: a signed link, and a pattern for a session that is signed in the same way.
func TestInspectTrustsASignatureMoreThanAPattern(t *testing.T) {
	t.Parallel()
	s, _ := withFile(t, "secret: "+secret+"\npolicies:\n  link: {salt: wrong, token_from: 'path:/link/{token}/'}\n"+
		`  form: {format: opaque, token_pattern: '[\w.:-]{8,}', paths: [/form/], token_from: 'cookie:session'}`)
	token := newToken()
	output := s.run(1, "inspect", "https://example.com/link/"+token+"/")
	expect.In(t, output, "policy:   link", "salt", "bad_signature")
	expect.Equal(t, "it blames the policy", strings.Contains(output, "another policy"), false)
	expect.In(t, s.run(0, "inspect", token), "policy:   form", "token of policy link, with a bad signature")
	expect.Equal(t, "a doubt of a session's key", strings.Contains(s.run(0, "inspect", "abcdefgh"), "warning"), false)
	expect.In(t, s.run(1, "inspect", "--policy", "link", "abcdefgh"), "use --policy form")
}

func TestLargeCookiesAndUploadsArrive(t *testing.T) {
	behindEveryGateway(t, func(t *testing.T, s *site) {
		expect.Equal(t, "cookies", len(s.get("/cookies?token=" + newToken()).header["Set-Cookie"]), 2)
		expect.In(t, s.send("PUT", "/upload?token="+newToken(), strings.Repeat("a", 1<<20+1)).body, "1048577 bytes")
	})
}

func TestABodyThatNginxRefusesSpendsNothing(t *testing.T) {
	t.Parallel()
	s, token := startSite(t, "nginx", ".."), newToken()
	expect.Equal(t, "status", ask(t, s.address, "PUT /upload?token="+token+" HTTP/1.1\r\nHost: a\r\nContent-Length: 3000000\r\n\r\n"), 413)
	expect.Equal(t, "afterwards", s.sidecar.spend(token), "ok")
}

// echoAfterUpgrade is as much of a WebSocket server as a gateway sees.
func echoAfterUpgrade(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Upgrade") == "" || !strings.EqualFold(r.Header.Get("Connection"), "upgrade") {
		w.WriteHeader(http.StatusUpgradeRequired)
		return
	}
	conn, buffer, _ := http.NewResponseController(w).Hijack()
	defer conn.Close()
	fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\n\r\n")
	_, _ = io.Copy(conn, buffer)
}

func TestAWebSocketOpensOnce(t *testing.T) {
	behindEveryGateway(t, func(t *testing.T, s *site) {
		request := "GET /socket?token=" + newToken() + " HTTP/1.1\r\nHost: " + s.address + "\r\nConnection: keep-alive, Upgrade\r\nUpgrade: websocket\r\n" +
			"Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n"
		conn := expect.Must(net.Dial("tcp", s.address))
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
		reader := bufio.NewReader(conn)
		fmt.Fprint(conn, request)
		answer, err := http.ReadResponse(reader, nil)
		if err != nil || answer.StatusCode != http.StatusSwitchingProtocols {
			t.Fatal(answer, err)
		}
		defer answer.Body.Close()
		fmt.Fprintln(conn, "hello")
		expect.Equal(t, "the echo", expect.Must(reader.ReadString('\n')), "hello\n")
		expect.Equal(t, "a second one", ask(t, s.address, request), 403)
		s.get("/?token="+newToken(), "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: ")
		expect.Equal(t, "an upgrade to h2c", s.seen()[1].Header.Get("Upgrade"), "")
		expect.Equal(t, "a charset that could hide a token", s.get("/?token="+newToken(), "Content-Type: a/b; charset=utf-7").result(), "malformed")
	})
}

func TestTheApplicationReleasesByReceipt(t *testing.T) {
	behindEveryGateway(t, func(t *testing.T, s *site) {
		link := "/?token=" + newToken()
		s.get(link)
		receipt := s.seen()[0].Header.Get("X-Token-Receipt")
		release := func() int {
			return send("POST", "http://"+s.sidecar.address+"/release/default", "receipt="+url.QueryEscape(receipt)).status
		}
		expect.Equal(t, "release, use, release, use", fmt.Sprint(release(), s.get(link).status, release(), s.get(link).status), "204 200 409 403")
		expect.Equal(t, "the receipt is in a log", strings.Contains(s.sidecar.Output()+s.gateway.Output(), receipt[65:105]), false)
	}, "release_on=asked", "log_level=debug")
}

func TestARegistryTablesRowIsSetFree(t *testing.T) {
	onDjangosTable(t, func(t *testing.T, s setup, django func(...string) string) {
		c, token := s.with("release_on=asked").start(), django("issue", "42")
		_, receipt, _ := strings.Cut(c.get("/verify?token="+token).body, `"receipt":"`)
		receipt, _, _ = strings.Cut(receipt, `"`)
		expect.Equal(t, "release", send("POST", "http://"+c.address+"/release", "receipt="+receipt).status, 204)
		expect.In(t, django("show", token), "used=False")
		expect.Equal(t, "a race", race(token, 8, c), "map[ok:1 replayed:7]")
	})
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) { return len(p), nil }

// pause is a reader with nothing in it, which does something when it is reached.
type pause func()

func (p pause) Read([]byte) (int, error) { p(); return 0, io.EOF }

func TestAGigabytePassesEachWayThroughAReload(t *testing.T) {
	skipUnlessMemoryCanBeMeasured(t)
	t.Parallel()
	const half = 1 << 29
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).EnableFullDuplex()
		_, _ = io.Copy(w, r.Body)
	}))
	defer app.Close()
	s := newSite(t, "..")
	s.startFront(proxyAlone, app.Listener.Addr().String(), "store_timeout=5s")
	body := io.MultiReader(io.LimitReader(zeros{}, half), pause(func() {
		expect.In(t, s.sidecar.reload(), "msg=reloaded")
		time.Sleep(21 * time.Second) // longer than the listener lets a short request last
	}), io.LimitReader(zeros{}, half))
	answer, err := http.Post("http://"+s.address+"/?token="+newToken(), "", body)
	expect.Must(0, err)
	defer answer.Body.Close()
	expect.Equal(t, "bytes that came back", expect.Must(io.Copy(io.Discard, answer.Body)), 2*half)
	s.sidecar.expectPeakUnder(64)
}
