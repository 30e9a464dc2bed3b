package main

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/result"
	"oncegate/internal/settings"
	"oncegate/internal/testserver"
)

const onTrial = "enforce: false\n"

// told is what the application or the gateway is told: the result, and then each value that only a pass may have.
func told(h http.Header) string {
	values := []string{h.Get("X-Token-Result")}
	for _, name := range []string{"Id", "Subject", "Payload", "Receipt"} {
		if h.Get("X-Token-"+name) != "" {
			values = append(values, name)
		}
	}
	return strings.Join(values, " ")
}

func (g *testGate) metric(series string) string {
	_, rest, _ := strings.Cut(get("/metrics").send(g, "").Body.String(), "\n"+series+" ")
	value, _, _ := strings.Cut(rest, "\n")
	return value
}

func TestATrialLetsEveryRequestThrough(t *testing.T) {
	t.Parallel()
	p := startProxied(t, onTrial+"release_on: [asked]")
	a := p.byDefault()
	forged := []string{"X-Token-Subject: admin", "X_Token_Payload: e30", "X-Token-Receipt: 1"}
	ways := map[string]func(method, uri string) (int, http.Header){
		"the proxy": func(method, uri string) (int, http.Header) {
			before := len(p.Visits())
			status := p.Ask(method+" "+uri, append(forged, "Accept: text/html")...).Status
			expect.Equal(t, "requests that reached the application", len(p.Visits()), before+1)
			expect.Equal(t, "its URI", p.Last().RequestURI, uri)
			expect.Equal(t, "the client's alias", p.Last().Header.Get("X_Token_Payload"), "")
			return status, p.Last().Header
		},
	}
	for name, via := range viaEach {
		ways[name] = func(method, uri string) (int, http.Header) {
			w := via(method, uri, forged...).send(p.testGate, "")
			expect.Equal(t, "a challenge or a body", w.Header().Get("WWW-Authenticate")+w.Body.String(), "")
			return w.Code, w.Header()
		}
	}
	for name, ask := range ways {
		token := a.fresh()
		for _, c := range [][3]string{
			{"OPTIONS", "/?token=" + token, "probe"},
			{"GET", "/?token=" + token + "&token=" + a.fresh(), "malformed"},
			{"GET", "/?token=" + token + ").", "ok Id Subject Payload Receipt"},
			{"GET", "/?token=" + token, "replayed"},
			{"GET", "/?token=" + a.aged(time.Hour), "expired"},
			{"GET", "/?token=x" + a.fresh(), "bad_signature"},
			{"POST", "/", "missing"},
		} {
			status, header := ask(c[0], c[1])
			expect.Equal(t, name, fmt.Sprint(status, " ", told(header)), "200 "+c[2])
		}
	}
	expect.Equal(t, "observed replays", p.metric(`oncegate_observed_total{policy="default",result="replayed"}`), fmt.Sprint(len(ways)))
	expect.Equal(t, "a series for a pass", p.metric(`oncegate_observed_total{policy="default",result="ok"}`), "")
}

func TestATrialNeedsNoStore(t *testing.T) {
	t.Parallel()
	w, app := newWorld(t), &testserver.Application{}
	server := httptest.NewServer(app)
	t.Cleanup(server.Close)
	a := w.policy(onTrial + "store_timeout: 100ms\nupstream: " + server.URL)
	w.Close()
	expect.Equal(t, "the proxy", a.gate.startProxy(t).Ask("GET /?token="+a.fresh()).Status, 200)
	expect.Equal(t, "the application", told(app.Last().Header), "store_unavailable")
	expect.Equal(t, "forward auth", site("GET", "/?token={T}").send(a.gate, a.fresh()).Code, 200)
}

func TestAnApplicationsOwnCallIsNeverOnTrial(t *testing.T) {
	t.Parallel()
	a := newWorld(t).policy(onTrial)
	token := a.fresh()
	status := func(route string) int { return get(route+"?token={T}").send(a.gate, token).Code }
	expect.Equal(t, "statuses", fmt.Sprint(status("/verify"), status("/verify"), status("/peek")), "200 403 403")
	expect.Equal(t, "observed", a.gate.metric(`oncegate_observed_total{policy="default",result="replayed"}`), "0")
}

func TestATrialShowsNoButtonAndGivesNoCookie(t *testing.T) {
	t.Parallel()
	p := startProxied(t, onTrial+byButton)
	link := "/?token=" + p.byDefault().fresh()
	reply := p.Ask("GET "+link, asNavigator, "Accept: text/html")
	expect.Equal(t, "the first click", fmt.Sprint(reply.Status, reply.Header["Set-Cookie"], p.Last().Header["X-Token-Result"]), "200 [] [ok]")
	p.Ask("POST "+link, asNavigator)
	expect.Equal(t, "a POST", p.Last().Method+" "+told(p.Last().Header), "POST replayed")
}

func TestOnlyARequestThatPassedReleasesOnTrial(t *testing.T) {
	t.Parallel()
	p := startProxied(t, onTrial+"release_on: [500, asked]")
	link := "GET /?token=" + p.byDefault().fresh()
	var results []string
	for _, status := range []string{"500", "200", "500", "200"} {
		p.Ask(link, "Do-Status: "+status, "Do-Header: X-Token-Release="+fmt.Sprint(status == "500"))
		results = append(results, p.Last().Header.Get("X-Token-Result"))
	}
	expect.Equal(t, "results", fmt.Sprint(results), "[ok ok replayed replayed]")
}

func TestNoRequestWaitsOnTrial(t *testing.T) {
	t.Parallel()
	slow := startSlowSite(t)
	a := slow.behind(newWorld(t).policy, onTrial+inTurns+"max_wait: 1h")
	link := "POST " + a.link()
	first := inBackground(func() testserver.Reply { return a.Ask(link, "Do-Hold: header") })
	letGo := slow.holding()
	second := make(chan string, 1)
	go func() { second <- a.Ask(link).Body }()
	select {
	case body := <-second:
		expect.Equal(t, "the second request", body, "the form")
	case <-time.After(30 * time.Second):
		t.Error("the second request waits")
	}
	letGo()
	expect.Equal(t, "the first", first().Body, "private answer 1")
	expect.Equal(t, "observed", a.gate.metric(`oncegate_observed_total{policy="default",result="in_progress"}`), "1")
}

func TestEveryBodyArrivesWholeOnTrial(t *testing.T) {
	t.Parallel()
	p := startProxied(t, onTrial+"max_body: 16KiB\ntoken_from: ['body:token']")
	a, form := p.byDefault(), "Content-Type: application/x-www-form-urlencoded"
	padding := "&a=" + strings.Repeat("a", 64<<10)
	for _, isChunked := range []bool{false, true} {
		for _, c := range [][3]string{
			{"/", "token=" + url.QueryEscape(a.fresh()) + padding, "too_large"},
			{"/", "token=" + url.QueryEscape(a.fresh()) + "&token=" + url.QueryEscape(a.fresh()), "malformed"},
			{"/?token=" + a.fresh(), padding + "&token=" + url.QueryEscape(a.fresh()) + padding, "ok"},
		} {
			reply := p.Send("POST "+c[0], c[1], isChunked, form, "Do-Echo: yes")
			expect.Equal(t, c[2]+": the body arrived whole", reply.Body == c[1], true)
			expect.Equal(t, "result", p.Last().Header.Get("X-Token-Result"), c[2])
		}
	}
}

func TestSlowSendersAreNeitherWaitedForNorDroppedOnTrial(t *testing.T) {
	t.Parallel()
	p := startProxied(t, onTrial+"max_body: 4MiB\ntoken_from: ['body:token']")
	form, body := "Content-Type: application/x-www-form-urlencoded", "a="+strings.Repeat("a", 4<<20-2)
	quick := body[:settings.SmallBody+1] // A smaller one would not share its room with the stalled ones.
	var stalled []net.Conn
	testserver.Eventually(t, "a body to find no room", func() bool {
		// Four take all the room that there is. It can take more, since one finds none while the quick body has some.
		conn := p.Begin("POST /", form, "Do-Echo: yes", fmt.Sprint("Content-Length: ", len(body)))
		t.Cleanup(func() { conn.Close() })
		expect.Must(io.WriteString(conn, body[:16<<10]))
		stalled = append(stalled, conn)

		expect.Equal(t, "it arrived whole", p.Send("POST /", quick, false, form, "Do-Echo: yes").Body == quick, true)
		return p.Last().ContentLength == int64(len(quick)) && p.Last().Header.Get("X-Token-Result") == "store_unavailable"
	})
	p.Send("POST /", body[:32<<10], false, form)
	expect.Equal(t, "a small body still has room, and is searched", p.Last().Header.Get("X-Token-Result"), "missing")
	for _, conn := range stalled {
		expect.Must(io.WriteString(conn, body[16<<10:]))
		answer := startOfAnswer(conn)
		expect.Equal(t, "a slow one's bytes", expect.Must(io.Copy(io.Discard, answer.Body)), int64(len(body)))
		answer.Body.Close()
	}
}

func TestABrokenBodyStaysBrokenOnTrial(t *testing.T) {
	t.Parallel()
	arrived := make(chan error, 2)
	app := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, err := io.ReadAll(r.Body)
		arrived <- err
	}))
	p := new(proxied)
	p.front(t, onTrial+"token_from: ['body:token']\nupstream: "+app.URL)
	for length, start := range map[string]string{"Content-Length: 100": "token=a", "Transfer-Encoding: chunked": "7\r\ntoken=a\r\n"} {
		conn := p.Begin("POST /", length, "Content-Type: application/x-www-form-urlencoded")
		expect.Must(io.WriteString(conn, start))
		expect.Must(0, conn.(interface{ CloseWrite() error }).CloseWrite())
		expect.Must(io.ReadAll(conn))
		conn.Close()
	}
	app.Close()
	close(arrived)
	for err := range arrived {
		expect.Equal(t, "the application took it for whole", err == nil, false)
	}
}

func TestATrialShieldsNoRequestFromAPolicyThatEnforces(t *testing.T) {
	t.Parallel()
	g := newWorld(t).gate(`policies:
  trial: {salt: trial, paths: ["/trial/{rest...}"], enforce: false}
  loose: {format: opaque, token_pattern: '.+', paths: [/loose/], enforce: false}
  twin: {salt: reset, paths: [/twin/], enforce: false}
  reset: {salt: reset, paths: [/reset/]}
  pathless: {salt: pathless}`)
	spent, own := g.named("reset").fresh(), g.named("trial").fresh()
	expect.Equal(t, "its use", g.named("reset").use(spent), result.OK)
	crowd := ""
	for range 70 {
		crowd += "token=x" + g.named("trial").fresh() + "&"
	}
	for uri, want := range map[string]string{ //nolint:gosec // These are no credentials.
		"/trial/../reset/?token={T}":          "403 reset replayed",
		"/trial/../reset/":                    "401 reset missing",
		"/trial/?token={T}":                   "403 reset replayed",
		"/loose/?token={T}":                   "403 reset replayed",
		"/trial/?token=" + own + "&token={T}": "403 reset replayed",
		"/other/?token=" + own + "&token={T}": "403 reset replayed",
		"/other/?token={T}":                   "403 reset replayed",
		"/other/?" + crowd + "token={T}":      "401 reset too_large",
		"/trial/?" + crowd + "token={T}":      "401 reset too_large",
		"/" + strings.Repeat("%2e%2e;a\\/%252f/index.php//", 2000) + "../reset/?token={T}": "401 reset too_large",

		"/trial/":          "200 trial missing",
		"/twin/?token={T}": "200 twin replayed",
		"/other/":          "200 unguarded",
	} {
		w := site("GET", uri).send(g, spent)
		expect.Equal(t, uri[:min(len(uri), 40)], fmt.Sprint(w.Code, " ", verdictOf(w)), want)
	}
	w := get("/site/traefik").send(g, "")
	expect.Equal(t, "a gateway that does not say what it asks about", fmt.Sprint(w.Code, " ", verdictOf(w)), "401 reset missing")
}

func TestALonePolicyIsWarnedThatATrialEndsItsGuardOfEveryPath(t *testing.T) {
	t.Parallel()
	g := newWorld(t).gate("policies: {lone: {salt: a}, trial: {salt: b, paths: [/b], enforce: false}}")
	expect.In(t, strings.Join(g.Config().Warnings, "\n"), "policy lone has none", "no longer guards every path")
}

func TestAReloadThatEnforcesKeepsTheUsesOfTheTrial(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		a := start(onTrial)
		expect.In(t, strings.Join(a.gate.Config().Warnings, "\n"), "policy default protects nothing")
		used, unused := a.fresh(), a.fresh()
		status := func(token string) int { return site("GET", "/?token={T}").send(a.gate, token).Code }
		expect.Equal(t, "on trial", fmt.Sprint(status(used), status(used)), "200 200")

		stateDir := a.gate.Config().StateDir
		enforcing := *a.Policy
		enforcing.OnTrial = false
		cfg := &settings.Config{StateDir: stateDir}
		cfg.Add(&enforcing)
		expect.Must(0, a.gate.Reload(t.Context(), func() (*settings.Config, error) { return cfg, nil }))
		expect.Equal(t, "afterwards", fmt.Sprint(status(used), status(unused), status(unused)), "403 200 403")
	})
}
