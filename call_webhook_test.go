package main

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

const doneAlready = "200 repeated"

func TestADeliveryStandsOnlyAfterASuccess(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		site, a, b := behindTwo(t, start, forStripe)
		event := newEvent()
		for range 2 { // Together they are more than max_releases.
			for does, want := range map[string]int{"Do-Status: 301": 301, "Do-Status: 400": 400, "Do-Status: 401": 401, "Do-Status: 500": 500, "Do-Status: 503": 503, "Do-Crash: header": 502} {
				expect.Equal(t, does, a.deliverEvent(event, does).Status, want)
			}
		}

		a.sendAndDiscard("POST /hooks/stripe/", event, signedByStripe(testSecret, event, time.Now()), "Do-Crash: body")

		failing := inBackground(func() testserver.Reply { return a.deliverEvent(event, "Do-Hold: header", "Do-Status: 500") })
		letGo := site.holding()
		expect.Equal(t, "a duplicate that may not wait", gist(site.behind(start, forStripe+"max_wait: 0\n").deliverEvent(event)), "409 in_progress")
		second := inBackground(func() testserver.Reply { return b.deliverEvent(event, "Do-Hold: header", "Do-Status: 202") })
		b.awaitWaiters(1)
		letGo()
		expect.Equal(t, "the one that fails", failing().Status, 500)
		letGo = site.holding()
		third := inBackground(func() testserver.Reply { return a.deliverEvent(event) })
		a.awaitWaiters(1)
		letGo()
		expect.Equal(t, "the one that waited for it", gist(second()), "202: private answer 15")
		expect.Equal(t, "the one that waited for the success", gist(third()), doneAlready)
		expect.Equal(t, "a later one, whose body has changed", gist(b.deliverEvent(event+" ")), doneAlready)
		expect.Equal(t, "another event", b.deliverEvent(newEvent()).Body, "private answer 16")
	})
}

func TestADeliveryWhoseSidecarDiedIsReleased(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		site, event := startSlowSite(t), newEvent()
		a := site.behind(start, forStripe+"max_wait: 0\n")
		a.dieDuring("/hooks/stripe/", event, signedByStripe(testSecret, event, time.Now()))
		expect.Equal(t, "at first", gist(a.deliverEvent(event)), "409 in_progress")

		later := site.ahead(40*time.Second, start, forStripe+patiently)
		racer := inBackground(func() testserver.Reply { return later.deliverEvent(event) })
		expect.Equal(t, "two at once, after the lease", later.deliverEvent(event).Status+racer().Status, 400)
		expect.Equal(t, "runs", site.uses.Load(), 1)
	})
}

// To a duplicate, a sidecar that could not reach the store for a whole lease looks dead at first.
func TestASuccessThatIsRecordedLateIsNotRunAgain(t *testing.T) {
	t.Parallel()
	url := miniredisInRealTime(t)
	start := func(yaml string) sidecar { return startGate(t, url, yaml).byDefault() }
	site, event := startSlowSite(t), newEvent()
	a, later := site.behind(start, forStripe), site.ahead(40*time.Second, start, forStripe+patiently)
	faulty := &unableToFinish{markerStore: a.markers}
	faulty.fails.Store(true)
	a.markers = faulty
	expect.Equal(t, "the first delivery", a.deliverEvent(event).Status, 200)

	asked := later.count()
	duplicate := inBackground(func() testserver.Reply { return later.deliverEvent(event) })
	testserver.Eventually(t, "the duplicate to find no lease", func() bool { return asked.inquiries.Load() >= 3 })
	faulty.fails.Store(false)
	expect.Equal(t, "the duplicate", gist(duplicate()), doneAlready)
}

func TestADeliveryIsFinishedAfterItsSenderGivesUp(t *testing.T) {
	t.Parallel()
	site, f := onOneStore(t, forStripe+patiently)
	event := newEvent()
	conn := f.Begin("POST /hooks/stripe/", signedByStripe(testSecret, event, time.Now()), "Do-Hold: header", fmt.Sprint("Content-Length: ", len(event)))
	expect.Must(io.WriteString(conn, event))
	letGo := site.holding()
	conn.Close()
	retry := inBackground(func() testserver.Reply { return f.deliverEvent(event) })
	f.awaitWaiters(1)
	letGo()
	expect.Equal(t, "its retry", gist(retry()), doneAlready)
}

func TestA2xxThatOnlyAcknowledgesCanBeReleased(t *testing.T) {
	t.Parallel()
	_, f := onOneStore(t, forStripe+"release_on: [202]\n")
	event := newEvent()
	f.deliverEvent(event, "Do-Status: 202")
	expect.Equal(t, "after a 202", f.deliverEvent(event, "Do-Status: 500").Status, 500)
	expect.Equal(t, "after a 500, which is not listed", f.deliverEvent(event).Body, "private answer 3")
}

func TestAnEventIsDoneOnceForEachEndpoint(t *testing.T) {
	t.Parallel()
	_, f := onOneStore(t, forStripe)
	event := newEvent()
	for i, path := range []string{"/hooks/stripe/", "/hooks/of/a", "/hooks/of/A", "/hooks/of/b"} {
		expect.Equal(t, path, f.deliverTo(path, event).Body, fmt.Sprint("private answer ", i+1))
	}
	for _, path := range []string{"/hooks/stripe", "/Hooks//stripe/", "/hooks/%73tripe/?a=1", "/a/../hooks/stripe;b", "/index.php/hooks/stripe/", "/hooks/of/%61/", "/HOOKS/of/b"} {
		expect.Equal(t, path, gist(f.deliverTo(path, event)), doneAlready)
	}
	expect.Equal(t, "a path that is not listed", f.deliverTo("/hooks/other", event).Body, "the form")

	_, f = onOneStore(t, "format: webhook\nsender: stripe\npaths: ['/{rest...}']\n")
	f.deliverTo("/a/index.php/hook", event)
	expect.Equal(t, "a second shop's script", f.deliverTo("/b/index.php/hook", event).Body, "private answer 2")
}

func TestADeliverysOwnRefusals(t *testing.T) {
	t.Parallel()
	w, site := newWorld(t), startSlowSite(t)
	f, event := site.behind(w.policy, forStripe+"max_body: 1KiB\nfallback_secrets: [older]\n"), newEvent()
	signedAt := func(offset time.Duration) string { return signedByStripe(testSecret, event, w.now.Add(offset)) }
	try := func(method, body string, headers ...string) string {
		reply := f.Send(method+" /hooks/stripe/", body, false, append(headers, "Accept: text/html", "User-Agent: Slackbot 1.0")...)
		expect.Equal(t, "a page", strings.Contains(reply.Body, "<html"), false)
		return gist(reply)
	}
	expect.Equal(t, "no signature", try("POST", event), "401 missing")
	expect.Equal(t, "junk", try("POST", event, "Stripe-Signature: t=1,v1=00"), "401 malformed")
	expect.Equal(t, "a GET", try("GET", event, signedAt(0)), "401 malformed")
	expect.Equal(t, "another secret", try("POST", event, signedByStripe("other", event, w.now)), "401 bad_signature")
	expect.Equal(t, "stale", try("POST", event, signedAt(-301*time.Second)), "401 expired")
	expect.Equal(t, "ahead", try("POST", event, signedAt(303*time.Second)), "401 not_yet_valid")
	expect.Equal(t, "no id", try("POST", "{}", signedByStripe(testSecret, "{}", w.now)), "401 bad_payload")
	large := event + strings.Repeat(" ", 1024)
	expect.Equal(t, "past max_body", try("POST", large, signedByStripe(testSecret, large, w.now)), "401 too_large")
	expect.Equal(t, "commands that reached Redis", w.CommandCount(), 0)

	expect.Equal(t, "an older secret", try("POST", event, signedByStripe("older", event, w.now)), "200: private answer 1")
	expect.Equal(t, "5 minutes old", try("POST", event, signedAt(-5*time.Minute)), doneAlready)
	expect.Equal(t, "5 minutes ahead", try("POST", event, signedAt(5*time.Minute)), doneAlready)
	w.wait(4*24*time.Hour - time.Second)
	expect.Equal(t, "days later, under a new secret", gist(site.behind(w.policy, forStripe+"secret: newer\nfallback_secrets: ["+testSecret+"]\n").deliverEvent(event)), doneAlready)
}

func hexMAC(text string) string {
	mac := hmac.New(sha256.New, []byte(testSecret))
	mac.Write([]byte(text))
	return fmt.Sprintf("%x", mac.Sum(nil))
}

func TestOnlyGitHubsDeliveriesPassWithTheStoreDownOrFull(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	site := startSlowSite(t)
	stripe := site.behind(w.policy, forStripe+roomFor(1))
	github := site.behind(w.policy, "format: webhook\nsender: github\npaths: [/github]\n"+roomFor(1))
	push := func(id, body string) string {
		reply := github.Send("POST /github", body, false, "X-Hub-Signature-256: sha256="+hexMAC("{}"), "X-GitHub-Delivery: "+id)
		return fmt.Sprint(gist(reply), " ", reply.Body == "the form")
	}
	stripe.deliverEvent(newEvent())
	expect.Equal(t, "with room", push("1", "{}"), "200: private answer 2 false")
	expect.Equal(t, "its duplicate, with no room", push("1", "{}"), doneAlready+" false")
	for _, fault := range []string{"", "LOADING"} {
		w.SetError(fault)
		expect.Equal(t, "from Stripe", gist(stripe.deliverEvent(newEvent())), "503 store_unavailable")
		expect.Equal(t, "from GitHub", push("2", "{}"), "200 true")
		expect.Equal(t, "forged", push("2", "[]"), "401 bad_signature false")
	}
}

func TestASlackRequestWithNoEventIDPassesEachTime(t *testing.T) {
	t.Parallel()
	p := startProxied(t, "format: webhook\nsender: slack\npaths: [/slack]\n")
	send := func(body string, at time.Time) string {
		stamp := fmt.Sprint(at.Unix())
		return gist(p.Send("POST /slack", body, false, "X-Slack-Request-Timestamp: "+stamp, "X-Slack-Signature: v0="+hexMAC("v0:"+stamp+":"+body)))
	}
	for body, second := range map[string]string{
		`command=/a&text={"event_id":"1"}`: "200", `{"type":"url_verification"}`: "200", `{"event":{"event_id":"1"}}`: "200", ``: "200", `{"event_id":"1"}`: doneAlready,
	} {
		expect.Equal(t, body, send(body, p.byDefault().now())+", "+send(body, p.byDefault().now()), "200, "+second)
		expect.Equal(t, "stale", send(body, p.byDefault().now().Add(-time.Hour)), "401 expired")
	}
}

func TestAnOperatorRestoresADeliveryOrAKeyByItsName(t *testing.T) {
	t.Parallel()
	site, hooks := onOneStore(t, "format: webhook\nsender: stripe\npaths: [/Hooks/stripe/]\n"+withAdmin)
	for range 2 {
		hooks.deliverEvent(`{"id":"evt_1"}`)
		hooks.deliverEvent(`{"id":"evt_1"}`)
		expect.Equal(t, "a delivery", hooks.restore(`{"token":"evt_1"}`), "204")
	}
	expect.Equal(t, "runs", site.uses.Load(), 2)
	_, several := onOneStore(t, forStripe+withAdmin)
	expect.In(t, several.restore(`{"token":"evt_1"}`), "which of the policy's paths")

	_, api := onOneStore(t, forKeys+"caller_from: [none]\n"+withAdmin)
	api.charge("Idempotency-Key: a")
	expect.Equal(t, "a key", api.restore(`{"token":"a"}`), "204")
	expect.Equal(t, "its retry", gist(api.charge("Idempotency-Key: a")), "200: private answer 2")
}

func TestWebhooksOnTrialAllArrive(t *testing.T) {
	t.Parallel()
	p, event := startProxied(t, forStripe+"enforce: false\n"), newEvent()
	var told []string
	for _, secret := range []string{testSecret, testSecret, "other"} {
		reply := p.Send("POST /hooks/stripe/", event, false, signedByStripe(secret, event, p.byDefault().now()), "Do-Echo: 1")
		expect.Equal(t, "the body that arrived", reply.Body, event)
		told = append(told, p.Last().Header.Get("X-Token-Result"))
	}
	expect.Equal(t, "results", fmt.Sprint(told), "[ok repeated bad_signature]")
}
