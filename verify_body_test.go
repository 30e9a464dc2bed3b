package main

// These tests send bodies through the proxy, the one entry point that sees them.

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/result"
	"oncegate/internal/testserver"
)

const (
	jsonType = "application/json"
	inBody   = "paths: [/accept]\ntoken_from: ['body:user.token']\nmax_body: 20KiB\n"
)

func part(name, value string) string {
	return "--b\r\nContent-Disposition: form-data; name=\"" + name + "\"\r\n\r\n" + value + "\r\n"
}

// resultOf is what the client was told, or else what the application was.
func (p *proxied) resultOf(answer testserver.Reply) string {
	if answer.Header.Get("X-Token-Result") != "" {
		return answer.Header.Get("X-Token-Result")
	}
	return p.Last().Header.Get("X-Token-Result")
}

// sent is a request to the proxy, in which {T} is a fresh token and {S} a spent one.
type sent struct{ line, kind, body, want string }

func (p *proxied) expectEach(t *testing.T, cases []sent, headers ...string) {
	t.Helper()
	policy := p.byDefault()
	spent := policy.fresh()
	policy.use(spent)
	for _, c := range cases {
		for _, isChunked := range []bool{false, true} {
			token, visits := policy.fresh(), len(p.Visits())
			fill := strings.NewReplacer("{T}", token, "{S}", spent).Replace
			what := fmt.Sprintf("%s %s %.80q, chunked: %v", c.line, c.kind, c.body, isChunked)
			all := append([]string{"Do-Echo: yes"}, headers...)
			if c.kind != "" {
				all = append(all, "Content-Type: "+c.kind)
			}
			answer := p.Send(fill(c.line), fill(c.body), isChunked, all...)

			passes := c.want == "ok" || c.want == "unguarded" || c.want == "unspent"
			expect.Equal(t, what, p.resultOf(answer), c.want)
			expect.Equal(t, what+": the application got the body", answer.Body == fill(c.body), passes)
			expect.Equal(t, what+": visits", len(p.Visits()) > visits, passes)
			expect.Equal(t, what+": spent", policy.peek(token) == result.Replayed, c.want == "ok")
		}
	}
}

func TestATokenInABodyPassesOnce(t *testing.T) {
	large := strings.Repeat("x", 20<<10)
	startProxied(t, inBody).expectEach(t, []sent{
		{"POST /accept", jsonType, `{"a": [1, "é"], "user": {"token": "{T}"}}` + "\n", "ok"},
		{"POST /accept", "text/plain", `{"user": {"token": " {T}\n"}}`, "ok"},
		{"PUT /accept", formType, "a=%&user%5Btoken%5D={T}", "ok"},
		{"POST /accept", formType, "user.token={T}&a=" + large[:19<<10], "ok"},
		{"POST /accept", multipartType, part("a", "{S}") + part("user[token]", "{T}") + "--b--\r\n", "ok"},
		{"POST /accept?user[token]={T}", jsonType, `{"token": "{S}", "next": "/?user[token]={S}"}`, "ok"},
		{"POST /accept?user[token]={T}", formType, "user[token]={T}", "ok"},
		{"GET /accept?user[token]={T}", "", "", "ok"},
		{"GET /page?user[token]={T}", "", "", "unguarded"},
		{"POST /page", formType, "user[token]={T}", "unguarded"},

		{"POST /accept", jsonType, `{"user": {"token": "{S}"}}`, "replayed"},
		{"POST /accept", jsonType, `{"token": "{T}"}`, "missing"},
		{"POST /accept", jsonType, `{"user": {"token": 1}}`, "missing"},
		{"POST /accept", jsonType, `{"user": {"token": "x{T}"}}`, "bad_signature"},
		{"POST /accept", jsonType, `{"user": {"token": "{T})."}}`, "malformed"},
		{"POST /accept", jsonType, `{"user": {"token": "{T}"}`, "malformed"},
		{"POST /accept", multipartType, part("user[token]", "{T}") + part("a", "breaks off"), "malformed"},
		{"POST /accept", jsonType, `{"user": {"token": "{T}", "token": "{S}"}}`, "malformed"},
		{"POST /accept?[user][token]={S}", jsonType, `{"user": {"token": "{T}"}}`, "malformed"},
		{"POST /accept?user[token]={T}", formType, "user]token={S}", "malformed"},
		{"POST /accept", jsonType, `{"user": {"token": "{T}"}, "a": "` + large + `"}`, "too_large"},
		{"POST /accept", formType, large, "missing"},
		{"POST /accept", formType, large + "x", "too_large"},
		{"POST /accept", jsonType, `{"user": {"token": "{T}"}, "a": ` + strings.Repeat("[", 600) + strings.Repeat("]", 600) + "}", "too_large"},
	})
	startProxied(t, inBody).expectEach(t, []sent{{"POST /accept?user[token]={T}", jsonType, "\x1f\x8b", "malformed"}}, "Content-Encoding: gzip")
}

func TestASecondTokenInABodyIsRefused(t *testing.T) {
	p := startProxied(t, "paths: [/login]\ntoken_from: ['query:token', 'path:/reset/{token}']")
	p.expectEach(t, []sent{
		{"POST /login?token={T}", formType, "token={S}", "malformed"},
		{"POST /login?token={T}", formType, "a=1;[token]=+{S}%0A", "malformed"},
		{"POST /login?token={T}", formType, strings.Repeat("token=a:b"+strings.Repeat("c", 30)+"&", 100) + "token={S}", "malformed"},
		{"GET /login?token={T}", jsonType, `{"token": "{S}"}`, "malformed"},
		{"POST /fr/login?token={T}", multipartType, part("token", "{S}") + "--b--\r\n", "malformed"},
		{"POST /reset/{T}", formType, "token={S}", "malformed"},

		{"POST /login", formType, "token={T}", "missing"},
		{"POST /login?token={T}", formType, "token={T}&_token=csrf&old_token={S}&next=%2F%3Ftoken%3D{S}", "ok"},
		{"POST /login?token={T}", "text/csv", "link\n/?a&token={S}\n", "ok"},
		{"POST /login?token={T}", jsonType, `{"not valid`, "ok"},
	})

	// Rack reads a body that has no type as a form.
	p.Send("POST /login?token="+p.byDefault().fresh(), "token=a", false, "Content-Type: text/plain", "Connection: Content-Type")
	expect.Equal(t, "the type that the application got", p.Last().Header.Get("Content-Type"), "text/plain")
}

func TestALargeBodyIsCutOffBeforeASecondToken(t *testing.T) {
	received := make(chan string)
	app := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		received <- string(body)
	}))
	t.Cleanup(app.Close)
	p := &proxied{}
	p.front(t, "upstream: "+app.URL+"\nmax_body: 1KiB")
	other, padding := p.byDefault().fresh(), strings.Repeat("x", 100<<10)
	bodies := map[string]string{
		formType:      "a=" + padding + "&token=" + other,
		jsonType:      `{"a": "` + padding + `", "token": "` + other + `"}`,
		multipartType: part("a", padding) + part("token", other) + "--b--\r\n",
	}
	for kind, body := range bodies {
		for _, isChunked := range []bool{false, true} {
			answers := make(chan testserver.Reply, 1)
			send := func(body string) {
				answers <- p.Send("POST /?token="+p.byDefault().fresh(), body, isChunked, "Content-Type: "+kind)
			}
			go send(body)
			expect.Equal(t, kind+": the application saw the token", strings.Contains(<-received, other), false)
			expect.Equal(t, kind, (<-answers).Header.Get("X-Token-Result"), "malformed")

			honest := strings.Replace(body, "token", "other", 1)
			go send(honest)
			expect.Equal(t, kind+": an honest body arrives whole", <-received == honest, true)
			expect.Equal(t, kind, (<-answers).Status, http.StatusOK)
		}
	}
	expect.In(t, get("/metrics").send(p.testGate, "").Body.String(), "oncegate_upstream_errors_total 0")

	// Django acts on a form that breaks off, so a token must not leave the proxy before its field has ended.
	for _, kind := range []string{formType, multipartType} {
		start, _, _ := strings.Cut(bodies[kind], other)
		conn := p.Begin("POST /?token="+p.byDefault().fresh(), "Content-Type: "+kind, "Content-Length: 999999")
		expect.Must(io.WriteString(conn, start+other))
		conn.Close()
		expect.Equal(t, kind+": it saw the token in a body that broke off", strings.Contains(<-received, other), false)
	}
}

func TestABodyIsReadBeforeItsTokenIsSpent(t *testing.T) {
	p := startProxied(t, "")
	token := p.byDefault().fresh()
	conn := p.Begin("POST /?token="+token, "Content-Length: 20000", "Expect: 100-continue")
	defer conn.Close()
	answers := bufio.NewReader(conn)
	expect.In(t, expect.Must(answers.ReadString('\n')), "100 Continue")
	expect.Must(conn.Write(make([]byte, 15000)))
	expect.Equal(t, "while it arrives", p.byDefault().peek(token), result.OK)

	expect.Must(0, conn.(interface{ CloseWrite() error }).CloseWrite())
	expect.In(t, string(expect.Must(io.ReadAll(answers))), "401", "broke off")
	expect.Equal(t, "after it broke off", p.byDefault().peek(token), result.OK)
	expect.Equal(t, "visits", len(p.Visits()), 0)
}

func TestARefusalThatNeedsNoBodyDoesNotWaitForOne(t *testing.T) {
	for yaml, want := range map[string]string{"": "missing", inBody: "too_large"} {
		conn := startProxied(t, yaml).Begin("POST /accept", "Content-Length: 30000", "Expect: 100-continue")
		answer, err := http.ReadResponse(bufio.NewReader(conn), nil)
		expect.Must(0, err)
		expect.Equal(t, "the first answer", answer.Header.Get("X-Token-Result"), want)
		conn.Close()
		answer.Body.Close()
	}
}

func TestAGatewayCannotVouchForABody(t *testing.T) {
	p := startProxied(t, inBody)
	token := p.byDefault().fresh()
	expect.In(t, site("POST", "/accept?user[token]={T}").send(p.testGate, token).Body.String(), `"missing"`, "does not send the body")
	expect.Equal(t, "the application's own call", p.byDefault().use(token), result.OK)
}

func TestAllowOrigins(t *testing.T) {
	const listed, asks = "Origin: https://app.example", "Access-Control-Request-Method: POST"
	p := startProxied(t, inBody+"allow_origins: ['HTTPS://App.example:443/']")
	p.expectEach(t, []sent{
		{"OPTIONS /accept", "", "", "unguarded"},
		{"OPTIONS /accept?user[token]={T}", "", "", "probe"},
		{"OPTIONS /accept?[user][token]={S}", "", "", "probe"},
		{"OPTIONS /accept", formType, "user[token]={S}", "probe"},
	}, listed, asks)
	expect.Equal(t, "an OPTIONS that is no preflight", p.resultOf(p.Ask("OPTIONS /accept", listed)), "probe")
	other := startProxied(t, inBody)
	expect.Equal(t, "a preflight without the setting", other.resultOf(other.Ask("OPTIONS /accept", listed, asks)), "probe")

	allowed := func(p *proxied, headers ...string) string {
		h := p.Ask("POST /accept?user[token]="+p.byDefault().aged(time.Hour), headers...).Header
		return strings.TrimSpace(h.Get("Access-Control-Allow-Origin") + " " + h.Get("Access-Control-Allow-Credentials"))
	}
	expect.Equal(t, "a listed origin", allowed(p, listed), "https://app.example true")
	expect.Equal(t, "another", allowed(p, listed+".evil.example"), "")
	expect.Equal(t, "without the setting", allowed(other, listed), "")
	expect.Equal(t, "any origin", allowed(startProxied(t, inBody+"allow_origins: ['*']"), listed), "*")
	failed := p.Ask("POST /accept?user[token]="+p.byDefault().fresh(), listed, "Do-Crash: yes")
	expect.Equal(t, "when the application fails", failed.Header.Get("Access-Control-Allow-Origin"), "https://app.example")

	g := newWorld(t).gate("allow_origins: [https://app.example]")
	expect.Equal(t, "a preflight under forward auth", site("OPTIONS", "/", listed, asks).result(g, ""), "unguarded")
	expect.Equal(t, "a refusal there", site("GET", "/", listed).send(g, "").Header().Get("Access-Control-Allow-Origin"), "https://app.example")
	expect.Equal(t, "/verify", get("/verify?token={T}", listed).send(g, g.byDefault().fresh()).Header().Get("Access-Control-Allow-Origin"), "")
}
