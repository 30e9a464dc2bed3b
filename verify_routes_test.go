package main

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"runtime"
	"strings"
	"testing"
	"time"

	"oncegate/internal/result"
	"oncegate/internal/testserver"
)

// call is an HTTP request, in which each {T} stands for the token.
type call struct {
	line    string // method and target
	headers []string
	body    string
}

func (c call) send(g *testGate, token string) *httptest.ResponseRecorder {
	fill := strings.NewReplacer("{T}", token, "{escaped T}", url.QueryEscape(token)).Replace
	method, target, _ := strings.Cut(fill(c.line), " ")
	r := httptest.NewRequest(method, target, strings.NewReader(fill(c.body)))
	for _, header := range c.headers {
		name, value, _ := strings.Cut(fill(header), ": ")
		r.Header.Add(name, value)
	}
	w := httptest.NewRecorder()
	g.handler.ServeHTTP(w, r)
	return w
}

func get(target string, headers ...string) call { return call{line: "GET " + target, headers: headers} }

func post(kind, body string) call {
	return call{"POST /verify", []string{"Content-Type: " + kind}, body}
}

func newRequestID() string { return fmt.Sprintf("%.16x", sha256.Sum256([]byte(rand.Text()))) }

func viaNginx(method, uri string, headers ...string) call {
	return get("/auth/nginx/default/"+newRequestID(), append(headers, "X-Original-Method: "+method, "X-Original-URI: "+uri)...)
}

func viaTraefik(method, uri string, headers ...string) call {
	return get("/auth/traefik/default", append(headers, "X-Forwarded-Method: "+method, "X-Forwarded-Uri: "+uri,
		"X-Forwarded-Proto: http", "X-Forwarded-Host: example.com", "X-Forwarded-For: 127.0.0.1")...)
}

const (
	formType      = "application/x-www-form-urlencoded"
	multipartType = "multipart/form-data; boundary=b"
	multipartBody = "--b\r\nContent-Disposition: form-data; name=token\r\n\r\n{T}\r\n--b--\r\n"
)

var requestCases = map[string]struct {
	call
	want result.Result
	says string
}{
	"query":              {get("/verify?token={T}"), result.OK, ""},
	"named policy":       {get("/verify/default?token={escaped T}"), result.OK, ""},
	"among junk":         {get("/verify?a=%&b=1;2&token={T}&fbclid=x"), result.OK, ""},
	"twice":              {get("/verify?token={T}&token={escaped T}"), result.OK, ""},
	"two tokens":         {get("/verify?token={T}&%74oken=other"), result.Malformed, "two different"},
	"bearer":             {get("/verify", "Authorization: bearer {T}"), result.OK, ""},
	"two bearers":        {get("/verify", "Authorization: Bearer {T}", "Authorization: Bearer x"), result.Malformed, ""},
	"query before":       {get("/verify?token={T}", "Authorization: Bearer other"), result.OK, ""},
	"basic":              {get("/verify", "Authorization: Basic {T}"), result.Missing, ""},
	"empty":              {get("/verify?token="), result.Missing, ""},
	"form":               {post(formType, "a=1&token={escaped T}"), result.OK, ""},
	"multipart":          {post(multipartType, multipartBody), result.OK, ""},
	"JSON":               {post("application/json", ` {"a":[1e999],"token":"{T}"}`), result.OK, ""},
	"JSON as a form":     {post(formType, `{"token":"{T}"}`), result.OK, ""},
	"two JSON tokens":    {post("application/json", `{"token":"x","token":"{T}"}`), result.Malformed, ""},
	"broken JSON":        {post("application/json", `{"token":"{T}"`), result.Malformed, "body"},
	"JSON number":        {post("application/json", `{"token":1}`), result.Malformed, "body"},
	"large body":         {post(formType, "token={T}&a="+strings.Repeat("a", 64<<10)), result.TooLarge, ""},
	"HEAD":               {call{line: "HEAD /verify?token={T}"}, result.Probe, ""},
	"OPTIONS":            {call{line: "OPTIONS /verify?token={T}"}, result.Probe, ""},
	"nginx at /verify":   {get("/verify", "X-Original-URI: /?token={T}"), result.Missing, "/auth/nginx/default"},
	"Traefik at /verify": {get("/verify", "X-Forwarded-Uri: /?token={T}"), result.Missing, "/auth/traefik/default"},
	"a gateway at /peek": {get("/peek", "X-Forwarded-Uri: /", "Authorization: Bearer {T}"), result.Missing, "/auth/traefik/default"},
	"the wrong dialect":  {get("/auth/traefik/default", viaNginx("GET", "/?token={T}").headers...), result.Missing, "/auth/nginx/default"},
	"HEAD via /verify":   {get("/verify", "X-Forwarded-Uri: /", "X-Forwarded-Method: HEAD", "Authorization: Bearer {T}"), result.Probe, ""},
	"a browser":          {get("/verify", "Accept: text/html,application/xml;q=0.9,*/*;q=0.8"), result.Missing, "<h1>"},
	"not a browser":      {get("/verify", "Accept: application/json, text/html;q=0.5"), result.Missing, `{"result"`},

	"nginx":               {viaNginx("GET", "/a?token={T}"), result.OK, ""},
	"nginx, bearer":       {viaNginx("DELETE", "/a", "Authorization: Bearer {T}"), result.OK, ""},
	"nginx, HEAD":         {viaNginx("HEAD", "/a?token={T}"), result.Probe, ""},
	"nginx, forged URI":   {viaNginx("GET", "/a", "X-Forwarded-Uri: /?token={T}"), result.Missing, ""},
	"nginx, no URI":       {get("/auth/nginx/default?token={T}", "X-Forwarded-Uri: /?token={T}"), result.Missing, "X-Original-URI"},
	"nginx, no method":    {get("/auth/nginx/default", "X-Original-URI: /?token={T}"), result.Missing, "X-Original-Method"},
	"nginx, literal id":   {get("/auth/nginx/default/$request_id", viaNginx("GET", "/?token={T}").headers...), result.OK, ""},
	"Traefik":             {viaTraefik("POST", "/a?token={escaped T}"), result.OK, ""},
	"Traefik, OPTIONS":    {viaTraefik("OPTIONS", "/a?token={T}"), result.Probe, ""},
	"Traefik, forged URI": {viaTraefik("GET", "/a", "X-Original-URI: /?token={T}"), result.Missing, "no token"},
	"Traefik, two URIs":   {viaTraefik("GET", "/a", "X-Forwarded-Uri: /?token={T}"), result.Missing, "X-Forwarded-Uri"},

	"page":           {get("/page/nginx/default?token={T}", "X-Token-Result: replayed"), result.Replayed, "already been used"},
	"page of a pass": {get("/page/nginx/default?token={T}", "X-Token-Result: ok"), result.StoreUnavailable, ""},
	"page of junk":   {get("/page/nginx/default", "X-Token-Result: <b>"), result.StoreUnavailable, ""},
}

var statuses = map[result.Result]int{
	result.OK: 200, result.Missing: 401, result.Malformed: 401, result.TooLarge: 401,
	result.Probe: 403, result.Replayed: 403, result.StoreUnavailable: 503,
}

func TestRequests(t *testing.T) {
	g := newWorld(t).gate("")
	p := g.byDefault()
	for name, c := range requestCases {
		t.Run(name, func(t *testing.T) {
			token := p.fresh()
			w := c.send(g, token)
			expect(t, "result", w.Header().Get("X-Token-Result"), c.want.String())
			expect(t, "status", w.Code, statuses[c.want])
			expect(t, "spent", p.peek(token) == result.Replayed, c.want == result.OK)
			expectIn(t, w.Body.String(), c.says)
			expect(t, "Cache-Control", w.Header().Get("Cache-Control"), "no-store")
			expect(t, "WWW-Authenticate", w.Header().Get("WWW-Authenticate") != "", w.Code == 401)
			for _, header := range []string{"Result", "Policy", "Id", "Subject", "Payload"} {
				expect(t, "copies of X-Token-"+header, len(w.Header().Values("X-Token-"+header)), 1)
			}
			if strings.Contains(c.line, "/auth/") && c.want == result.OK || strings.Contains(c.line, "/auth/nginx") && c.says == "" {
				expect(t, "body", w.Body.String(), "")
			}
		})
	}
}

func TestRoutesThatGiveNoVerdict(t *testing.T) {
	w := newWorld(t)
	g := w.gate("policies: {reset: {}}")
	log := captureLog(t)
	for line, status := range map[string]int{
		"GET /verify?token={T}": 404, "GET /peek/Reset?token={T}": 404, "GET /auth/nginx/other": 404,
		"GET /auth/traefik/reset/id": 404, "PUT /verify/reset?token={T}": 405, "GET /admin/fence/reset": 404,
		"GET /auth": 404, "GET /healthz": 200, "GET /readyz": 200, "GET /metrics": 200,
	} {
		expect(t, line, call{line: line}.send(g, g.named("reset").fresh()).Code, status)
	}
	expect(t, "markers", len(w.markers()), 0)
	expect(t, "lines logged", strings.Count(log.String(), "No such"), 2)
	expect(t, "/metrics, when it is served elsewhere", get("/metrics").send(w.gate("metrics_listen: ':1'"), "").Code, 404)
	w.Close()
	expect(t, "/readyz with no store", get("/readyz").send(g, "").Code, 503)
	expect(t, "/healthz with no store", get("/healthz").send(g, "").Code, 200)
}

func TestAnswers(t *testing.T) {
	w := newWorld(t)
	w.now = time.Date(2026, 12, 21, 12, 0, 0, 0, time.UTC)
	g := w.gate("subject_field: who")
	const payload = `{"who":" a\u00e9%\r\n b ","n":123456789012345678901234567890.10}`
	token := must(g.byDefault().Format.Sign(payload, w.now))
	id := fmt.Sprintf("%x", sha256.Sum256([]byte(token)))
	for _, route := range []string{"/peek", "/verify"} {
		got := get(route+"?token={T}").send(g, token)
		expect(t, "body", got.Body.String(), `{"result":"ok","policy":"default","subject":" aé%\r\n b ","payload":`+payload+
			`,"token_id":"`+id+`","issued_at":"2026-12-21T12:00:00Z","expires_at":"2026-12-21T12:30:00Z"}`+"\n")
		expect(t, "subject", got.Header().Get("X-Token-Subject"), "%20a%C3%A9%25%0D%0A b%20")
		expect(t, "payload", got.Header().Get("X-Token-Payload"), base64.RawURLEncoding.EncodeToString([]byte(payload)))
		expect(t, "id", got.Header().Get("X-Token-Id"), id)
	}
	expect(t, "refusal", get("/verify?token={T}").send(g, token).Body.String(),
		`{"result":"replayed","policy":"default","message":"This token has already been used."}`+"\n")
}

func TestAPayloadTooLargeForAHeader(t *testing.T) {
	g := newWorld(t).gate("")
	p := g.byDefault()
	sized := func(n int) string { return must(p.sign(`"`+strings.Repeat("a", n-2)+`"`, p.now())) }
	expect(t, "4 KiB at a gateway", viaTraefik("GET", "/?token={T}").send(g, sized(4096)).Code, 200)
	expect(t, "more", viaTraefik("GET", "/?token={T}").send(g, sized(4097)).Header().Get("X-Token-Result"), "too_large")
	got := get("/verify?token={T}").send(g, sized(4097))
	expect(t, "the same token at /verify", got.Code, 200)
	expect(t, "its header", got.Header().Get("X-Token-Payload"), "")
	expectIn(t, got.Body.String(), `"payload":"`+strings.Repeat("a", 4095))
}

type endless struct{ read int }

func (e *endless) Read(p []byte) (int, error) { e.read += len(p); return len(p), nil }

func TestALargeBodyIsNotRead(t *testing.T) {
	g := newWorld(t).gate("")
	for length, most := range map[int64]int{1 << 30: 0, -1: 64<<10 + 1} {
		body := &endless{}
		r, w := httptest.NewRequest(http.MethodPost, "/verify", body), httptest.NewRecorder()
		r.ContentLength = length
		g.handler.ServeHTTP(w, r)
		expect(t, "result", w.Header().Get("X-Token-Result"), "too_large")
		expect(t, "bytes read", body.read, most)
	}
}

func TestMetrics(t *testing.T) {
	w := newWorld(t)
	g := w.gate("")
	label := `{store="redis://` + w.Addr() + `/0"}`
	scrape := func() string { return get("/metrics").send(g, "").Body.String() }
	before := scrape()
	token := g.byDefault().fresh()
	for _, c := range []call{get("/peek?token={T}"), get("/verify?token={T}"), viaTraefik("GET", "/?token={T}"), get("/verify/junk")} {
		c.send(g, token)
	}
	expectIn(t, scrape(), "oncegate_store_up"+label+" 1")
	w.Close()
	get("/verify?token={T}").send(g, token)
	expectIn(t, scrape(),
		`oncegate_verifications_total{policy="default",result="ok"} 1`,
		`oncegate_verifications_total{policy="default",result="replayed"} 1`,
		`oncegate_verifications_total{policy="default",result="store_unavailable"} 1`,
		`oncegate_peeks_total{policy="default",result="ok"} 1`,
		`oncegate_verify_duration_seconds_count{policy="default"} 3`,
		`oncegate_replay_delay_seconds_count{policy="default"} 1`,
		"oncegate_store_up"+label+" 0", "oncegate_store_errors_total"+label+" 1",
		"oncegate_store_duration_seconds_count"+label+" 4", `oncegate_build_info{version=`)
	expect(t, "series, against those at the start", strings.Count(scrape(), "\noncegate_"), strings.Count(before, "\noncegate_"))
}

// A request passes only if it holds the one valid token, and whatever it holds gets a verdict.
func FuzzRequest(f *testing.F) {
	g := newWorld(f).gate("")
	mux, p := g.handler, g.byDefault()
	token := p.fresh()
	id := fmt.Sprintf("%x", sha256.Sum256([]byte(token)))
	for _, c := range requestCases {
		if _, query, _ := strings.Cut(c.line, "?"); len(c.body) < 1000 {
			f.Add(query, "Bearer {T}", "text/html", formType, c.body)
		}
	}
	f.Add("", "", "*/*;q=x", multipartType, multipartBody)
	f.Fuzz(func(t *testing.T, query, authorization, accept, kind, body string) {
		fill := strings.NewReplacer("{T}", token).Replace
		for _, path := range []string{"/peek", "/auth/traefik/default"} {
			r, w := httptest.NewRequest(http.MethodPost, path, nil), httptest.NewRecorder()
			r.URL.RawQuery, r.Body = fill(query), io.NopCloser(strings.NewReader(fill(body)))
			r.Header = http.Header{
				"Authorization": {fill(authorization)}, "Accept": {accept}, "Content-Type": {kind},
				"X-Forwarded-Uri": {"/?" + fill(query)}, "X-Forwarded-Method": {"GET"},
			}
			mux.ServeHTTP(w, r)
			passed := w.Code == 200 && w.Header().Get("X-Token-Id") == id
			if !passed && w.Code != 401 && w.Code != 403 || strings.Contains(w.Body.String(), token) {
				t.Fatalf("%s: %d %s", path, w.Code, w.Body)
			}
		}
	})
}

// BenchmarkHandler is everything but the HTTP server, with 64 requests at once on a real Redis.
func BenchmarkHandler(b *testing.B) {
	g := startGate(b, testserver.StartRedis(b).URL(), "salt: a")
	routes, uris := g.handler, make(chan string, b.N)
	for range b.N {
		uris <- "/reset?token=" + g.byDefault().fresh()
	}
	b.ReportAllocs()
	b.SetParallelism(max(1, 64/runtime.GOMAXPROCS(0)))
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		r := httptest.NewRequest(http.MethodGet, "/auth/traefik/default", nil)
		r.Header = http.Header{"X-Forwarded-Method": {"GET"}, "X-Forwarded-Uri": {""}}
		for pb.Next() {
			w := httptest.NewRecorder()
			r.Header["X-Forwarded-Uri"][0] = <-uris
			if routes.ServeHTTP(w, r); w.Code != http.StatusOK {
				b.Errorf("status %d", w.Code)
			}
		}
	})
}

func TestARequestIDCountsOnlyIfItLooksRandom(t *testing.T) {
	g, log := newWorld(t).gate(""), captureLog(t)
	twice := func(id string) string {
		ask, token := get("/auth/nginx/default/"+id, "X-Original-Method: GET", "X-Original-URI: /?token={T}"), g.byDefault().fresh()
		return ask.result(g, token) + " " + ask.result(g, token)
	}
	for _, id := range []string{newRequestID(), "7c9e6679-7425-40de-944b-e07fc1f90ae7", "01ARZ3NDEKTSV4RRFFQ69G5FAV"} {
		expect(t, id, twice(id), "ok ok")
	}
	expect(t, "the log so far", log.String(), "")
	pasted := newRequestID()
	twice(pasted)
	for _, id := range []string{
		"request_id", "$request_id", "%7Bhttp.request.uuid%7D", "http.request.uuid", "1", "-", "deadbeef", strings.Repeat("0", 32),
		"00000000-0000-0000-0000-000000000001", "PUT_THE_REQUEST_ID_OF_NGINX_HERE", "the-request-id-of-gateway-number-12", pasted, pasted,
	} {
		expect(t, id, twice(id), "ok replayed")
	}
	expect(t, "lines in the log", strings.Count(log.String(), "does not look random"), 1)
}
