package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"oncegate/internal/audit"
	"oncegate/internal/decision"
	"oncegate/internal/expect"
	"oncegate/internal/result"
	"oncegate/internal/store"
	"oncegate/internal/testserver"
)

func TestAKeyRunsOnceAndItsRetriesGetTheFirstAnswer(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		site := startSlowSite(t)
		a, b, key := site.behind(start, byBearer), site.behind(start, byBearer), newKey()
		first := inBackground(func() testserver.Reply { return a.charge(key, alice, "Do-Hold: header", "Do-Status: 201") })
		letGo := site.holding()
		early := b.charge(key, alice)
		expect.Equal(t, "while it runs", gist(early)+" "+early.Header.Get("Retry-After"), "409 in_progress 1")
		expect.Equal(t, "its token id", len(problemOf(t, early).TokenID), 64)
		expect.Equal(t, "another body meanwhile", gist(b.Send("POST /api/charges", "amount=6", false, key, alice)), "422 key_reused")
		letGo()
		answer := first()
		expect.Equal(t, "the first answer", gist(answer), "201: private answer 1")
		expect.In(t, answer.Header.Get("Set-Cookie"), "session=")

		again := b.charge(key, alice)
		expect.Equal(t, "a retry", gist(again), "201 repeated: private answer 1")
		expect.Equal(t, "its headers", fmt.Sprint(again.Header["Idempotent-Replayed"], again.Header["Set-Cookie"], again.Header["Cache-Control"]), "[true] [] [max-age=60]")
		expect.Equal(t, "the key in quotes", gist(a.charge(strings.Replace(key, " ", ` "`, 1)+`"`, alice)), "201 repeated: private answer 1")
		expect.Equal(t, "in chunks", gist(a.Send("POST /api/charges", "amount=5", true, key, alice)), "201 repeated: private answer 1")
		for _, line := range []string{"PUT /api/charges", "POST /api/refunds", "POST /api/charges?a=1"} {
			expect.Equal(t, line, gist(b.Send(line, "amount=5", false, key, alice)), "422 key_reused")
		}
		expect.Equal(t, "another caller", gist(b.charge(key, bob)), "200: private answer 2")

		racing := newKey()
		var racers sync.WaitGroup
		for i := range 20 {
			racers.Go(func() { []front{a, b}[i%2].charge(racing, alice) })
		}
		racers.Wait()
		expect.Equal(t, "runs, after a race", site.uses.Load(), 3)
	})
}

func TestWhatEachAnswerDoesToAKey(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		site := startSlowSite(t)
		a := site.behind(start, byBearer+"max_answer: 1KiB\n"+auditFile(t))
		for does, want := range map[string]string{
			"Do-Status: 204": "204 repeated", "Do-Status: 302": "302 repeated", "Do-Status: 400": "400 repeated", "Do-Status: 500": "500 repeated",
			"Do-Status: 401": "200", "Do-Status: 403": "200", "Do-Status: 404": "200", "Do-Status: 405": "200", "Do-Status: 429": "200",
			"Do-More: 1500": "409 replayed", "Do-More: 50000": "409 replayed", "Do-Crash: header": "409 outcome_unknown", "Do-Crash: body": "409 outcome_unknown",
		} {
			key := newKey()
			a.sendAndDiscard("POST /api/charges", "amount=5", key, alice, does)
			retry := a.charge(key, alice)
			got, _, _ := strings.Cut(gist(retry), ":")
			expect.Equal(t, "after "+does, got, want)
			if retry.Status == http.StatusConflict {
				expect.Equal(t, "the first status after "+does, problemOf(t, retry).FirstStatus, map[string]int{"409 replayed": 200}[want])
				expect.Equal(t, "advice to Stripe's libraries", retry.Header.Get("Stripe-Should-Retry"), "false")
			}
		}
		expect.Equal(t, "unanswered calls", a.gate.metric(`oncegate_unanswered_calls_total{policy="default"}`), "2")

		key := newKey()
		for range 12 {
			a.charge(key, alice, "Do-Status: 429")
		}
		expect.Equal(t, "after more than max_releases, with another body", a.Send("POST /api/charges", "b", false, key, alice).Status, 200)
		_, logged := a.gate.audited(t)
		expect.Equal(t, "unknown outcomes in the audit log", strings.Count(logged, decision.WhyUnknown), 2)
	})
}

func TestAKeptAnswerHasEveryHeaderAndByte(t *testing.T) {
	t.Parallel()
	p := startProxied(t, byBearer)
	body := "\x00\xff\r\n\r\n\x1f\x8b" + strings.Repeat("é", 100_000)
	headers := []string{newKey(), alice, "Do-Echo: 1", "Do-Header: Link=<b>", "Do-Header: Link=<a>", "Do-Header: Content-Encoding=gzip", "Do-Header: X-Empty=", "Do-Header: Expires=0"}
	first, again := p.Send("PATCH /api/A", body, false, headers...), p.Send("PATCH /api/A", body, false, headers...)
	for _, reply := range []testserver.Reply{first, again} {
		expect.Equal(t, "the body", reply.Body == body, true)
		for _, name := range []string{"Date", "Content-Length", "X-Token-Result", "Idempotent-Replayed"} {
			reply.Header.Del(name)
		}
	}
	expect.Equal(t, "the headers", fmt.Sprint(again.Header), fmt.Sprint(first.Header))
	expect.In(t, fmt.Sprint(again.Header), "Link:[<b> <a>]", "Expires:[0]")

	form := func(boundary string) testserver.Reply {
		return p.Send("POST /API/files", "--"+boundary+"\r\n\r\na\r\n--"+boundary+"--", false, "Idempotency-Key: form", alice, "Content-Type: multipart/form-data; boundary="+boundary)
	}
	form("one")
	expect.Equal(t, "the path that the application gets", p.Last().RequestURI, "/API/files")
	expect.Equal(t, "a form with a new boundary", gist(form("two")), "200 repeated")
}

func TestTheKeysOwnRefusals(t *testing.T) {
	t.Parallel()
	site, passes := onOneStore(t, byBearer+"max_body: 20KiB\n")
	_, refuses := onOneStore(t, byBearer+"on_missing: refuse\n")
	for want, cases := range map[string][][]string{
		"400 missing": {{alice}},
		"400 malformed": {
			{alice, "Idempotency-Key:"}, {alice, `Idempotency-Key: ""`}, {alice, `Idempotency-Key: "a`}, {alice, `Idempotency-Key: "a"b"`},
			{alice, "Idempotency-Key: " + strings.Repeat("a", 256)}, {alice, newKey(), newKey()}, {alice, "Idempotency-Key: a\tb"},
		},
		"401 missing": {{newKey()}, {newKey(), "Authorization:"}},
	} {
		for _, headers := range cases {
			reply := refuses.charge(append(headers, "Accept: text/html")...)
			expect.Equal(t, fmt.Sprint(headers), gist(reply), want)
			expect.Equal(t, "its token id", problemOf(t, reply).TokenID, "")
			expect.Equal(t, "WWW-Authenticate", reply.Header.Get("WWW-Authenticate") != "", reply.Status == 401)
		}
	}
	for _, headers := range [][]string{
		{"Idempotency-Key: " + strings.Repeat("a", 255)}, {`Idempotency-Key: "a\"b"`, `Idempotency-Key: a"b`},
		{newKey(), "User-Agent: Slackbot 1.0"}, {newKey(), "Sec-Purpose: prefetch"},
	} {
		expect.Equal(t, fmt.Sprint(headers), refuses.charge(append(headers, alice)...).Status, 200)
	}
	expect.Equal(t, "no key, by default", passes.charge(alice).Body, "the form")
	for _, method := range []string{"GET", "OPTIONS"} {
		expect.Equal(t, method, refuses.Ask(method+" /api/charges", `Idempotency-Key: "`).Body, "the form")
	}

	for _, isChunked := range []bool{false, true} {
		expect.Equal(t, "at max_body", passes.Send("POST /api/a", strings.Repeat("a", 20<<10), isChunked, newKey(), alice).Status, 200)
		expect.Equal(t, "past it", gist(passes.Send("POST /api/a", strings.Repeat("a", 20<<10+1), isChunked, newKey(), alice)), "413 too_large")
	}
	unsent := startOfAnswer(passes.Begin("POST /api/a", newKey(), alice, "Content-Length: 99999999"))
	defer unsent.Body.Close()
	expect.Equal(t, "before any of the body", unsent.StatusCode, 413)
	expect.Equal(t, "runs", site.uses.Load(), 2)

	expect.Equal(t, "/verify", refuses.ask(question{token: "a"}).Result, result.Missing)
	expect.In(t, viaNginx("POST", "/api/charges", newKey(), alice).send(refuses.gate, "").Body.String(), "only oncegate's proxy")
}

func TestNoCallerGetsAnothersAnswer(t *testing.T) {
	t.Parallel()
	const form = "Content-Type: application/x-www-form-urlencoded"
	type request struct {
		uri, body string
		headers   []string
	}
	with := func(headers ...string) request { return request{"/api/a/b", "", headers} }
	for places, c := range map[string]struct{ one, other request }{
		"bearer":                       {with(alice), with(bob)},
		"'header:A', 'header:B'":       {with("A: ab", "B: c"), with("A: a", "B: bc")},
		"'header:B', 'header:A'":       {with("A: a"), with("B: a")},
		"'header:T', 'header:Api-Key'": {with("T: 1", "Api_Key: secret"), with("T: 1")},
		"'header:T', 'cookie:session'": {with("T: 1", `Cookie: session=se\cret`), with("T: 1")},
		"'query:user'":                 {request{"/api/a?user=1", "", nil}, request{"/api/a?user=2", "", nil}},
		"'path:/api/{token}/b'":        {request{"/api/1/b", "", nil}, request{"/api/2/b", "", nil}},
		"'body:user'":                  {request{"/api/a", "user=1", []string{form}}, request{"/api/a", "user=2", []string{form}}},
	} {
		_, f := onOneStore(t, forKeys+"caller_from: ["+places+"]\n")
		var got []string
		for _, r := range []request{c.one, c.other, c.one, c.other} {
			got = append(got, gist(f.Send("POST "+r.uri, r.body, false, append(r.headers, "Idempotency-Key: same")...)))
		}
		expect.Equal(t, places, strings.Join(got, ", "), "200: private answer 1, 200: private answer 2, 200 repeated: private answer 1, 200 repeated: private answer 2")
	}

	_, f := onOneStore(t, forKeys+"caller_from: ['cookie:session', 'header:X-Forwarded-Host']\n")
	expect.Equal(t, "only the host's name", gist(f.charge(newKey(), alice)), "401 missing")
	f.charge("Idempotency-Key: a", "Cookie: session=1", "Cookie: balancer=1")
	expect.Equal(t, "with another cookie changed", f.charge("Idempotency-Key: a", "Cookie: session=1", "Cookie: balancer=2").Body, "private answer 1")

	for _, places := range []string{"'header:Account'", "none"} {
		_, f := onOneStore(t, forKeys+"caller_from: ["+places+"]\n")
		key := newKey()
		f.charge(key, "Account: 1", alice, "Do-Status: 201")
		for _, credential := range []string{bob, "No: credential"} {
			reply := f.charge(key, "Account: 1", credential)
			expect.Equal(t, places+", with "+credential, fmt.Sprint(gist(reply), " ", problemOf(t, reply).FirstStatus), "409 replayed 201")
		}
	}
}

func TestTheStoreHoldsNothingOfACallThatCanBeRead(t *testing.T) {
	t.Parallel()
	w, site := newWorld(t), startSlowSite(t)
	f := site.behind(w.policy, byBearer)
	f.charge("Idempotency-Key: released", alice, "Do-Status: 401")
	before := len(w.Keys())
	f.charge("Idempotency-Key: released-too", alice, "Do-Status: 401")
	expect.Equal(t, "keys after a release", len(w.Keys()), before)

	f.charge("Idempotency-Key: private-key", alice)
	for _, text := range []string{"private", "alice", "amount"} {
		expect.Equal(t, text+" in the store", strings.Contains(w.Dump(), text), false)
	}
	w.wait(24*time.Hour - time.Second)
	expect.Equal(t, "within max_age", gist(f.charge("Idempotency-Key: private-key", alice)), "200 repeated: private answer 3")
	w.wait(time.Second)
	expect.Equal(t, "after it", gist(f.charge("Idempotency-Key: private-key", alice)), "200: private answer 4")
}

func TestACallIsFinishedAfterItsClientHangsUp(t *testing.T) {
	t.Parallel()
	site, f := onOneStore(t, byBearer+patiently)
	for i, hold := range []string{"header", "body"} {
		key := newKey()
		conn := f.Begin("POST /api/charges", key, alice, "Do-Hold: "+hold, "Content-Length: 8")
		expect.Must(io.WriteString(conn, "amount=5"))
		letGo := site.holding()
		conn.Close()
		retry := inBackground(func() testserver.Reply { return f.charge(key, alice) })
		f.awaitWaiters(1)
		letGo()
		expect.Equal(t, "a retry that has waited", gist(retry()), fmt.Sprint("200 repeated: private answer ", i+1))
	}
}

func TestAKeyWhoseSidecarDiedIsUnknownUntilItIsSettled(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		site, yaml := startSlowSite(t), byBearer+withAdmin
		a, later, key := site.behind(start, yaml), site.ahead(40*time.Second, start, yaml), newKey()
		byID := `{"token_id":"` + a.dieDuring("/api/charges", "amount=5", key, alice) + `"}`
		expect.Equal(t, "at first", gist(a.charge(key, alice)), "409 in_progress")
		expect.In(t, a.restore(byID), "still running")
		for range 2 {
			expect.Equal(t, "after the lease", gist(later.charge(key, alice)), "409 outcome_unknown")
		}
		expect.In(t, byID, problemOf(t, later.charge(key, alice)).TokenID)
		expect.Equal(t, "with another body", gist(later.Send("POST /api/charges", "", false, key, alice)), "422 key_reused")
		expect.Equal(t, "runs", site.uses.Load(), 0)

		expect.In(t, later.restore(`{"token":"a"}`), "give the token id")
		expect.Equal(t, "a restore", later.restore(byID), "204")
		expect.Equal(t, "the next retry", gist(a.charge(key, alice)), "200: private answer 1")
		expect.Equal(t, "a second restore", a.restore(byID), "204")
		a.charge(key, alice, "Do-More: 2000000")
		expect.Equal(t, "the answer from before a restore is not given", gist(a.charge(key, alice)), "409 replayed")
		a.gate.revoke(t, byID)
		expect.Equal(t, "once it is revoked", gist(a.charge(key, alice)), "403 revoked")
	})
}

func TestASlowCallKeepsItsLease(t *testing.T) {
	t.Parallel()
	url := "sqlite:" + t.TempDir() + "/db"
	start := func(yaml string) sidecar { return startGate(t, url, yaml).byDefault() }
	site, key, event := startSlowSite(t), newKey(), newEvent()
	api, hooks := site.behind(start, byBearer), site.behind(start, forStripe)
	// At this distance the markers are too old, and a note is good for 2 more seconds.
	const byLessSkew = "clock_skew: 0\nmax_wait: 0\n"
	laterAPI, laterHooks := site.ahead(leaseFor, start, byBearer+byLessSkew), site.ahead(leaseFor, start, forStripe+byLessSkew)
	call := inBackground(func() testserver.Reply { return api.charge(key, alice, "Do-Hold: body") })
	letCallGo := site.holding()
	delivery := inBackground(func() testserver.Reply { return hooks.deliverEvent(event, "Do-Hold: header") })
	letDeliveryGo := site.holding()

	time.Sleep(firstLeaseAfter)
	testserver.Eventually(t, "the key's lease", func() bool { return gist(laterAPI.charge(key, alice)) == "409 in_progress" })
	for range 2 {
		expect.Equal(t, "a duplicate", gist(laterHooks.deliverEvent(event)), "409 in_progress")
	}
	letCallGo()
	letDeliveryGo()
	expect.Equal(t, "the first answers", gist(call())+", "+gist(delivery()), "200: private answer 1, 200: private answer 2")
}

// unableToFinish fails to record an ending, or only one that comes with an answer.
type unableToFinish struct {
	markerStore
	fails, failsWithAnswer atomic.Bool
}

func (s *unableToFinish) Finish(ctx context.Context, f store.Finish) error {
	if s.fails.Load() || s.failsWithAnswer.Load() && f.Answer != nil {
		return errors.New("the store is away")
	}
	return s.markerStore.Finish(ctx, f)
}

func TestAnAnswerIsRecordedOnceTheStoreIsBack(t *testing.T) {
	t.Parallel()
	_, f := onOneStore(t, byBearer)
	faulty := &unableToFinish{markerStore: f.markers}
	f.markers = faulty
	for want, fault := range map[string]*atomic.Bool{"200 repeated": &faulty.fails, "409 replayed": &faulty.failsWithAnswer} {
		key := newKey()
		fault.Store(true)
		expect.Equal(t, "the first answer", f.charge(key, alice).Status, 200)
		expect.Equal(t, "meanwhile", gist(f.charge(key, alice)), "409 in_progress")
		faulty.fails.Store(false)
		testserver.Eventually(t, want, func() bool { return strings.HasPrefix(gist(f.charge(key, alice)), want) })
		fault.Store(false)
	}
}

func TestALateEndingSparesThatOfTheCallWhichTookItsPlace(t *testing.T) {
	t.Parallel()
	site, f := onOneStore(t, byBearer+"release_on: [asked]\n")
	p, key := f.gate.byDefault(), newKey()
	first := inBackground(func() testserver.Reply { return f.charge(key, alice, "Do-Hold: header") })
	letGo := site.holding()
	tokenID := problemOf(t, f.charge(key, alice)).TokenID
	secret := expect.Must(p.inquire(tokenID, nil)).Secret
	expect.Equal(t, "a release by receipt", p.gives(receiptFor(&store.Marker{TokenID: tokenID, Secret: secret})), true)
	f.charge(key, alice)
	letGo()
	first()
	expect.Equal(t, "a retry", gist(f.charge(key, alice)), "200 repeated: private answer 2")
}

func TestACallThatCouldNotBeSentOrCheckedCanBeTriedAgain(t *testing.T) {
	t.Parallel()
	w, site, key := newWorld(t), startSlowSite(t), newKey()
	reply := (&slowSite{t: t, url: "http://" + testserver.Address(t)}).behind(w.policy, byBearer).charge(key, alice)
	expect.Equal(t, "with the application down", fmt.Sprint(reply.Status, " ", problemOf(t, reply).Result), "502 not_sent")

	f := site.behind(w.policy, byBearer)
	w.SetError("OOM command not allowed")
	expect.Equal(t, "with the store down", problemOf(t, f.charge(key, alice)).Status, 503)
	w.SetError("")
	expect.Equal(t, "afterwards", gist(f.charge(key, alice)), "200: private answer 1")
}

func TestPastMaxStoredEveryCallThatRanStillHasItsAnswer(t *testing.T) {
	t.Parallel()
	_, f := onOneStore(t, byBearer+"max_stored: 64KiB\n")
	var ran []string
	for key := newKey(); f.charge(key, alice, "Do-More: 20000").Status == 200 && len(ran) < 10; key = newKey() {
		ran = append(ran, key)
	}
	expect.Equal(t, "calls that ran", len(ran), 3)
	expect.Equal(t, "a new call", gist(f.charge(newKey(), alice)), "503 store_unavailable")
	for _, key := range ran {
		expect.Equal(t, "a retry", f.charge(key, alice).Header.Get("X-Token-Result"), "repeated")
	}
}

func TestAKeyDoesNotCarryASignedTokenPastItsPolicy(t *testing.T) {
	t.Parallel()
	for _, enforce := range []string{"true", "false"} {
		site := startSlowSite(t)
		g := newWorld(t).gate("upstream: " + site.url + "\npolicies:\n  link: {paths: [/link]}\n" +
			"  api: {format: idempotency-key, paths: [/api/charges], caller_from: [none], enforce: " + enforce + "}")
		f, uri := front{g.named("link"), g.startProxy(t), t}, "?token="+url.QueryEscape(g.named("link").fresh())
		expect.Equal(t, "a link, with a key and with text that could be one", f.Send("POST /link"+uri, "token="+strings.Repeat("junk", 10), false, newKey()).Status, 200)
		expect.Equal(t, "the spent link on the API's path", f.Send("POST /api/charges"+uri, "", false, newKey()).Status >= 400, true)
		expect.Equal(t, "runs", site.uses.Load(), 1)
	}
}

func TestKeysOnTrialAndInTheAuditLog(t *testing.T) {
	t.Parallel()
	p, key := startProxied(t, byBearer+"enforce: false\nmax_wait: 1m\n"+auditFile(t)), "Idempotency-Key: private-key"
	var told []string
	for _, headers := range [][]string{{key, alice}, {key, alice}, {key}, {`Idempotency-Key: "`, alice}, {key, bob, "Do-Crash: 1"}, {key, bob}} {
		reply := p.Send("POST /api/charges", "a", false, headers...)
		told = append(told, fmt.Sprint(p.Last().Header.Get("X-Token-Result"), " ", reply.Status))
	}
	expect.Equal(t, "what the application was told", strings.Join(told, ", "), "ok 200, repeated 200, missing 200, malformed 200, ok 502, outcome_unknown 200")
	expect.Equal(t, "observed", p.metric(`oncegate_observed_total{policy="default",result="repeated"}`), "1")

	lines, text := p.audited(t)
	show := func(l audit.Line) string {
		return fmt.Sprint(l.Result, " ", l.Route, " ", len(l.TokenID), " ", l.Detail == decision.WhyUnknown)
	}
	expectLines(t, lines, show, "ok /api/{rest...} 64 false", "repeated /api/{rest...} 64 false", "missing /api/{rest...} 64 false",
		"malformed /api/{rest...} 0 false", "ok /api/{rest...} 64 true", "outcome_unknown /api/{rest...} 64 false")
	expect.Equal(t, "a key or a caller in the log", strings.Contains(text, "private") || strings.Contains(text, "alice"), false)
}

func TestTheSettingsOfCalls(t *testing.T) {
	const (
		proxy = "upstream: http://127.0.0.1:1\n"
		api   = "policies:\n  p:\n    format: idempotency-key\n    paths: [/a]\n    caller_from: [bearer]\n    "
		hook  = "policies:\n  p:\n    format: webhook\n    paths: [/a]\n    sender: Stripe\n    secret: s3cret\n    "
	)
	const forLinks = "secret: s\nmax_age: 1h\nspend_on: confirm\nrelease_on: [5xx]\nkeep_answer: 1s\non_head: pass\non_loss: refuse\n"
	for yaml, want := range map[string]string{
		api:            "24h0m0s 24h0m0s 0s 25 1024 true true [401 403 404 405 429]",
		forLinks + api: "24h0m0s 24h0m0s 0s 25 1024 true true [401 403 404 405 429]",
		api + "max_wait: 10s\n    release_on: []\n    on_missing: refuse\n    max_body: 1MiB": "24h0m0s 24h0m0s 10s 1 1024 false true []",
		forLinks + hook: "96h0m0s 0s 10s 25 1024 false true []",
	} {
		p := expect.Must(load(t, proxy+yaml)).Policy("p")
		expect.Equal(t, yaml, fmt.Sprint(p.MaxAge, p.KeepAnswer, p.MaxWait, p.MaxBody>>20, p.MaxStored>>20, p.MissingPasses, p.IgnoreFence, p.ReleaseOn.Statuses), want)
		expect.Equal(t, "on_head", p.HeadPasses, false)
	}

	for yaml, want := range map[string]string{
		api:  "needs the proxy",
		hook: "needs the proxy",
		proxy + "format: idempotency-key\npaths: [/a]":                            "caller_from: policy default has none",
		proxy + "format: idempotency-key\ncaller_from: [bearer]":                  "set paths",
		proxy + forKeys + "caller_from: [none, bearer]":                           "beside a place",
		proxy + forKeys + "caller_from: [Authorization]":                          "header:NAME",
		proxy + forKeys + "caller_from: ['header:host']":                          "X-Forwarded-Host",
		proxy + "secret: s\ncaller_from: [bearer]":                                "only to format: idempotency-key",
		proxy + "secret: s\nsender: stripe":                                       "sender: does not apply",
		proxy + api + "release_on: [always]":                                      "must be a status",
		proxy + api + "spend_on: confirm":                                         "applies to links",
		proxy + api + "token_from: [bearer]":                                      "applies to links",
		proxy + api + "keep_answer: 30s":                                          "applies to links",
		proxy + api + "max_uses: 2":                                               "applies to links",
		proxy + api + "secret: s3cret":                                            "secret: does not apply",
		proxy + strings.Replace(hook, "s3cret", "'${STRIPE_SECRET}'", 1):          "itself in the file that secret_file names",
		proxy + hook + "on_loss: refuse":                                          "would lose every event",
		proxy + hook + "on_missing: pass":                                         "on_missing: applies only",
		proxy + strings.Replace(hook, "Stripe", "paypal", 1):                      "one of: standard, stripe, github, shopify, slack",
		proxy + strings.Replace(hook, "sender: Stripe", "", 1):                    "sender: policy p has none",
		proxy + "secret: s\n" + strings.Replace(hook, "secret: s3cret", "", 1):    "in the policy itself",
		proxy + "format: webhook\npaths: [/a]\nsender: standard\nsecret: s3cret!": "whsec_ and then base64",
	} {
		_, err := load(t, yaml)
		expect.In(t, fmt.Sprint(err), want)
		expect.Equal(t, "the secret in the error", strings.Contains(fmt.Sprint(err), "s3cret"), false)
	}

	for yaml, want := range map[string]string{
		api: "", hook: "", forKeys + "caller_from: none": "share their keys", api + "max_age: 1m": "can forget", api + "release_on: [2xx]": "runs again",
		hook + "max_answer: 2MiB": "no answer is kept", hook + "release_on: [202]": "runs again", hook + "release_on: [5xx]": "has no effect",
		strings.Replace(hook, "s3cret", "'s3cret '", 1):    "white space",
		forKeys + "caller_from: 'header:x-forwarded-host'": "share their keys",
	} {
		warnings := expect.Must(load(t, proxy+yaml)).Warnings
		expect.In(t, fmt.Sprint(warnings), want)
		expect.Equal(t, "the number of warnings", len(warnings), min(len(want), 1))
	}
}
