package main

// These tests reach Decide through the entry points, as an application, a gateway or a client does.

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"oncegate/internal/expect"
	"oncegate/internal/result"
	"oncegate/internal/testserver"
)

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
			expect.Equal(t, "result", w.Header().Get("X-Token-Result"), c.want.String())
			expect.Equal(t, "status", w.Code, statuses[c.want])
			expect.Equal(t, "spent", p.peek(token) == result.Replayed, c.want == result.OK)
			expect.In(t, w.Body.String(), c.says)
			expect.Equal(t, "Cache-Control", w.Header().Get("Cache-Control"), "no-store")
			expect.Equal(t, "WWW-Authenticate", w.Header().Get("WWW-Authenticate") != "", w.Code == 401)
			for _, header := range []string{"Result", "Policy", "Id", "Subject", "Payload"} {
				expect.Equal(t, "copies of X-Token-"+header, len(w.Header().Values("X-Token-"+header)), 1)
			}
			if strings.Contains(c.line, "/auth/") && c.want == result.OK || strings.Contains(c.line, "/auth/nginx") && c.says == "" {
				expect.Equal(t, "body", w.Body.String(), "")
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
		expect.Equal(t, line, call{line: line}.send(g, g.named("reset").fresh()).Code, status)
	}
	expect.Equal(t, "markers", len(w.markers()), 0)
	expect.Equal(t, "lines logged", strings.Count(log.String(), "No such"), 2)
	expect.Equal(t, "/metrics, when it is served elsewhere", get("/metrics").send(w.gate("metrics_listen: ':1'"), "").Code, 404)
	w.Close()
	expect.Equal(t, "/readyz with no store", get("/readyz").send(g, "").Code, 503)
	expect.Equal(t, "/healthz with no store", get("/healthz").send(g, "").Code, 200)
}

func TestAnswers(t *testing.T) {
	w := newWorld(t)
	w.now = time.Date(2026, 12, 21, 12, 0, 0, 0, time.UTC)
	g := w.gate("subject_field: who")
	const payload = `{"who":" a\u00e9%\r\n b ","n":123456789012345678901234567890.10}`
	token := expect.Must(g.byDefault().Format.Sign(payload, w.now))
	id := fmt.Sprintf("%x", sha256.Sum256([]byte(token)))
	for _, route := range []string{"/peek", "/verify"} {
		got := get(route+"?token={T}").send(g, token)
		expect.Equal(t, "body", got.Body.String(), `{"result":"ok","policy":"default","subject":" aé%\r\n b ","payload":`+payload+
			`,"token_id":"`+id+`","issued_at":"2026-12-21T12:00:00Z","expires_at":"2026-12-21T12:30:00Z"}`+"\n")
		expect.Equal(t, "subject", got.Header().Get("X-Token-Subject"), "%20a%C3%A9%25%0D%0A b%20")
		expect.Equal(t, "payload", got.Header().Get("X-Token-Payload"), base64.RawURLEncoding.EncodeToString([]byte(payload)))
		expect.Equal(t, "id", got.Header().Get("X-Token-Id"), id)
	}
	expect.Equal(t, "refusal", get("/verify?token={T}").send(g, token).Body.String(),
		`{"result":"replayed","policy":"default","message":"This token has already been used."}`+"\n")
}

func TestAPayloadTooLargeForAHeader(t *testing.T) {
	g := newWorld(t).gate("")
	p := g.byDefault()
	sized := func(n int) string { return expect.Must(p.sign(`"`+strings.Repeat("a", n-2)+`"`, p.now())) }
	expect.Equal(t, "4 KiB at a gateway", viaTraefik("GET", "/?token={T}").send(g, sized(4096)).Code, 200)
	expect.Equal(t, "more", viaTraefik("GET", "/?token={T}").send(g, sized(4097)).Header().Get("X-Token-Result"), "too_large")
	got := get("/verify?token={T}").send(g, sized(4097))
	expect.Equal(t, "the same token at /verify", got.Code, 200)
	expect.Equal(t, "its header", got.Header().Get("X-Token-Payload"), "")
	expect.In(t, got.Body.String(), `"payload":"`+strings.Repeat("a", 4095))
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
		expect.Equal(t, id, twice(id), "ok ok")
	}
	expect.Equal(t, "the log so far", log.String(), "")
	pasted := newRequestID()
	twice(pasted)
	for _, id := range []string{
		"request_id", "$request_id", "%7Bhttp.request.uuid%7D", "http.request.uuid", "1", "-", "deadbeef", strings.Repeat("0", 32),
		"00000000-0000-0000-0000-000000000001", "PUT_THE_REQUEST_ID_OF_NGINX_HERE", "the-request-id-of-gateway-number-12", pasted, pasted,
	} {
		expect.Equal(t, id, twice(id), "ok replayed")
	}
	expect.Equal(t, "lines in the log", strings.Count(log.String(), "does not look random"), 1)
}

func TestLinksAsTheyArrive(t *testing.T) {
	g := newWorld(t).gate(`token_from: ["query:token", header: X-Link, "cookie:link", bearer, "path:/r/{user}/{token}/"]`)
	p := g.byDefault()
	for name, via := range viaEach {
		for _, c := range []struct {
			colon, uri, header string
			want               result.Result
		}{
			{"%3A", "/?token={T}", "", result.OK}, {"%3a", "/?token={T}", "", result.OK}, {"%253A", "/?token={T}", "", result.OK},
			{":", "/?token={T}%20", "", result.OK}, {":", "/?token={T}+", "", result.OK}, {":", "/?token={T}%0D%0A", "", result.OK},
			{":", "/?token={T}.", "", result.OK}, {":", "/?token={T},", "", result.OK}, {"%3A", "/?token={T}).", "", result.OK},
			{":", "/?token={T}%3E", "", result.OK}, {":", "/?token={T}%C2%A0%C2%BB", "", result.OK}, {"%3A", "/?token={T}%", "", result.OK},
			{":", "/?utm_source=mail&token={T}&fbclid=x", "", result.OK}, {":", "/?token={T}?utm_source=mail", "", result.OK},
			{":", "/?a=1&amp;token={T}", "", result.OK}, {":", "/?a=100%&b=1;2&token={T}", "", result.OK},
			{":", "/?token={T}&token={T}", "", result.OK}, {":", "/?token={T}&token={T}.", "", result.OK},
			{":", "/?token={T}&token=OTHER", "", result.Malformed}, {":", "/?token=x{T}", "", result.BadSignature},
			{":", "/?token={T}Thanks", "", result.OK}, {":", "/?token=3D{T}", "", result.OK}, {":", "/?token%3D{T}", "", result.OK},
			{":", "/r/7/{T}", "", result.OK}, {":", "/r/7/{T}Thanks,", "", result.OK}, {":", "/r/7/{T}/%20https:%2F%2Fa/b).", "", result.OK},
			{":", "/r/7/x{T}/more", "", result.Missing},
			{":", "//a/../b?token={T}", "", result.OK},
			{":", "/", "authorization: bearer {T}", result.OK}, {":", "/", "x-link: {T}", result.OK},
			{"%3A", "/", "Cookie: a=b; link={T}", result.OK}, {":", "/", "Cookie: link={T}; link=x", result.Malformed},
			{"%3A", "/r/7/{T}/?a=b", "", result.OK}, {":", "/r/{T}/", "", result.Missing}, {":", "/r/7/{T}/more", "", result.OK},
			{":", "/?token=first", "x-link: {T}", result.Malformed},
			{":", "/?token={T}", "Sec-Purpose: prefetch;prerender", result.Probe},
			{":", "/?token={T}", "User-Agent: Mozilla/4.0 (compatible; ms-office; MSOffice 16)", result.Probe},
			{":", "/?token={T}", "User-Agent: curl/8.5.0", result.OK},
		} {
			token := p.fresh()
			var headers []string
			if c.header != "" {
				headers = append(headers, c.header)
			}
			got := via("GET", c.uri, headers...).result(g, strings.ReplaceAll(token, ":", c.colon))
			expect.Equal(t, name+" "+c.uri+" "+c.header, got, c.want.String())
			expect.Equal(t, "and then the clean link", via("GET", "/?token={T}").result(g, token), map[bool]string{true: "replayed", false: "ok"}[c.want == result.OK])
		}
		token := p.fresh()
		expect.Equal(t, name+": a scanner's HEAD", via("HEAD", "/?token={T}").result(g, token), "probe")
		expect.Equal(t, name+": the click", via("GET", "/?token={T}").result(g, token), "ok")
	}
	for _, length := range []int{10, 100} {
		expect.In(t, viaTraefik("GET", "/?token={T}", "Accept: text/html").send(g, p.fresh()[:length]).Body.String(), "Copy the whole link")
	}
}

func TestBodiesAsEditorsSaveThem(t *testing.T) {
	g := newWorld(t).gate(withAdmin + "path_field: p")
	asUTF16 := func(order binary.ByteOrder, text string) string {
		return string(expect.Must(binary.Append(nil, order, utf16.Encode([]rune(text)))))
	}
	for name, save := range map[string]func(string) string{
		"with a mark and CRLF": func(text string) string { return "\ufeff" + text + "\r\n" },
		"as UTF-16":            func(text string) string { return asUTF16(binary.LittleEndian, "\ufeff"+text+"\r\n") },
		"as big-endian UTF-16": func(text string) string { return asUTF16(binary.BigEndian, "\ufeff"+text) },
	} {
		for _, body := range []string{`{"token":"T","path":"/é"}`, "\r\n  " + `{"token":"T","path":"/é"}`, "token=T&path=/é"} {
			token := expect.Must(g.byDefault().sign(`{"p":"/é"}`, time.Now()))
			expect.Equal(t, name+" "+body, post(formType, save(strings.Replace(body, "T", token, 1))).result(g, ""), "ok")
		}
		expect.Equal(t, name+", to an admin route", g.admin("POST /admin/tokens/default", save(`{"subject":1}`)).Code, 201)
	}
	expect.Equal(t, "UTF-16 with no mark", g.admin("POST /admin/tokens/default", asUTF16(binary.LittleEndian, `{"subject":1}`)).Code, 201)
}

func TestConfirm(t *testing.T) {
	w := newWorld(t)
	a, b := w.gate("spend_on: confirm"), w.gate("spend_on: confirm")
	p := a.byDefault()
	for _, via := range []func(string, string, ...string) call{viaTraefik, viaEach["caddy"], viaEach["envoy"]} {
		token, other := p.fresh(), p.fresh()
		page := via("GET", "/a?token={T}").send(a, token)
		expect.Equal(t, "the page's status", page.Code, 403)
		expect.Equal(t, "its payload", page.Header().Get("X-Token-Payload"), "")
		expect.In(t, page.Body.String(), `<form method="post">`)
		click := via("POST", "/a?token={T}").send(a, token)
		expect.Equal(t, "the click's status", click.Code, 303)
		expect.Equal(t, "its Location", click.Header().Get("Location"), "/a?token="+token)
		cookie := expect.Must(http.ParseSetCookie(click.Header().Get("Set-Cookie")))
		expect.Equal(t, "HttpOnly, short-lived and without the token", cookie.HttpOnly && cookie.MaxAge == 60 && !strings.Contains(cookie.Raw, token[len(token)-20:]), true)
		with := "Cookie: " + cookie.Name + "=" + cookie.Value
		otherName, _, _ := strings.Cut(via("POST", "/a?token={T}").send(a, other).Header().Get("Set-Cookie"), "=")
		expect.Equal(t, "another token", via("GET", "/a?token={T}", with+"; "+otherName+"="+cookie.Value).result(b, other), "confirm")
		expect.Equal(t, "a second click", via("POST", "/a?token={T}", with).send(b, token).Code, 303)
		expect.Equal(t, "another method", via("PUT", "/a?token={T}", with).result(b, token), "confirm")
		w.now = w.now.Add(2 * time.Minute)
		expect.Equal(t, "a stale cookie", via("GET", "/a?token={T}", with).result(b, token), "confirm")
		w.now = w.now.Add(-2 * time.Minute)
		expect.Equal(t, "with the cookie, on another sidecar", via("GET", "/a?token={T}", with).result(b, token), "ok")
		for _, method := range []string{"GET", "POST"} {
			expect.Equal(t, "once it is spent", via(method, "/a?token={T}").result(a, token), "replayed")
			expect.Equal(t, "an expired link", via(method, "/a?token={T}").result(a, p.aged(time.Hour)), "expired")
		}
	}
	elsewhere := viaTraefik("POST", "https://evil.example/a?token={T}").send(a, p.fresh())
	expect.Equal(t, "the Location for a URI with a host", elsewhere.Header().Get("Location")[:3], "/a?")
	secure := get("/page/nginx/default", viaNginx("POST", "/?token={T}", "X-Token-Result: confirm", "X-Forwarded-Proto: https").headers...)
	expect.In(t, secure.send(a, p.fresh()).Header().Get("Set-Cookie"), "Secure")
	expect.Equal(t, "/verify needs no click", get("/verify?token={T}").result(a, p.fresh()), "ok")
	expect.In(t, viaEach["ingress-nginx"]("GET", "/?token={T}").send(a, p.fresh()).Body.String(), "cannot show the page")
}

func TestSubmit(t *testing.T) {
	g := newWorld(t).gate("spend_on: submit\nmethod_field: m")
	for name, via := range viaEach {
		token := expect.Must(g.byDefault().sign(`{"user_id":7,"m":"post"}`, time.Now()))
		expect.Equal(t, "the form's subject", via("GET", "/?token={T}").send(g, token).Header().Get("X-Token-Subject"), "7")
		expect.Equal(t, "a prefetch", via("GET", "/?token={T}", "Purpose: prefetch").result(g, token), "probe")
		for _, step := range []string{"GET unspent", "HEAD unspent", "OPTIONS probe", "PUT wrong_request", "POST ok", "POST replayed", "GET replayed"} {
			method, want, _ := strings.Cut(step, " ")
			expect.Equal(t, name+" "+method, via(method, "/?token={T}").result(g, token), want)
		}
	}
}

func TestATokenThatNamesItsRequest(t *testing.T) {
	g := newWorld(t).gate("path_field: p\nmethod_field: m")
	sign := func(payload string) string { return expect.Must(g.byDefault().sign(payload, time.Now())) }
	for name, via := range viaEach {
		token := sign(`{"p":"/files/a é.pdf","m":"GET"}`)
		for _, path := range []string{"/files/b.pdf", "/files/a%20%C3%A9.pdf/../b.pdf", "/files/x/../a%20%C3%A9.pdf", "/files%2Fa%20%C3%A9.pdf", "/files/a%2520%C3%A9.pdf"} {
			expect.Equal(t, name+" "+path, via("GET", path+"?token={T}").result(g, token), "wrong_request")
		}
		expect.Equal(t, "another method", via("DELETE", "/files/a%20%C3%A9.pdf?token={T}").result(g, token), "wrong_request")
		expect.Equal(t, "the right request", via("GET", "/files/a%20%c3%a9.pdf?token={T}").result(g, token), "ok")
	}
	token := sign(`{"p":"/a","m":"PUT"}`)
	expect.Equal(t, "/verify with neither", get("/verify?token={T}").result(g, token), "wrong_request")
	expect.Equal(t, "with two paths", get("/verify?token={T}&path=/a&path=/b&method=PUT").result(g, token), "wrong_request")
	expect.Equal(t, "with both", post("application/json", `{"token":"{T}","path":"/a","method":"PUT"}`).result(g, token), "ok")
	expect.Equal(t, "a token that names none", get("/verify?token={T}&path=&method=").result(g, sign(`{"p":1}`)), "bad_payload")
}

const wholeSite = `
policies:
  reset: {salt: reset, paths: [/reset/]}
  activate: {salt: activate, token_from: ['path:/activate/{token}/'], except_paths: [/activate/terminé/]}
  download: {salt: download, paths: ['/files/{name...}'], token_from: ['query:t', 'cookie:link']}
`

// internal/locate tests the choice itself. This shows that each setting reaches it.
func TestTheSettingsChooseThePolicy(t *testing.T) {
	g := newWorld(t).gate(wholeSite)
	for _, c := range []struct{ uri, policy, want string }{
		{"/", "reset", "unguarded"},
		{"/activate/termin%C3%A9/", "reset", "unguarded"},
		{"http://host/reset/", "reset", "reset missing"},
		{"/activate/other/", "reset", "activate malformed"},
		{"/reset/?token={T}", "download", "reset bad_signature"},
		{"/fr/reset/?token={T}", "reset", "reset ok"},
		{"/activate/{T}", "activate", "activate ok"},
		{"/files/a?t={T}", "download", "download ok"},
	} {
		token := g.named(c.policy).fresh()
		expect.Equal(t, c.uri, verdictOf(site("GET", c.uri).send(g, token)), c.want)
		expect.Equal(t, c.uri+" again", verdictOf(site("GET", c.uri).send(g, token)), strings.Replace(c.want, " ok", " replayed", 1))
	}
}

func TestEveryRouteRefusesASecondToken(t *testing.T) {
	p := startProxied(t, "")
	routes := map[string]func(query string, headers ...string) string{
		"the proxy": func(query string, headers ...string) string {
			answer := p.Ask("GET /?"+query, headers...)
			if answer.Status == http.StatusOK {
				return p.Last().Header.Get("X-Token-Result")
			}
			return answer.Header.Get("X-Token-Result")
		},
		"/site/": func(query string, headers ...string) string {
			return site("GET", "/?"+query, headers...).result(p.testGate, "")
		},
		"/verify": func(query string, headers ...string) string {
			return get("/verify?"+query, headers...).result(p.testGate, "")
		},
		"/peek": func(query string, headers ...string) string {
			return get("/peek?"+query, headers...).result(p.testGate, "")
		},
		"/verify, posted": func(query string, headers ...string) string {
			return call{"POST /verify", headers, query}.result(p.testGate, "")
		},
	}
	for name, via := range viaEach {
		routes["/auth/"+name] = func(query string, headers ...string) string {
			return via("GET", "/?"+query, headers...).result(p.testGate, "")
		}
	}
	spent := p.byDefault().fresh()
	expect.Equal(t, "first use", p.byDefault().use(spent), result.OK)
	for name, ask := range routes {
		token := p.byDefault().fresh()
		expect.Equal(t, name+", behind a semicolon", ask("token="+token+";token="+spent), "malformed")
		expect.Equal(t, name+", in another place", ask("token="+token, "Authorization: Bearer "+spent), "malformed")
		expect.Equal(t, name+", and then alone", ask("token="+token), "ok")
	}
	expect.Equal(t, "requests that reached the application", len(p.Visits()), 1)
}

func TestAnUnguardedRequestNeedsNoStore(t *testing.T) {
	w := newWorld(t)
	g := w.gate(wholeSite + "store_timeout: 50ms")
	w.Close()
	for _, c := range []call{
		site("GET", "/", "X-Token-Subject: 1"), site("HEAD", "/"), site("OPTIONS", "/"), site("GET", "/", "User-Agent: Twitterbot"),
		get("/site/envoy"), get("/site/envoy//a/../b?c"), get("/site/nginx/"+newRequestID(), "X-Original-Method: GET", "X-Original-URI: /"),
	} {
		answer := c.send(g, "")
		expect.Equal(t, c.line, fmt.Sprint(answer.Code, " ", verdictOf(answer)), "200 unguarded")
		for _, name := range []string{"Policy", "Id", "Subject", "Payload", "Receipt"} {
			expect.Equal(t, name, fmt.Sprintf("%q", answer.Header()["X-Token-"+name]), `[""]`)
		}
	}
	expect.Equal(t, "a guarded one", verdictOf(get("/site/envoy/reset/?token={T}").send(g, g.named("reset").fresh())), "reset store_unavailable")
	expect.In(t, get("/metrics").send(g, "").Body.String(), `oncegate_verifications_total{policy="",result="unguarded"} 7`)
}

func TestSitesWhosePolicyCannotBeChosen(t *testing.T) {
	g := newWorld(t).gate("except_paths: [/open]")
	expect.Equal(t, "one policy with no paths", verdictOf(site("GET", "/any").send(g, "")), "default missing")
	expect.Equal(t, "its exception", verdictOf(site("GET", "/open").send(g, "")), "unguarded")
	expect.Equal(t, "no headers from the gateway", get("/site/traefik").send(g, "").Code, 401)
	expect.Equal(t, "no such gateway", get("/site/apache").send(g, "").Code, 404)

	for yaml, says := range map[string]string{
		"policies: {a: {salt: a}, default: {}}":                              "none has paths",
		"token_from: 'path:/{token}'\npolicies: {a: {salt: a}, default: {}}": "claim the same path",
	} {
		g = newWorld(t).gate(yaml)
		token := g.byDefault().fresh()
		expect.In(t, site("GET", "/{T}?token={T}").send(g, token).Body.String(), `"missing"`, says)
		expect.Equal(t, "its /auth/ route", verdictOf(viaTraefik("GET", "/{T}?token={T}").send(g, token)), "default ok")
	}

	g = newWorld(t).gate("policies: {a: {paths: [/a], spend_on: submit}, b: {paths: [/b]}}")
	token := g.named("b").fresh()
	expect.Equal(t, "a token of two policies, on the path of neither", verdictOf(site("GET", "/c?token={T}").send(g, token)), "a wrong_request")
	expect.Equal(t, "on the path of one", verdictOf(site("GET", "/b?token={T}").send(g, token)), "b ok")
}

func TestHeadPassesWhileTheTokenWould(t *testing.T) {
	g := newWorld(t).gate("on_head: pass")
	token := g.byDefault().fresh()
	for _, step := range [][2]string{{"HEAD", "unspent"}, {"HEAD", "unspent"}, {"OPTIONS", "probe"}, {"GET", "ok"}, {"HEAD", "replayed"}} {
		expect.Equal(t, step[0], verdictOf(viaNginx(step[0], "/?token={T}").send(g, token)), "default "+step[1])
	}
	token = g.byDefault().fresh()
	expect.Equal(t, "a preview", verdictOf(site("HEAD", "/?token={T}", "User-Agent: Twitterbot").send(g, token)), "default probe")
	expect.Equal(t, "on /verify", verdictOf(call{line: "HEAD /verify?token={T}"}.send(g, token)), "default probe")
	expect.Equal(t, "afterwards", g.byDefault().use(token), result.OK)
}

func TestRefusalPagesLinkToTheHelpURL(t *testing.T) {
	g := newWorld(t).gate(`help_url: '/forgot/?a="><b>&c'` + "\nspend_on: confirm")
	expect.In(t, site("GET", "/", "Accept: text/html").send(g, "").Body.String(), `<a href="/forgot/?a=%22%3e%3cb%3e&amp;c">Get a new link</a>`)
	expect.Equal(t, "a link beside the button", strings.Contains(site("GET", "/?token={T}").send(g, g.byDefault().fresh()).Body.String(), "href=\"/"), false)
}

// Rails reads a parameter from the body too, where oncegate does not look. So each path of the view must need a token.
func TestARailsPathIsGuardedWithAnyFormatSuffix(t *testing.T) {
	g := newWorld(t).gate(twoPurposes)
	for path, want := range map[string]int{
		"/download.json": http.StatusUnauthorized, "/download.x/": http.StatusUnauthorized, "/download%2Ejson": http.StatusUnauthorized,
		"/download.css": http.StatusOK, "/downloads.json": http.StatusOK, "/download.json/a": http.StatusOK, "/": http.StatusOK,
	} {
		expect.Equal(t, path, site("GET", path).send(g, "").Code, want)
	}
}
