package main

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"oncegate/internal/result"
)

const wholeSite = `
policies:
  reset: {salt: reset, paths: [/reset/, /réinit/]}
  activate: {salt: activate, token_from: ['path:/activate/{token}/'], except_paths: [/activate/complete/, /activate/terminé/]}
  download: {salt: download, paths: ['/files/{name...}'], token_from: ['query:t', 'cookie:link']}
  archive: {salt: archive, token_from: ['path:/dl/get-{token}.zip']}
  legacy: {salt: legacy, token_from: ['path:/act/{uid}-{token}/']}
  flask: {format: itsdangerous, salt: flask}
`

func site(method, uri string, headers ...string) call {
	return get("/site/traefik", append(headers, "X-Forwarded-Method: "+method, "X-Forwarded-Uri: "+uri)...)
}

// verdictOf is the policy and the result.
func verdictOf(w *httptest.ResponseRecorder) string {
	return strings.TrimSpace(w.Header().Get("X-Token-Policy") + " " + w.Header().Get("X-Token-Result"))
}

func TestWhichPolicyGuardsARequest(t *testing.T) {
	g := newWorld(t).gate(wholeSite)
	for uri, want := range map[string]string{ //nolint:gosec // These are no credentials.
		"/": "unguarded", "/reset/x": "unguarded", "/resets/": "unguarded", "/filesystem": "unguarded", "/activate/": "unguarded",
		"/activate/complete/": "unguarded", "/activate/complete/?a=b": "unguarded", "/activate/termin%C3%A9/": "unguarded",
		"/about?token=x{reset}": "unguarded", "/about?other={reset}": "unguarded", "/about/{reset}/": "unguarded",
		"/login/?next=/reset/%3Ftoken%3D{reset}": "unguarded",

		"/reset/": "reset missing", "/reset": "reset missing", "/RESET/": "reset missing", "/re%73et/": "reset missing", "/re%2573et/": "reset missing",
		"//reset//": "reset missing", "/./reset/": "reset missing", "/x/../reset/": "reset missing", "/x/%2e%2e/reset": "reset missing",
		"/reset;x/": "reset missing", "/x/..;/reset/": "reset missing", "/reset%2F": "reset missing", `/x\..\reset`: "reset missing",
		"/R%C3%89INIT": "reset missing", "/re%C5%BFet": "reset missing", "/reset/#x": "reset missing", "http://host/reset/": "reset missing",
		"/files": "download missing", "/files/a/b": "download missing", "/files/../about": "download missing",
		"/activate/complete": "activate missing", "/activate//complete/": "activate missing", "/Activate/complete/": "activate missing",
		"/activate/%63omplete/": "activate malformed", "/activate/a%2Fb/": "activate missing",
		"/files/../reset/?token={reset}": "reset wrong_request",

		"/reset/?token={reset}": "reset ok", "/fr/reset/?token={reset}": "reset ok", "/reset.json?token={reset}": "reset ok",
		"/x?a=1;token={reset}": "reset ok", "/x?%74oken={reset}.": "reset ok", "/x?token=&token={reset}": "reset ok", "/x?t={download}": "download ok",
		"/activate/complete/?token={reset}": "reset ok", "/x?token={flask}": "flask ok",
		"/activate/{activate}/": "activate ok", "/activate/{activate}": "activate ok", "/fr/activate/{activate}/x": "activate ok",
		"/a/{activate}.json": "activate ok", "/a/{activate}." + strings.Repeat("X", 9000): "activate ok", "/a/{activate};x": "activate ok", "/a%2F{activate}%2F": "activate ok", "/a/{activate}/../b": "activate ok",
		"/dl/get-{archive}.zip": "archive ok", "/fr/dl/get-{archive}.zip": "archive ok",

		"/reset/?token={download}": "reset bad_signature", "/reset/?t={download}": "reset missing",
		"/files/../fr/activate/{activate}/?t={download}": "download malformed", "/x?token={reset}&t={download}": "reset malformed",
		"/x?token={reset}&token={reset2}": "reset malformed", "/activate/{activate}/?token={reset}": "activate malformed",

		"/x?token=" + strings.Repeat("+", 9000) + "{reset}": "reset too_large", "/blog/" + strings.Repeat("a-long-slug-", 100): "unguarded",
		"/" + strings.Repeat("a/%41;\\./", 3000): "reset too_large",
	} {
		filled := strings.ReplaceAll(uri, "{reset2}", g.named("reset").fresh())
		for name := range g.current.Load().policies {
			filled = strings.ReplaceAll(filled, "{"+name+"}", g.named(name).fresh())
		}
		expect(t, uri[:min(len(uri), 60)], verdictOf(site("GET", filled).send(g, "")), want)
		if policy, passed := strings.CutSuffix(want, " ok"); passed {
			expect(t, uri+" again", verdictOf(site("GET", filled).send(g, "")), policy+" replayed")
		}
	}
	expect(t, "a Bearer token", verdictOf(site("POST", "/api", "Authorization: Bearer {T}").send(g, g.named("reset").fresh())), "reset ok")
	cookie := g.named("download").fresh()
	expect(t, "a cookie elsewhere", verdictOf(site("GET", "/logo.png", "Cookie: link={T}").send(g, cookie)), "unguarded")
	expect(t, "a cookie on its path", verdictOf(site("GET", "/files/a", "Cookie: link={T}").send(g, cookie)), "download ok")

	var many strings.Builder
	for i := range 100 {
		fmt.Fprintf(&many, "/a:%040d", i)
	}
	expect(t, "a token behind many that could be one", verdictOf(site("GET", many.String()+"/{T}").send(g, g.named("activate").fresh())), "activate too_large")
}

func TestATokenMayShareItsSegment(t *testing.T) {
	g := newWorld(t).gate(wholeSite)
	for _, uri := range []string{"/act/1-{T}/", "/fr/act/a-b-{T}/"} {
		token := ""
		for !strings.Contains(token, "-") {
			token = g.named("legacy").fresh()
		}
		expect(t, uri, verdictOf(site("GET", uri).send(g, token))+", "+verdictOf(site("GET", uri).send(g, token)), "legacy ok, legacy replayed")
	}
}

func TestACharsetCannotHideATokenInTheQuery(t *testing.T) {
	g := newWorld(t).gate(wholeSite + "  default: {}")
	for kind, refused := range map[string]bool{
		"text/plain; charset=utf-7": true, `a/b; CHARSET = "unicode_escape"`: true, "a/b; charset=utf-8; charset=cp037": true, "a/b; charset*=utf-8''utf-7": true,
		"a/b": false, `a/b; charset="UTF-8"`: false, "a/b;charset=ISO-8859-1; boundary=x": false, "a/b; charset=Shift_JIS": false,
	} {
		header := "Content-Type: " + kind
		for _, c := range []call{site("GET", "/x?+AHQ-oken=a", header), viaTraefik("GET", "/?token={T}&+AHQ-oken=a", "Content-Type: a/b", header)} {
			expect(t, kind, c.send(g, g.byDefault().fresh()).Code == 401, refused)
		}
		expect(t, "with no query", verdictOf(site("POST", "/x", header).send(g, "")), "unguarded")
	}
}

func TestATokenThatOnlyPythonWouldAcceptIsNeverUnguarded(t *testing.T) {
	g := newWorld(t).gate(wholeSite)
	token := g.named("flask").fresh()
	const alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"
	end := len(token) - 1
	for _, spelling := range []string{
		token[:end] + string(alphabet[strings.IndexByte(alphabet, token[end])+1]), token[:end] + "!" + token[end:], token + "=anything",
		token[:end] + strings.Repeat("!", 9000) + token[end:],
	} {
		g.named("flask").use(token)
		answer := site("GET", "/x?token="+url.QueryEscape(spelling)).send(g, "")
		expect(t, spelling[:len(token)], answer.Header().Get("X-Token-Policy") == "flask" && answer.Code != 200, true)
	}
}

func TestHoweverAPathIsSpeltAValidTokenIsGuarded(t *testing.T) {
	g := newWorld(t).gate(wholeSite)
	random := rand.New(rand.NewPCG(1, 2)) //nolint:gosec // Seeded on purpose.
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	encode := func(text string) (out string) {
		for _, c := range []byte(text) {
			out += cmp.Or(pick("", "", "", "", fmt.Sprintf("%%%02x", c)), string(c))
		}
		return out
	}
	spell := func(segments ...string) (path string) {
		for _, segment := range segments {
			path += pick("/", "/", "//", "/./", "/x/../", "/fr/", "/%2e/", "/files/../", "/activate/complete/../", "/;a/", `/\`, "/%2F")
			path += pick(segment, encode(segment)) + pick("", "", ";x=1", ".json", "%20", "%00")
		}
		return path + pick("", "/", "//", "/.", "/..", "/x")
	}
	for range 1000 {
		name := pick("reset", "activate")
		token, word := g.named(name).fresh(), pick(name, strings.ToUpper(name), "elsewhere")
		uri := spell(word, token)
		if name == "reset" {
			uri = spell(word) + "?" + pick("", "a=1&", "a=%&", "token=&", "a;") + encode("token") + "=" + encode(token) + pick("", "&b", "#c")
		}
		first, second := verdictOf(site("GET", uri).send(g, "")), verdictOf(site("GET", uri).send(g, ""))
		if first == "unguarded" || second == "unguarded" || strings.HasSuffix(second, " ok") {
			t.Fatalf("%s: %s, and then %s", uri, first, second)
		}
	}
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
		expect(t, c.line, fmt.Sprint(answer.Code, " ", verdictOf(answer)), "200 unguarded")
		for _, name := range []string{"Policy", "Id", "Subject", "Payload", "Receipt"} {
			expect(t, name, fmt.Sprintf("%q", answer.Header()["X-Token-"+name]), `[""]`)
		}
	}
	expect(t, "a guarded one", verdictOf(get("/site/envoy/reset/?token={T}").send(g, g.named("reset").fresh())), "reset store_unavailable")
	expectIn(t, get("/metrics").send(g, "").Body.String(), `oncegate_verifications_total{policy="",result="unguarded"} 7`)
}

func TestSitesWhosePolicyCannotBeChosen(t *testing.T) {
	g := newWorld(t).gate("except_paths: [/open]")
	expect(t, "one policy with no paths", verdictOf(site("GET", "/any").send(g, "")), "default missing")
	expect(t, "its exception", verdictOf(site("GET", "/open").send(g, "")), "unguarded")
	expect(t, "no headers from the gateway", get("/site/traefik").send(g, "").Code, 401)
	expect(t, "no such gateway", get("/site/apache").send(g, "").Code, 404)

	for yaml, says := range map[string]string{
		"policies: {a: {salt: a}, default: {}}":                              "none has paths",
		"token_from: 'path:/{token}'\npolicies: {a: {salt: a}, default: {}}": "claim the same path",
	} {
		g = newWorld(t).gate(yaml)
		token := g.byDefault().fresh()
		expectIn(t, site("GET", "/{T}?token={T}").send(g, token).Body.String(), `"missing"`, says)
		expect(t, "its /auth/ route", verdictOf(viaTraefik("GET", "/{T}?token={T}").send(g, token)), "default ok")
	}

	g = newWorld(t).gate("policies: {a: {paths: [/a], spend_on: submit}, b: {paths: [/b]}}")
	token := g.named("b").fresh()
	expect(t, "a token of two policies, on the path of neither", verdictOf(site("GET", "/c?token={T}").send(g, token)), "a wrong_request")
	expect(t, "on the path of one", verdictOf(site("GET", "/b?token={T}").send(g, token)), "b ok")
}

func TestHeadPassesWhileTheTokenWould(t *testing.T) {
	g := newWorld(t).gate("on_head: pass")
	token := g.byDefault().fresh()
	for _, step := range [][2]string{{"HEAD", "unspent"}, {"HEAD", "unspent"}, {"OPTIONS", "probe"}, {"GET", "ok"}, {"HEAD", "replayed"}} {
		expect(t, step[0], verdictOf(viaNginx(step[0], "/?token={T}").send(g, token)), "default "+step[1])
	}
	token = g.byDefault().fresh()
	expect(t, "a preview", verdictOf(site("HEAD", "/?token={T}", "User-Agent: Twitterbot").send(g, token)), "default probe")
	expect(t, "on /verify", verdictOf(call{line: "HEAD /verify?token={T}"}.send(g, token)), "default probe")
	expect(t, "afterwards", g.byDefault().use(token), result.OK)
}

func TestRefusalPagesLinkToTheHelpURL(t *testing.T) {
	g := newWorld(t).gate(`help_url: '/forgot/?a="><b>&c'` + "\nspend_on: confirm")
	expectIn(t, site("GET", "/", "Accept: text/html").send(g, "").Body.String(), `<a href="/forgot/?a=%22%3e%3cb%3e&amp;c">Get a new link</a>`)
	expect(t, "a link beside the button", strings.Contains(site("GET", "/?token={T}").send(g, g.byDefault().fresh()).Body.String(), "href=\"/"), false)
}

func TestSiteSettingsThatAreWrongOrUnwise(t *testing.T) {
	const proxy, two = "upstream: http://a\n", "policies: {a: {salt: a, paths: ['%s']}, b: {salt: b, paths: ['%s']}}"
	for yaml, want := range map[string]string{
		"upstream: localhost:8000": "upstream: must be http://", "upstream: 'unix:'": "upstream: must be", "upstream: http://a:99999": "upstream: has a port",
		"upstream: http://me:hunter2@a": "no login", "upstream: http://a/app": "no login, path", "upstream: http://127.0.0.1:8080": "same as proxy_listen",
		proxy + "proxy_listen: 127.0.0.1:9180": "proxy_listen: is the same", proxy + "trusted_proxies: [gateway]": "trusted_proxies: each item",
		"paths: [reset/]": "must start with /", "paths: ['/a?b']": "no query", "paths: ['/{a...}/b']": "at the end", "paths: ['/a/*']": "takes no *",
		"paths: ['/a/<id>/']": "takes no *", "except_paths: ['/{a}']": "one exact path", "help_url: 'javascript:x'": "help_url: must", "help_url: //a/b": "help_url: must",
		"on_head: yes": "on_head: must be one of", "max_releases: 0": "max_releases: must",
		"release_on: [500]": "only the proxy", "release_on: [redirect]": "only the proxy", proxy + "release_on: [101]": "release_on: each item",
		"release_on: [asked]\nmax_uses: 2": "cannot go with", "release_on: [asked]\nreuse_window: 1s": "cannot go with",
		proxy + "policies: {a: {salt: a}, b: {salt: b}}": "none has paths",
		fmt.Sprintf(two, "/a", "/A/"):                    "claim the same path", fmt.Sprintf(two, "/{x}/b", "/a/{y}"): "claim the same path",
		fmt.Sprintf(two, "/a/{x...}", "/a"): "claim the same path", fmt.Sprintf(two, "/a{x}", "/{x}.zip"): "claim the same path",
	} {
		if _, err := load(t, "secret: s\n"+yaml); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want %q", yaml, err, want)
		}
	}
	for yaml, want := range map[string]string{
		proxy + "release_on: [2xx]": "has a 2xx", "max_releases: 3": "no effect without release_on", "proxy_listen: ':80'": "no effect without upstream",
		"paths: [/a]\nexcept_paths: [/b]": "not inside paths", "on_head: pass\nspend_on: confirm": "without the button",
		proxy + "release_on: [200, 5XX]\nspend_on: submit\ntrusted_proxies: []": "", fmt.Sprintf(two, "/{x}.zip", "/{x}.pdf"): "", fmt.Sprintf(two, "/a/{x}", "/a"): "",
		"release_on: [asked]\npolicies: {a: {paths: ['/a/{x}'], except_paths: [/a/b]}, b: {paths: [/a/b], release_on: [], max_uses: 2}}": "",
	} {
		cfg, err := load(t, "secret: s\nsalt: s\n"+yaml)
		if err != nil {
			t.Fatalf("%s: %v", yaml, err)
		}
		if got := strings.Join(cfg.Warnings, "\n"); !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s: warned %q, want %q", yaml, got, want)
		}
	}
}
