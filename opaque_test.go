package main

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"
	"time"

	"oncegate/internal/client"
	"oncegate/internal/expect"
	"oncegate/internal/result"
	"oncegate/internal/testserver"
	"oncegate/internal/web/admin"
)

const (
	asOpaque = "format: opaque\ntoken_pattern: '[a-z2-7]{12}'\n"
	onLink   = asOpaque + "paths: [/link, /]\n"
	asForm   = "Content-Type: application/x-www-form-urlencoded"
	asJSON   = "Content-Type: application/json"
)

func invented() string { return strings.ToLower(rand.Text()[:12]) }

func TestAnOpaqueTokenPassesOnceOnEveryStore(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		a, b, token := start(onLink), start(onLink), invented()
		expect.Equal(t, "a look", a.peek(token), result.OK)
		counts := race(token, 20, a, b)
		expect.Equal(t, "passes and replays", fmt.Sprint(counts[result.OK], counts[result.Replayed]), "1 19")
		for _, other := range []string{token + " ", token + "\n", strings.ToUpper(token), token[1:], token + ".", "x" + token} {
			expect.Equal(t, fmt.Sprintf("%q", other), a.use(other), result.Malformed)
		}

		revoked, byID := invented(), invented()
		expect.Must(a.Revoke(t.Context(), admin.Revocation{Token: revoked}))
		expect.Must(a.Revoke(t.Context(), admin.Revocation{TokenID: fmt.Sprintf("%x", sha256.Sum256([]byte(byID)))}))
		expect.Equal(t, "two revoked tokens, and another", fmt.Sprint(b.use(revoked), b.use(byID), b.use(invented())), "revoked revoked ok")
		for _, many := range []admin.Revocation{{}, {Subject: "1"}} {
			_, err := a.Revoke(t.Context(), many)
			expect.In(t, fmt.Sprint(err), "only one token at a time")
		}
		_, err := a.Issue(t.Context(), "1")
		expect.In(t, fmt.Sprint(err), "only the application")
		expect.Equal(t, "a new token under a longer max_age", start(onLink+"max_age: 9d").use(invented()), result.OK)
	})
}

func TestAnOpaqueVerdictVouchesForNothing(t *testing.T) {
	g := newWorld(t).gate(onLink)
	body := get("/verify?token={T}").send(g, invented()).Body.String()
	for _, field := range []string{"payload", "issued_at", "expires_at"} {
		expect.Equal(t, field+" in "+body, strings.Contains(body, field), false)
	}
	expect.In(t, body, `"result":"ok"`, `"subject":""`)
}

// In each request, {T} is a new token and {S} is another.
var opaqueRequests = []struct{ line, header, body, want string }{
	{"GET /query?token={T}", "", "", "query ok"},
	{"GET /QUERY/?token={T}&token={T}&next=/a;b", "", "", "query ok"},
	{"GET /query", "", "", "unguarded"},
	{"GET /query?token=", "", "", "unguarded"},
	{"OPTIONS /query", "", "", "unguarded"},
	{"GET /elsewhere?token={T}", "", "", "unguarded"},
	{"GET /a//../../query?token={T}", "", "", "query ok"},
	{`GET /a%5Cb/..\%71uery?token={T}`, "", "", "query ok"},
	{"GET //host/query?token={T}", "", "", "query ok"},
	{"GET /path//../1-{T}/", "", "", "path ok"},
	{`GET /path/a%5Cb/%2e%2E\1-{T}/`, "", "", "path ok"},
	{"GET /strict", "", "", "strict missing"},
	{"GET /query?token={T}&other={S}", "", "", "query ok"},
	{"GET /query?token={T}.", "", "", "query malformed"},
	{"GET /query?token={T}&token={T}.", "", "", "query malformed"},
	{"GET /query?token={T}&token={S}", "", "", "query malformed"},
	{"GET /query?token={T}&[token]=x", "", "", "query malformed"},
	{"GET /query?token={T}&TOKEN=x", "", "", "query malformed"},
	{"GET /query?token={T}&a=1;token=x", "", "", "query malformed"},
	{"GET /query?token[]={S}", "", "", "query malformed"},
	{"GET /query?+token={S}", "", "", "query malformed"},
	{"GET /query?token%00x={S}", "", "", "query malformed"},
	{"GET /query?to_ken={S}", "", "", "query malformed"},
	{"GET /query?token={T}&to_ken=x", "", "", "query ok"},
	{"GET /query?a=1", "Content-Type: a/b; charset=utf-7", "", "query malformed"},
	{"POST /query?token={T}", asForm, "token={S}", "query malformed"},
	{"POST /query", asForm, "token={S}", "query malformed"},
	{"POST /query?token={T}", asForm, "token={T}&token=", "query ok"},

	{"POST /body", asForm, "token={T}&_token={S}", "body ok"},
	{"POST /body", asForm, "_token={S}&email=a", "unguarded"},
	{"POST /body", asForm, "_token={S}&a=1;token={S}", "body malformed"},
	{"POST /body", asJSON, `{"token": "{T}", "_token": "{S}"}`, "body ok"},
	{"POST /body", "Content-Type: text/plain", `{"token": "{T}"}`, "body ok"},
	{"POST /body", asMultipart, multipart(`name="token"`, "{T}", `name="_token"`, "{S}"), "body ok"},
	{"POST /body", asMultipart, multipart(`name*=utf-8''_token; name="token"`, "{S}"), "body malformed"},
	{"POST /body?token={S}", asJSON, `{"token": "{T}"}`, "body malformed"},
	{"POST /body", asJSON, `{"token": " {T}"}`, "body malformed"},
	{"POST /body", asJSON, `{"token": "{T}", "token": "{S}"}`, "body malformed"},
	{"POST /body", asJSON, `{"token": ["{S}"]}`, "body malformed"},
	{"POST /body", asJSON, `{"token": 222222222222}`, "body malformed"},
	{"POST /body", asJSON, `{"token": "{T}", "token": true }`, "body malformed"},
	{"POST /body", asJSON, `{"token": null, "a": 1}`, "unguarded"},
	{"POST /query", asJSON, `{'token': '{S}'}`, "query malformed"},
	{"POST /body", "Content-Type: application/xml", "<token>{S}</token>", "body malformed"},
	{"POST /body", "Content-Type: application/xml; a=/json", "<token>{S}</token>", "body malformed"},
	{"POST /query?token={T}", "Content-Type: application/x-yaml", "token: {S}", "query malformed"},
	{"POST /query", "Content-Encoding: gzip", "anything", "query malformed"},
	{"POST /query", asForm, padding + "token={S}", "query too_large"},
	{"GET /query?token={T}", asForm, padding, "query too_large"},
	{"POST /query?token={T}", asForm, padding + "_token=x", "query ok"},
	{"POST /query?token={T}", asForm, padding + "token=x", "query malformed"},

	{"GET /path/1-a-{T}/", "", "", "path ok"},
	{"GET /path/1-{T}", "", "", "path ok"},
	{"GET /index.php//path/1-{T}/", "", "", "path ok"},
	{"GET /a/../PATH/1-{T}/", "", "", "path ok"},
	{"GET /path/1-%20{T}/", "", "", "path malformed"},
	{"GET /path/1-{T};a/", "", "", "path malformed"},
	{"GET /path/1-{T}/?token={S}", "", "", "path malformed"},
	{"GET /path/1-form/", "", "", "unguarded"},
	{"GET /rest/{T}", "", "", "rest ok"},
	{"GET /rest/{T}/x", "", "", "rest malformed"},

	{"GET /cookie", "Cookie: session={T}; Session=x; ses_sion=y", "", "cookie ok"},
	{"GET /cookie", "Cookie: session={T}; session={S}", "", "cookie malformed"},
	{"GET /cookie", "Cookie: session={T}; Session={S}", "", "cookie malformed"},
	{"GET /cookie", `Cookie: session="\101"`, "", "cookie malformed"},
	{"GET /cookie", "Cookie: \xa0session=X", "", "cookie malformed"},
	{"GET /cookie?a=1", "Content-Type: a/b; charset=utf-7", "", "cookie malformed"},
	{"GET /cookie", "Cookie: other={S}", "", "unguarded"},
	{"POST /header", "X-Key: {T}|Content-Type: image/png", padding, "header ok"},
	{"GET /header", "X_Key: x", "", "header malformed"},
	{"GET /header", "X-Key: {T}|Authorization: Basic YTpi", "", "header ok"},
	{"GET /header", "X-Key: {T}|Authorization: Bearer x", "", "header malformed"},
	{"GET /header", `Authorization: Token token="{S}"`, "", "header malformed"},
	{"GET /header", "Authorization: Token token={S}", "", "header malformed"},
}

const asMultipart = "Content-Type: multipart/form-data; boundary=B"

var padding = strings.Repeat("a=b&", 1000)

// multipart takes each part's parameters, and then its value.
func multipart(parts ...string) (body string) {
	for i := 0; i < len(parts); i += 2 {
		body += "--B\r\nContent-Disposition: form-data; " + parts[i] + "\r\n\r\n" + parts[i+1] + "\r\n"
	}
	return body + "--B--\r\n"
}

func TestAnOpaqueTokenIsTheOnlyValueUnderItsName(t *testing.T) {
	p := startProxied(t, asOpaque+`
on_missing: pass
max_body: 1KiB
policies:
  query: {paths: [/query], token_from: "query:token"}
  strict: {paths: [/strict], on_missing: refuse}
  body: {paths: [/body], token_from: "body:token"}
  path: {token_from: "path:/path/{uid}-{token}/", except_paths: "/path/{uid}-form/"}
  rest: {token_from: "path:/rest/{token...}"}
  cookie: {paths: [/cookie], token_from: "cookie:session"}
  header: {paths: [/header], token_from: ["header:X-Key", bearer]}`)
	for _, r := range opaqueRequests {
		token := invented()
		fill := strings.NewReplacer("{T}", token, "{S}", invented()).Replace
		ask := func() string {
			headers := append(strings.FieldsFunc(fill(r.header), func(c rune) bool { return c == '|' }), "Do-Echo: yes")
			h := p.Send(fill(r.line), fill(r.body), false, headers...).Header
			if h.Get("X-Token-Result") == "" {
				h = p.Last().Header
			}
			return strings.TrimSpace(h.Get("X-Token-Policy") + " " + h.Get("X-Token-Result"))
		}
		what := fmt.Sprintf("%s %s %.80s", r.line, r.header, r.body)
		expect.Equal(t, what, ask(), r.want)

		policy, outcome, _ := strings.Cut(r.want, " ")
		switch {
		case outcome == "ok":
			expect.Equal(t, what+", again", ask(), policy+" replayed")
		case !strings.HasPrefix(r.body, padding):
			expect.Equal(t, what+", its token afterwards", p.named("query").peek(token), result.OK)
		}
	}
}

func TestAnOpaquePolicyLeavesSignedLinksGuarded(t *testing.T) {
	p := startProxied(t, `
policies:
  signed: {salt: s, paths: [/signed]}
  opaque: {format: opaque, token_pattern: '[a-z2-7]{12}|\d+:.*', paths: [/opaque], token_from: "query:key", on_missing: pass}
  jwt: {format: jwt, algorithm: HS256, audience: a, paths: [/jwt], token_from: "query:jwt"}`)
	signed := p.named("signed").fresh()
	expect.Equal(t, "beside an opaque token", gist(p.Ask("GET /opaque?key="+invented()+"&token="+signed)), "401 malformed")
	second := "token=" + p.named("signed").fresh()
	expect.Equal(t, "with a second in the body", gist(p.Send("POST /opaque?token="+signed, second, false, asForm)), "401 malformed")
	for range 2 {
		expect.Equal(t, "a long opaque token on another path", gist(p.Ask("GET /other?key=1:"+strings.Repeat("a", 40))), "200")
	}
	expect.Equal(t, "alone", gist(p.Ask("GET /opaque?token="+signed)), "200")
	expect.Equal(t, "again", gist(p.Ask("GET /opaque?token="+signed)), "403 replayed")

	jwt := expect.Must(p.named("jwt").Issue(t.Context(), `{"jti":"7"}`)).Token
	expect.Equal(t, "the text of which a JWT's id is the hash", gist(p.Ask("GET /opaque?key=0::7")), "200")
	expect.Equal(t, "that JWT", gist(p.Ask("GET /jwt?jwt="+jwt)), "200")
}

func TestAnOpaqueTokenUnderForwardAuth(t *testing.T) {
	g := newWorld(t).gate(onLink + "on_missing: pass")
	for gateway, via := range viaEach {
		token := invented()
		ask := func(uri string) string { return via("GET", uri).result(g, token) }
		expect.Equal(t, gateway, fmt.Sprint([]string{ask("/link"), ask("/link?[token]={T}"), ask("/link?token={T}"), ask("/link?token={T}")}),
			"[unguarded malformed ok replayed]")
	}
	expect.Equal(t, "a path that is not listed", site("GET", "/other?token={T}").result(g, invented()), "unguarded")
	expect.Equal(t, "a call with no token", get("/verify").result(g, ""), "missing")
}

func TestAScriptsPostToAnOpaqueLinkIsNoClick(t *testing.T) {
	p := startProxied(t, onLink+"spend_on: confirm\nmax_body: 1KiB")
	link := "/link?token=" + invented()
	expect.Equal(t, "a script's GET", gist(p.Ask("GET "+link, "Accept: application/json")), "403 confirm")
	expect.Equal(t, "no body", gist(p.Ask("POST "+link, "Accept: application/json")), "303 confirm")
	expect.Equal(t, "a page's form", gist(p.Send("POST "+link, "a=b", false, asForm)), "303 confirm")
	expect.Equal(t, "a body that streams", gist(p.Send("POST "+link, padding, false, asForm, "Accept: application/json")), "303 confirm")
	expect.Equal(t, "a script's form", gist(p.Send("POST "+link, "a=b", false, asForm, "X-Requested-With: XMLHttpRequest")), "200")
	expect.Equal(t, "again", gist(p.Send("POST "+link, "{}", false, asJSON)), "403 replayed")

	signed := startProxied(t, "spend_on: confirm")
	expect.Equal(t, "a signed link", gist(signed.Send("POST /?token="+signed.byDefault().fresh(), "{}", false, asJSON)), "303 confirm")
}

func TestAnOpaqueUseIsRememberedForMaxAge(t *testing.T) {
	w := newWorld(t)
	p, token := w.policy(onLink+"max_age: 1h"), invented()
	p.use(token)
	w.wait(time.Hour - time.Second)
	expect.Equal(t, "a second before", p.use(token), result.Replayed)
	w.wait(time.Second)
	expect.Equal(t, "afterwards", p.use(token), result.OK)
}

func TestASQLStoreKeepsNoOpaqueRowAfterMaxAge(t *testing.T) {
	onSQLStores(t, func(t *testing.T, start func(string) sidecar) {
		yaml := onLink + "max_age: 1s\nupstream: http://127.0.0.1:1\n" + inTurns
		p, spent, inTurn := start(yaml), invented(), invented()
		p.use(spent)
		p.submit(inTurn, "")
		p.gate.Start()
		testserver.Eventually(t, "the row to go", func() bool { return p.peek(spent) == result.OK })
		expect.Equal(t, "a turn that outlasts max_age", p.peek(inTurn), result.Replayed)
		expect.Equal(t, "the token, and a loss", fmt.Sprint(p.use(spent), p.knownFence().Cause), "ok")
	})
}

func TestAnOpaqueTurnOutlastsAShortMaxAgeAndNoMore(t *testing.T) {
	for _, maxAge := range []string{"1s", "30d"} {
		w := newWorld(t)
		p, token := w.policy(onLink+"upstream: http://127.0.0.1:1\nmax_wait: 0\n"+inTurns+"max_age: "+maxAge), invented()
		p.submit(token, "")
		w.wait(5 * time.Minute)
		expect.Equal(t, maxAge+": during the turn", p.submit(token, "").Result, result.InProgress)
		w.wait(2 * time.Minute)
		expect.Equal(t, maxAge+": markers and bytes afterwards", fmt.Sprint(len(w.markers()), p.storedRatio()), "0 0")
	}
}

func TestALossStopsAnOpaquePolicyOnlyIfItAsks(t *testing.T) {
	w := newWorld(t)
	w.now = time.Now()
	g := w.gate(asOpaque + "on_loss: refuse\npolicies: {lax: {paths: [/a]}, strict: {paths: [/b], on_loss: refuse, max_age: 1h}}")
	lax, strict := g.named("lax"), g.named("strict")
	lax.use(invented())
	w.FlushAll()
	expect.Equal(t, "after the loss", fmt.Sprint(lax.use(invented()), strict.use(invented())), "ok state_lost")
	expect.Equal(t, "its cause", lax.knownFence().Cause, "emptied")
	w.now = w.now.Add(59 * time.Minute)
	expect.Equal(t, "within max_age", strict.use(invented()), result.StateLost)
	w.now = w.now.Add(5 * time.Minute)
	expect.Equal(t, "after max_age", strict.use(invented()), result.OK)
}

func TestAnOpaquePolicyInheritsNothingThatWasWrittenForLinks(t *testing.T) {
	cfg := expect.Must(load(t, `
upstream: http://127.0.0.1:1
secret: `+testSecret+`
max_age: 2s
token_from: ["header:X-Link"]
spend_on: confirm
release_on: [500]
mode: registry
path_field: path
help_url: /help
policies:
  signed: {salt: a, paths: [/a], token_from: ["query:t"]}
  opaque: {format: Opaque, token_pattern: '\d+', paths: [/b]}`))
	p := cfg.Policy("opaque")
	got := fmt.Sprint(p.MaxAge, len(p.Sources), p.SpendOn, p.ReleaseOn.Any(), p.Store.Registry, p.PathField, p.IgnoreFence, p.MaxStored>>20, p.HelpURL)
	expect.Equal(t, "its settings", got, fmt.Sprint(30*time.Minute, 2, "request", false, false, "", true, 64, "/help"))
	expect.Equal(t, "a signed policy's max_stored", cfg.Policy("signed").MaxStored, 0)

	cfg = expect.Must(load(t, "secret: "+testSecret+"\nmax_uses: 3\nreuse_window: 5s\npolicies: {a: {format: opaque, token_pattern: '[^/]+', paths: [/a], history: 1d}}"))
	expect.Equal(t, "a single use", cfg.Policies[0].IsSingleUse(), true)
	expect.In(t, strings.Join(cfg.Warnings, "\n"), "secret: has no effect", "max_uses: has no effect", "history: has no effect", "allows white space")
}

func TestAPatternThatAllowsASpaceDrawsAWarning(t *testing.T) {
	for pattern, warns := range map[string]bool{`[0-9a-f]{64}\s*`: true, `.{20}`: true, `[^/]{64}`: true, `a|b ?`: true, `[\w.-]+`: false, `\S+`: false} {
		cfg := expect.Must(load(t, "format: opaque\npaths: [/a]\ntoken_pattern: '"+pattern+"'"))
		expect.Equal(t, pattern, strings.Contains(fmt.Sprint(cfg.Warnings), "allows white space"), warns)
	}
}

func TestASignedTokenMayStandBesideManyNumbers(t *testing.T) {
	p := startProxied(t, "token_from: query:t")
	numbers := `{"t": [` + strings.Repeat("1700000000, ", 9000) + "1]}"
	expect.Equal(t, "the answer", gist(p.Send("POST /?t="+p.byDefault().fresh(), numbers, false, asJSON)), "200")
}

func TestAGatewaysHeaderCannotCarryALink(t *testing.T) {
	p := startProxied(t, onLink)
	p.Ask("GET /other", "X-Forwarded-Proto: http://a/link?token=S#", "X-Forwarded-Host: a/link?")
	expect.Equal(t, "what the application gets", fmt.Sprint(p.Last().Header["X-Forwarded-Proto"], p.Last().Header["X-Forwarded-Host"]), "[http] [site.example]")
}

func TestAWrongOpaquePolicyIsNamed(t *testing.T) {
	const valid = "format: opaque, token_pattern: a+, paths: [/a]"
	for policy, want := range map[string]string{ //nolint:gosec // None is a real secret.
		"format: opaque, paths: [/a]":                         "token_pattern: policy p has none",
		"format: opaque, token_pattern: a+":                   "only to listed paths",
		"format: opaque, token_pattern: 'a)|(b', paths: [/a]": "token_pattern: error parsing",
		"format: opaque, token_pattern: '(?=a)', paths: [/a]": "no lookaround",
		`format: opaque, token_pattern: '\Qa', paths: [/a]`:   "token_pattern",
		"format: opaque, token_pattern: '/a+/', paths: [/a]":  "slashes around it",
		valid + ", secret: abc":                               "secret: does not apply",
		valid + ", salt: abc":                                 "salt: does not apply",
		valid + ", mode: registry":                            "registry needs a nonce",
		valid + ", subject_field: id":                         "needs a payload",
		valid + ", on_missing: maybe":                         "on_missing: must be one of",
		valid + ", max_stored: 64":                            "max_stored: has no room",
		valid + ", max_stored: lots":                          "max_stored: must be a size",
		valid + ", token_from: 'body:token'":                  "set upstream",
		"secret: abc, token_pattern: a+":                      "token_pattern: does not apply",
		"secret: abc, on_missing: pass":                       "on_missing: applies only",
		"secret: abc, max_stored: 1GiB":                       "max_stored: applies only",
	} {
		_, err := load(t, "policies: {p: {"+policy+"}}")
		expect.In(t, fmt.Sprint(err), want)
	}
}

func TestAnOpaqueRepeatGetsTheFirstAnswer(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		for _, yaml := range []string{byForm, inTurns} {
			_, a, b := behindTwo(t, start, onLink+yaml)
			token, secret := invented(), client.NewSecret()
			a.deliver(a.submit(token, secret), 302, "done")
			repeat := b.submit(token, secret)
			expect.Equal(t, yaml, repeat.Result, result.Repeated)
			repeat.Answer.Close()
		}
	})
}
