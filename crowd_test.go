package main

// These tests fill the proxy's listener, or take its store away for a moment.

import (
	"runtime"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/result"
	"oncegate/internal/store"
	"oncegate/internal/testserver"
	"oncegate/internal/web/proxy"
)

// withPlaces is a site whose proxy serves only so many connections.
func withPlaces(t *testing.T, places int, yaml string) (*slowSite, front) {
	_, site, a := onMiniredis(t, "paths: [/link]\n"+yaml)
	a.Client = testserver.Serve(t, proxy.New(a.gate.gate), places)
	return site, a
}

func TestAViewThatHangsDoesNotStopTheSite(t *testing.T) {
	for yaml, want := range map[string]string{"": "403 replayed", inTurns + "max_wait: 0": "409 in_progress"} {
		t.Run(want, func(t *testing.T) {
			site, a := withPlaces(t, 3, yaml)
			var links []string
			for range 3 {
				links = append(links, a.link())
				conn := a.Begin("POST "+links[len(links)-1], "Do-Hold: header")
				site.holding()
				conn.Close()
			}
			page := a.Begin("GET /about")
			defer page.Close()
			expect.Equal(t, "another page", startOfAnswer(page).StatusCode, 200) //nolint:bodyclose // The connection is closed.
			for _, link := range links {
				expect.Equal(t, "a link whose view may still act", gist(a.Ask("POST "+link)), want)
			}
		})
	}
}

func TestAClickThatGaveUpWaitingForAPlaceSpendsNothing(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux shows a hang-up behind a request that is unread")
	}
	site, a := withPlaces(t, 1, "")
	first := inBackground(func() testserver.Reply { return a.Ask("GET "+a.link(), "Do-Hold: header") })
	letGo := site.holding()
	var links []string
	for range 20 {
		links = append(links, a.link())
		a.Begin("GET " + links[len(links)-1]).Close()
	}
	time.Sleep(200 * time.Millisecond) // for the listener to find that it is full
	letGo()
	expect.Equal(t, "the click that had the place", first().Status, 200)
	for _, link := range links {
		expect.Equal(t, "a later click", a.Ask("GET "+link).Status, 200)
	}
}

func TestAReleaseIsTriedAgainOnceTheStoreIsBack(t *testing.T) {
	w, _, a := onMiniredis(t, byForm+"max_wait: 0\nmax_releases: 1")
	token := a.fresh()
	failWhileTheStoreIsAway := func() {
		use := a.submit(token, "")
		expect.Equal(t, "the use", use.Result, result.OK)
		w.SetError("ERR down")
		a.deliver(use, 422, "")
		w.SetError("")
	}
	failWhileTheStoreIsAway()
	failWhileTheStoreIsAway()
	expect.Equal(t, "after more failures than max_releases", a.submit(token, "").Result, result.Replayed)
	expect.In(t, get("/metrics").send(a.gate, "").Body.String(), `oncegate_releases_total{policy="default",reason="status"} 1`)
}

func TestAnotherSidecarSeesAReleaseThatWasLate(t *testing.T) {
	w, _, a := onMiniredis(t, byForm+"max_wait: 0")
	a.gate.Start()
	b, token := w.policy("upstream: http://127.0.0.1:1\nmax_wait: 0\n"+byForm), a.fresh()
	use := a.submit(token, "")
	w.SetError("ERR down")
	a.deliver(use, 422, "")
	w.SetError("")
	testserver.Eventually(t, "the release", func() bool { return b.submit(token, "").Result == result.OK })
	expect.Equal(t, "after that use", a.submit(token, "").Result, result.Replayed)
}

func TestStoreKeepsAUseThatAGatewayRepeatedBeforeALateRelease(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		a, b := start(asked), start(asked)
		twice := question{token: a.fresh(), gatewayID: "a"}
		use := expect.Must(a.useOf(a.ask(twice).Receipt))
		expect.Equal(t, "the repeat, which may do the work", b.ask(twice).Result, result.OK)
		undone, err := a.undo(store.Undo{Marker: use, Reason: store.AsAsked, MaxReleases: 1, CountFor: time.Hour, IsLate: true})
		expect.Equal(t, "the late release", expect.Must(undone, err), store.NotThisUse)
		expect.Equal(t, "another request", a.use(twice.token), result.Replayed)
	})
}

func TestAReleaseThatFailedSparesAGatewaysRepeat(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	p := w.policy(asked)
	twice := question{token: p.fresh(), gatewayID: "a"}
	receipt := p.ask(twice).Receipt
	w.SetError("ERR down")
	expect.Equal(t, "the release", p.gate.Release(p.Name, receipt) != nil, true)
	w.SetError("")
	expect.Equal(t, "the repeat", p.ask(twice).Result, result.OK)
	expect.Equal(t, "another request", p.use(twice.token), result.Replayed)
}

func TestTriesInAnOutageDoNotMakeTheNextClaimDearer(t *testing.T) {
	t.Parallel()
	for name, yaml := range map[string]string{"one use": "", "two uses": "max_uses: 2"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t)
			p := w.policy(yaml)
			expect.Equal(t, "before the outage", p.use(p.fresh()), result.OK)
			for _, tries := range []int{60, 3000} {
				token := p.fresh()
				w.SetError("ERR down")
				for range tries {
					expect.Equal(t, "in the outage", p.use(token), result.StoreUnavailable)
				}
				w.SetError("")
				before := w.CommandCount()
				expect.Equal(t, "the claim", p.use(token), result.OK)
				// A claim takes 9, and a few more when a heartbeat is due. The gate has not
				// been started, so this one must also erase what two of the tries may have written.
				if commands := w.CommandCount() - before; commands > 40 {
					t.Fatalf("after %d tries the next claim took %d commands", tries, commands)
				}
			}
		})
	}
}
