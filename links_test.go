package main

import (
	"encoding/binary"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/result"
	"oncegate/internal/signing"
)

func (c call) result(g *testGate, token string) string {
	return c.send(g, token).Header().Get("X-Token-Result")
}

// viaEach is the shape in which each gateway asks about a request.
var viaEach = map[string]func(method, uri string, headers ...string) call{
	"nginx": func(method, uri string, headers ...string) call {
		return get("/auth/nginx/default", viaNginx(method, uri, headers...).headers...)
	},
	"traefik": viaTraefik,
	"caddy": func(method, uri string, headers ...string) call {
		return get("/auth/caddy/default?token=appended", viaTraefik(method, uri, headers...).headers...)
	},
	"envoy": func(method, uri string, headers ...string) call {
		return call{line: method + " /auth/envoy/default" + uri, headers: headers}
	},
	"ingress-nginx": func(method, uri string, headers ...string) call {
		return get("/auth/ingress-nginx/default", append(headers, "X-Original-Method: "+method, "X-Request-ID: the-clients-own",
			"X-Original-URL: https://example.com:443?token=in-the-host"+uri)...)
	},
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
			{":", "/?token={T}", "Sec-Purpose: prefetch;prerender", result.Probe}, {":", "/?token={T}", "Purpose: prefetch", result.Probe},
			{":", "/?token={T}", "X-Moz: prefetch", result.Probe}, {":", "/?token={T}", "X-Purpose: preview", result.Probe},
			{":", "/?token={T}", "User-Agent: Slackbot-LinkExpanding 1.0 (+https://api.slack.com/robots)", result.Probe},
			{":", "/?token={T}", "User-Agent: Mozilla/4.0 (compatible; ms-office; MSOffice 16)", result.Probe},
			{":", "/?token={T}", "User-Agent: Microsoft Office Excel 2014 (16.0.10730) Windows NT 10.0", result.Probe},
			{":", "/?token={T}", "User-Agent: Mozilla/5.0 (compatible; Googlebot/2.1)", result.Probe},
			{":", "/?token={T}", "User-Agent: Mozilla/5.0 (KHTML, like Gecko; compatible; Checker/1.0; +https://example.com/about)", result.Probe},
			{":", "/?token={T}", "User-Agent: curl/8.5.0", result.OK}, {":", "/?token={T}", "User-Agent: aria2/1.36.0", result.OK},
			{":", "/?token={T}", "User-Agent: PaymentBot/1.0 (+https://example.com)", result.OK},
			{":", "/?token={T}", "User-Agent: Mozilla/5.0 (Linux; Android 10; CUBOT X30) Chrome/120 Mobile Viber/20 Outlook-Android/2.0", result.OK},
			{":", "/?token={T}", "User-Agent: Mozilla/5.0 (compatible; MSIE 10.0; Windows NT 6.1; Trident/6.0)", result.OK},
			{":", "/?token={T}", "User-Agent: WhatsApp/2.23.20.0 A", result.Probe},
			{":", "/?token={T}", "User-Agent: TelegramBot (like TwitterBot)", result.Probe},
			{":", "/?token={T}", "User-Agent: Mozilla/5.0 (iPhone) Mobile/15E148 [FBAN/FBIOS;FBAV/440.0] WhatsApp/2.24", result.OK},
			{":", "/?token={T}", "User-Agent: Mozilla/5.0 Slack/4.36.140 Chrome/120 Telegram-Android/10.6 [LinkedInApp]", result.OK},
		} {
			token := p.fresh()
			var headers []string
			if c.header != "" {
				headers = append(headers, c.header)
			}
			got := via("GET", c.uri, headers...).result(g, strings.ReplaceAll(token, ":", c.colon))
			expect(t, name+" "+c.uri+" "+c.header, got, c.want.String())
			expect(t, "and then the clean link", via("GET", "/?token={T}").result(g, token), map[bool]string{true: "replayed", false: "ok"}[c.want == result.OK])
		}
		token := p.fresh()
		expect(t, name+": a scanner's HEAD", via("HEAD", "/?token={T}").result(g, token), "probe")
		expect(t, name+": the click", via("GET", "/?token={T}").result(g, token), "ok")
	}
	for _, length := range []int{10, 100} {
		expectIn(t, viaTraefik("GET", "/?token={T}", "Accept: text/html").send(g, p.fresh()[:length]).Body.String(), "Copy the whole link")
	}
}

func TestTextBehindAPathCannotBringAnotherToken(t *testing.T) {
	g := newWorld(t).gate(`token_from: "path:/r/{token}"`)
	p := g.byDefault()
	expect(t, "a slash that the pattern lacks", viaTraefik("GET", "/r/{T}/").result(g, p.fresh()), "ok")
	expect(t, "another token", viaTraefik("GET", "/r/{T}/../"+p.fresh()).result(g, p.fresh()), "malformed")
}

func TestBodiesAsEditorsSaveThem(t *testing.T) {
	g := newWorld(t).gate(withAdmin + "path_field: p")
	asUTF16 := func(order binary.ByteOrder, text string) string {
		return string(must(binary.Append(nil, order, utf16.Encode([]rune(text)))))
	}
	for name, save := range map[string]func(string) string{
		"with a mark and CRLF": func(text string) string { return "\ufeff" + text + "\r\n" },
		"as UTF-16":            func(text string) string { return asUTF16(binary.LittleEndian, "\ufeff"+text+"\r\n") },
		"as big-endian UTF-16": func(text string) string { return asUTF16(binary.BigEndian, "\ufeff"+text) },
	} {
		for _, body := range []string{`{"token":"T","path":"/é"}`, "\r\n  " + `{"token":"T","path":"/é"}`, "token=T&path=/é"} {
			token := must(g.byDefault().sign(`{"p":"/é"}`, time.Now()))
			expect(t, name+" "+body, post(formType, save(strings.Replace(body, "T", token, 1))).result(g, ""), "ok")
		}
		expect(t, name+", to an admin route", g.admin("POST /admin/tokens/default", save(`{"subject":1}`)).Code, 201)
	}
	expect(t, "UTF-16 with no mark", g.admin("POST /admin/tokens/default", asUTF16(binary.LittleEndian, `{"subject":1}`)).Code, 201)
	for yaml, want := range map[string]string{
		"policies:\n\u00a0\u00a0a: {}": "line 3 has a no-break space", "policies:\n  a:\n  \u00a0\u00a0salt: b": "line 4 has a no-break space",
		"salt:\u00a0a\nmax_age: 1m": "line 2 has a no-break space", "\u200bsalt: a": "line 2 has a zero-width space", "policies:\n\u3000a: {}": "U+3000",
	} {
		_, err := load(t, "secret: s\n"+yaml)
		expectIn(t, fmt.Sprint(err), want)
	}
	expect(t, "one inside a value", loadDefault(t, "secret: a\u00a0b").Signing.Secrets[0], "a\u00a0b")
}

func TestWhateverTheSpellingOneID(t *testing.T) {
	random := seeded(0)
	junk := []string{" ", "\n", "\r\n", ".", ",", ")", ">", "=", "%", "%20", "%2E", "+", "\u200b", "?a=b", "&amp;", "x", "-", ":", "<", "=\r\n", "=3D", "3D", "\u00ad", "-\n", "\n> ", "Thanks", "_"}
	mangle := func(text string) string {
		switch at := random.IntN(len(text)); random.IntN(5) {
		case 0:
			return url.QueryEscape(text)
		case 1:
			return text[:at] + junk[random.IntN(len(junk))] + text[at:]
		case 2:
			return junk[random.IntN(len(junk))] + text
		default:
			return text + junk[random.IntN(len(junk))]
		}
	}
	for yaml, payload := range map[string]string{"": `{"user_id":1}`, "payload: text": "a+b %41 (c).", "algorithm: sha384": "1", "format: itsdangerous": "1", "format: jwt\nalgorithm: HS384": "{}"} {
		p := newWorld(t).policy(yaml)
		token := must(p.sign(payload, p.now()))
		id, recovered := must(p.Format.Verify(token, client.Request{})).ID, 0
		expect(t, "first use", p.use(token), result.OK)
		for range 600 {
			spelling := token
			for range 1 + random.IntN(3) {
				spelling = mangle(spelling)
			}
			if got, err := signing.Read(p.Format, spelling, client.Request{}); err == nil {
				recovered++
				expect(t, spelling, got.ID, id)
			}
			expect(t, spelling+" passes", p.use(spelling).Passes(), false)
		}
		if recovered < 60 {
			t.Errorf("only %d spellings were recovered", recovered)
		}
	}
}

func TestConfirm(t *testing.T) {
	w := newWorld(t)
	a, b := w.gate("spend_on: confirm"), w.gate("spend_on: confirm")
	p := a.byDefault()
	for _, via := range []func(string, string, ...string) call{viaTraefik, viaEach["caddy"], viaEach["envoy"]} {
		token, other := p.fresh(), p.fresh()
		page := via("GET", "/a?token={T}").send(a, token)
		expect(t, "the page's status", page.Code, 403)
		expect(t, "its payload", page.Header().Get("X-Token-Payload"), "")
		expectIn(t, page.Body.String(), `<form method="post">`)
		click := via("POST", "/a?token={T}").send(a, token)
		expect(t, "the click's status", click.Code, 303)
		expect(t, "its Location", click.Header().Get("Location"), "/a?token="+token)
		cookie := must(http.ParseSetCookie(click.Header().Get("Set-Cookie")))
		expect(t, "HttpOnly, short-lived and without the token", cookie.HttpOnly && cookie.MaxAge == 60 && !strings.Contains(cookie.Raw, token[len(token)-20:]), true)
		with := "Cookie: " + cookie.Name + "=" + cookie.Value
		otherName, _, _ := strings.Cut(via("POST", "/a?token={T}").send(a, other).Header().Get("Set-Cookie"), "=")
		expect(t, "another token", via("GET", "/a?token={T}", with+"; "+otherName+"="+cookie.Value).result(b, other), "confirm")
		expect(t, "a second click", via("POST", "/a?token={T}", with).send(b, token).Code, 303)
		expect(t, "another method", via("PUT", "/a?token={T}", with).result(b, token), "confirm")
		w.now = w.now.Add(2 * time.Minute)
		expect(t, "a stale cookie", via("GET", "/a?token={T}", with).result(b, token), "confirm")
		w.now = w.now.Add(-2 * time.Minute)
		expect(t, "with the cookie, on another sidecar", via("GET", "/a?token={T}", with).result(b, token), "ok")
		for _, method := range []string{"GET", "POST"} {
			expect(t, "once it is spent", via(method, "/a?token={T}").result(a, token), "replayed")
			expect(t, "an expired link", via(method, "/a?token={T}").result(a, p.aged(time.Hour)), "expired")
		}
	}
	for path, want := range map[string]string{"//evil.example/a": "/.//evil.example/a", `/\evil.example`: "/%5Cevil.example", "/\t/evil.example": "/%09/evil.example", "https://evil.example/a": "/a"} {
		expect(t, "Location", viaTraefik("POST", path+"?token={T}").send(a, p.fresh()).Header().Get("Location")[:len(want)+1], want+"?")
	}
	secure := get("/page/nginx/default", viaNginx("POST", "/?token={T}", "X-Token-Result: confirm", "X-Forwarded-Proto: https").headers...)
	expectIn(t, secure.send(a, p.fresh()).Header().Get("Set-Cookie"), "Secure")
	expect(t, "/verify needs no click", get("/verify?token={T}").result(a, p.fresh()), "ok")
	expectIn(t, viaEach["ingress-nginx"]("GET", "/?token={T}").send(a, p.fresh()).Body.String(), "cannot show the page")
}

func TestSubmit(t *testing.T) {
	g := newWorld(t).gate("spend_on: submit\nmethod_field: m")
	for name, via := range viaEach {
		token := must(g.byDefault().sign(`{"user_id":7,"m":"post"}`, time.Now()))
		expect(t, "the form's subject", via("GET", "/?token={T}").send(g, token).Header().Get("X-Token-Subject"), "7")
		expect(t, "a prefetch", via("GET", "/?token={T}", "Purpose: prefetch").result(g, token), "probe")
		for _, step := range []string{"GET unspent", "HEAD unspent", "OPTIONS probe", "PUT wrong_request", "POST ok", "POST replayed", "GET replayed"} {
			method, want, _ := strings.Cut(step, " ")
			expect(t, name+" "+method, via(method, "/?token={T}").result(g, token), want)
		}
	}
}

func TestATokenThatNamesItsRequest(t *testing.T) {
	g := newWorld(t).gate("path_field: p\nmethod_field: m")
	sign := func(payload string) string { return must(g.byDefault().sign(payload, time.Now())) }
	for name, via := range viaEach {
		token := sign(`{"p":"/files/a é.pdf","m":"GET"}`)
		for _, path := range []string{"/files/b.pdf", "/files/a%20%C3%A9.pdf/../b.pdf", "/files/x/../a%20%C3%A9.pdf", "/files%2Fa%20%C3%A9.pdf", "/files/a%2520%C3%A9.pdf"} {
			expect(t, name+" "+path, via("GET", path+"?token={T}").result(g, token), "wrong_request")
		}
		expect(t, "another method", via("DELETE", "/files/a%20%C3%A9.pdf?token={T}").result(g, token), "wrong_request")
		expect(t, "the right request", via("GET", "/files/a%20%c3%a9.pdf?token={T}").result(g, token), "ok")
	}
	token := sign(`{"p":"/a","m":"PUT"}`)
	expect(t, "/verify with neither", get("/verify?token={T}").result(g, token), "wrong_request")
	expect(t, "with two paths", get("/verify?token={T}&path=/a&path=/b&method=PUT").result(g, token), "wrong_request")
	expect(t, "with both", post("application/json", `{"token":"{T}","path":"/a","method":"PUT"}`).result(g, token), "ok")
	expect(t, "a token that names none", get("/verify?token={T}&path=&method=").result(g, sign(`{"p":1}`)), "bad_payload")
}

func TestStoreKeepsAReuseWindowThatDoesNotSlide(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		a, b := start("reuse_window: 10s"), start("reuse_window: 10s")
		token, base := a.fresh(), time.Now().Truncate(time.Millisecond)
		at := func(d time.Duration) decision.Verdict {
			b.now = func() time.Time { return base.Add(d) }
			return b.ask(question{token: token})
		}
		a.now = func() time.Time { return base.Add(time.Second) } // A slow store must not end the window.
		expect(t, "first use", at(0).Result, result.OK)
		expect(t, "a double click", race(token, 8, a), [result.Count]int{result.OK: 8})
		expect(t, "at the window's end", at(10*time.Second).Result, result.OK)
		expect(t, "a repeat's subject", at(9*time.Second).Subject, "123")
		expect(t, "after it", at(10*time.Second+time.Millisecond).Result, result.Replayed)
	})
}

func TestStoreCountsUsesExactly(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		a, b := start("max_uses: 5"), start("max_uses: 5")
		for range 10 {
			expect(t, "results", race(a.fresh(), 32, a, b), [result.Count]int{result.OK: 5, result.Replayed: 27})
		}
		token := a.fresh()
		for _, id := range []string{"1", "1", "2", "2", "3", "4", "2"} {
			expect(t, "request "+id, a.ask(question{token: token, gatewayID: id}).Result, result.OK)
			expect(t, "a peek", b.peek(token), result.OK)
		}
		expect(t, "the fifth use", b.use(token), result.OK)
		expect(t, "a peek at the sixth", b.peek(token), result.Replayed)

		p := start("max_uses: 2\nreuse_window: 1m")
		token = p.fresh()
		expect(t, "within the window", race(token, 8, p), [result.Count]int{result.OK: 8})
		p.now = func() time.Time { return time.Now().Add(2 * time.Minute) }
		expect(t, "after it", race(token, 8, p), [result.Count]int{result.OK: 1, result.Replayed: 7})
	})
}

func TestNoLossAndNoForeignMarkerGrantsARepeat(t *testing.T) {
	for _, yaml := range []string{"reuse_window: 1h", "max_uses: 3"} {
		w := newWorld(t)
		p := w.policy(yaml)
		token := p.fresh()
		expect(t, "first use", p.use(token), result.OK)
		key := w.markers()[0]
		marker := must(w.Get(key))
		_ = w.Set(key, "1")
		expect(t, yaml+", on a marker of Django's", p.use(token), result.Replayed)
		w.FlushAll()
		expect(t, yaml+", after a loss", race(token, 16, p)[result.OK], 0)
		_ = w.Set(key, marker) // as a refused claim leaves it, until it is erased
		expect(t, yaml+", on a marker written since", p.use(token), result.Replayed)
	}
}

func TestPages(t *testing.T) {
	g := newWorld(t).gate("")
	page := func(g *testGate, result, language string) (string, http.Header) {
		w := get("/page/nginx/default?<script>", "X-Token-Result: "+result, "Accept: text/html", "Accept-Language: "+language).send(g, "")
		return w.Body.String(), w.Header()
	}
	titles := map[string]bool{}
	for r := range result.Count {
		for accept, lang := range map[string]string{"de, fr-CA;q=0.8, en;q=0.5": "fr", "<script>": "en"} {
			if r.Passes() {
				continue
			}
			body, header := page(g, r.String(), accept)
			match := regexp.MustCompile(`(?s)<html lang="` + lang + `">.*<style nonce="(\w+)">.*<h1>(.+)</h1>\n<p>\S.+</p>`).FindStringSubmatch(body)
			if match == nil || titles[match[2]] || strings.Contains(body, "<script") != (r == result.Confirm) || strings.Contains(body, "//") {
				t.Fatalf("%s in %s:\n%s", r, lang, body)
			}
			titles[match[2]] = true
			expectIn(t, header.Get("Content-Security-Policy"), "default-src 'none'", "'nonce-"+match[1]+"'", "frame-ancestors 'none'")
		}
	}

	folder := func(files ...string) string {
		dir := t.TempDir()
		for i := 0; i < len(files); i += 2 {
			must(0, os.WriteFile(filepath.Join(dir, files[i]), []byte(files[i+1]), 0o600))
		}
		return "pages_dir: " + dir
	}
	own := newWorld(t).gate(folder("refusal.html", "any {{.Result}}: {{.Title}}", "expired.fr.html", "trop tard", "notes.txt", "{{"))
	for request, want := range map[[2]string]string{{"expired", "fr"}: "trop tard", {"expired", "en"}: "any expired: This link has expired", {"confirm", "en"}: "<button"} {
		body, _ := page(own, request[0], request[1])
		expectIn(t, body, want)
	}
	for want, yaml := range map[string]string{
		"refusal.html:1": folder("refusal.html", "{{if"), "Nothing": folder("confirm.fr.html", "{{.Nothing}}"),
		"has no <form": folder("confirm.html", "x"),
		"is no page":   folder("expird.html", ""), "holds no": folder(), "no such file": "pages_dir: /no/such/folder",
	} {
		if _, err := load(t, "secret: s\n"+yaml); err == nil || !strings.Contains(err.Error(), "pages_dir: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
