package main

import (
	"encoding/json"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"oncegate/internal/audit"
	"oncegate/internal/expect"
	"oncegate/internal/settings"
	"oncegate/internal/testserver"
)

// auditFile is a setting for a new audit log.
func auditFile(t *testing.T) string {
	return "audit_log: " + filepath.Join(t.TempDir(), "audit.jsonl") + "\n"
}

// audited closes the log, and reads it.
func (g *testGate) audited(t *testing.T) (lines []audit.Line, text string) {
	t.Helper()
	expect.Must(0, g.auditLog.Close())
	text = string(expect.Must(os.ReadFile(g.Config().AuditLog)))
	for each := range strings.Lines(text) {
		var line audit.Line
		expect.Must(0, json.Unmarshal([]byte(each), &line))
		lines = append(lines, line)
	}
	return lines, text
}

func expectLines(t *testing.T, lines []audit.Line, show func(audit.Line) string, want ...string) {
	t.Helper()
	var got []string
	for _, line := range lines {
		got = append(got, strings.Join(strings.Fields(show(line)), " "))
	}
	expect.Equal(t, "lines", "\n"+strings.Join(got, "\n"), "\n"+strings.Join(want, "\n"))
}

func TestEachGuardedRequestHasOneLineOnEveryStore(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		a := start(auditFile(t) + "paths: ['/files/{name...}']")
		token := a.fresh()
		headers := []string{
			"User-Agent: Mozilla/5.0", "X-Forwarded-For: 10.0.0.1, 203.0.113.5, 127.0.0.1",
			"Traceparent: 00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01",
		}
		var ids []string
		for _, c := range []call{
			get("/peek?token={T}", headers...),
			site("GET", "/about", headers...),
			site("PUT", "/files/private-name?token={T}", headers...),
			site("GET", "/x/../files/?token={T}", headers...),
			get("/verify?token={T}", headers...),
			site("GET", "/files/?token=x{T}", headers...),
		} {
			id := c.send(a.gate, token).Header().Get("X-Token-Decision")
			if id != "" {
				ids = append(ids, id)
			}
		}

		lines, text := a.gate.audited(t)
		expectLines(t, lines, func(l audit.Line) string {
			return fmt.Sprintln(l.Policy, l.Result, l.Enforced, l.Method, l.Route, l.Subject, l.TokenID == a.idOf(token), !l.FirstUse.IsZero())
		},
			"default ok true GET /peek 123 true false",
			"default ok true PUT /files/{name...} 123 true false",
			"default replayed true GET /files/{name...} 123 true true",
			"default replayed true GET /verify 123 true true",
			"default bad_signature true GET /files/{name...} false false",
		)
		for i, l := range lines {
			expect.Equal(t, "id", l.ID, ids[i])
			expect.Equal(t, "sender", l.Client+" "+l.UserAgent+" "+l.TraceID, "203.0.113.5 Mozilla/5.0 0af7651916cd43dd8448eb211c80319c")
			expect.Equal(t, "time", time.Since(l.Time) < time.Hour, true)
		}
		expect.Equal(t, "what only the proxy knows, or a URL", regexp.MustCompile(`status|released|private`).FindString(text), "")
	})
}

func TestTheProxysLineHasTheStatusAndTheRelease(t *testing.T) {
	t.Parallel()
	p := startProxied(t, auditFile(t)+`policies:
  link: {salt: a, paths: [/link], release_on: [500], max_releases: 1}
  button: {salt: b, paths: [/button], spend_on: confirm}
  turn: {salt: c, paths: [/turn], release_on: [always]}
  trial: {salt: d, paths: [/trial], enforce: false}`)
	link := func(name string) string { return "/" + name + "?token=" + p.named(name).fresh() }
	first, button := link("link"), link("button")
	expired := p.named("link").aged(time.Hour)
	replies := []testserver.Reply{
		p.Ask("GET "+first, "Do-Status: 500", "X-Token-Decision: 0000000000000000"),
		p.Ask("GET "+first, "Do-Status: 500"),
		p.Ask("GET "+first, "Accept: text/html"),
		p.Ask("GET /link?token=" + expired),
		p.Ask("GET "+link("link"), "Do-Crash: yes", "Accept: text/html"),
		p.Ask("GET " + button),
		p.Ask("POST " + button),
		p.Ask("GET "+link("turn"), "Do-Status: 302"),
		p.Ask("GET /trial", "Do-Status: 404"),
	}
	expect.Equal(t, "an unguarded page's", p.Ask("GET /about").Header.Get("X-Token-Decision"), "")

	lines, _ := p.audited(t)
	expectLines(t, lines, func(l audit.Line) string {
		return fmt.Sprintln(l.Policy, l.Result, l.Enforced, l.Status, l.Released, l.Subject, l.SpendOn+map[bool]string{true: "always"}[l.Always])
	},
		"link ok true 500 true 123",
		"link ok true 500 false 123",
		"link replayed true 403 false 123",
		"link expired true 401 false 123",
		"link ok true 502 false 123",
		"button confirm true 403 false 123 confirm",
		"button confirm true 303 false 123 confirm",
		"turn ok true 302 true 123 always",
		"trial missing false 404 false",
	)
	for i, reply := range replies {
		expect.Equal(t, "the client's id", reply.Header.Get("X-Token-Decision"), lines[i].ID)
		expect.Equal(t, "its address", lines[i].Client, "127.0.0.1")
	}
	expect.Equal(t, "the application's id", p.Visits()[0].Header.Get("X-Token-Decision"), lines[0].ID)
	expect.In(t, replies[2].Body, "Reference for support", lines[2].ID)
	expect.In(t, replies[4].Body, lines[4].ID)
	expect.Equal(t, "the expired token's age", lines[3].Time.Sub(lines[3].IssuedAt), time.Hour)
}

func TestAClientCannotChooseItsAddressInTheLog(t *testing.T) {
	t.Parallel()
	p := startProxied(t, auditFile(t)+"trusted_proxies: [10.0.0.0/8]")
	p.Ask("GET /", "X-Forwarded-For: 203.0.113.5", "X-Real-IP: 203.0.113.5")
	lines, _ := p.audited(t)
	expect.Equal(t, "client", lines[0].Client, "127.0.0.1")
}

func TestNoSecretReachesTheAuditLog(t *testing.T) {
	t.Parallel()
	p := startProxied(t, auditFile(t)+withAdmin+`policies:
  default: {token_from: ['path:/reset/{token}/', 'cookie:t', bearer], release_on: [asked]}
  opaque: {format: opaque, token_pattern: 'private[a-z]+', paths: [/opaque]}`)
	token := p.byDefault().fresh()
	signature := token[strings.LastIndex(token, ":")+1:]
	for _, link := range []string{"/reset/" + token + "/?private=1", "/reset/" + url.QueryEscape(token) + "/", "/reset/x" + token + "/", "/opaque?token=privateword"} {
		p.Ask("GET "+link, "User-Agent: Fetcher (https://example.com"+link+")", "Cookie: session=private", "Referer: /private",
			"X-Forwarded-For: private, fe80::1%private", "Traceparent: 00-"+signature[:32]+"-b7ad6b7169203331-01")
	}
	receipt := p.Visits()[0].Header.Get("X-Token-Receipt")
	site(signature, "/reset/{T}/").send(p.testGate, token)
	call{"POST /release", nil, "receipt=" + receipt}.send(p.testGate, "")
	issued := p.issueFor(t, `{"subject":"7"}`).Token
	for _, route := range []string{"revoke", "restore"} {
		for _, field := range []string{`"token":"`, `"token":"x`, `"token_id":"`, `"private":"`} {
			p.admin("POST /admin/"+route+"/default", "{"+field+token+`"}`)
		}
	}

	lines, text := p.audited(t)
	expect.Equal(t, "lines", len(lines), 15)
	for _, secret := range []string{signature[:32], signature[20:], issued[len(issued)-20:], receipt[65:], "private", "example.com", "an-admin-token", testSecret} {
		if strings.Contains(text, secret) {
			t.Errorf("%s is in:\n%s", secret, text)
		}
	}
}

func TestEachAdminActionHasOneLine(t *testing.T) {
	t.Parallel()
	g := startGate(t, "sqlite:"+filepath.Join(t.TempDir(), "db"), auditFile(t)+withAdmin+"release_on: [asked]")
	issued := g.issueFor(t, `{"subject":"7"}`)
	a, byID := g.byDefault(), `{"token_id":"`+issued.TokenID+`"}`
	a.gives(a.hold(issued.Token))
	a.use(issued.Token)
	a.restore(byID)
	a.restoreByToken(issued.Token)
	g.revoke(t, byID)
	g.revoke(t, `{"subject":"8","wait":false}`)
	g.revoke(t, `{"all":true,"wait":false}`)
	g.admin("GET /admin/history/default?subject=7", "")
	g.admin("GET /admin/fence/default", "")
	last := g.admin("DELETE /admin/fence/default", "").Header().Get("X-Token-Decision")

	lines, _ := g.audited(t)
	expectLines(t, lines, func(l audit.Line) string {
		return fmt.Sprintln(l.Action, l.Result, l.Route, l.TokenID == issued.TokenID, l.Subject, l.Detail)
	},
		"issue done /admin/tokens/{policy} true 7",
		"ok /verify true 7",
		"release done /release true",
		"ok /verify true 7",
		"restore done /admin/restore/{policy} true",
		"restore refused /admin/restore/{policy} true 7 the token was not restored: it is not spent, so it passes as it is",
		"revoke done /admin/revoke/{policy} true",
		"revoke done /admin/revoke/{policy} false 8",
		"revoke done /admin/revoke/{policy} false all tokens",
		"show_history done /admin/history/{policy} false 7",
		"show_fence done /admin/fence/{policy} false",
		"lift_fence done /admin/fence/{policy} false",
	)
	expect.Equal(t, "the last one", lines[len(lines)-1].ID+" "+lines[len(lines)-1].Client, last+" 192.0.2.1")
}

func TestAReloadReopensTheAuditLog(t *testing.T) {
	t.Parallel()
	a := newWorld(t).policy(auditFile(t))
	path := a.gate.Config().AuditLog
	reload := func(to string, fault error) error {
		cfg := *a.gate.Config()
		cfg.AuditLog = to
		return a.gate.Reload(t.Context(), func() (*settings.Config, error) { return &cfg, fault })
	}
	step := func(file string, want int) {
		t.Helper()
		a.use("a")
		testserver.Eventually(t, fmt.Sprint(want, " lines in ", file), func() bool {
			text, _ := os.ReadFile(file)
			return strings.Count(string(text), "\n") == want
		})
	}
	expect.Must(0, os.Rename(path, path+".1"))
	step(path+".1", 1)
	expect.Equal(t, "a reload that fails", reload(path, os.ErrInvalid), os.ErrInvalid)
	step(path, 1)
	expect.In(t, fmt.Sprint(reload(path+"/folder/file", nil)), "audit_log")
	step(path, 2)
	expect.Must(0, reload(path+".other", nil))
	step(path+".other", 1)
	expect.Must(0, reload("", nil))
	expect.Equal(t, "on", a.gate.auditLog.IsOn(), false)
}

func TestWithNoAuditLogThereIsNoReference(t *testing.T) {
	t.Parallel()
	w := get("/verify", "Accept: text/html").send(newWorld(t).gate(""), "")
	expect.Equal(t, "a reference", strings.Contains(fmt.Sprint(w.Header(), w.Body), "X-Token-Decision") || strings.Contains(w.Body.String(), "Reference"), false)
}

func TestNginxsPageShowsOnlyAReference(t *testing.T) {
	t.Parallel()
	g := newWorld(t).gate("")
	page := func(id string) string {
		return get("/page/nginx/default", "Accept: text/html", "X-Token-Result: replayed", "X-Token-Decision: "+id).send(g, "").Body.String()
	}
	expect.In(t, page("0123456789abcdef"), "0123456789abcdef")
	expect.Equal(t, "a client's own text", strings.Contains(page("Call 555 0100"), "555 0100"), false)
}
