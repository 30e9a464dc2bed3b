package main

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"oncegate/internal/client"
	"oncegate/internal/expect"
	"oncegate/internal/quota"
	"oncegate/internal/result"
	"oncegate/internal/store"
)

func roomFor(uses int) string { return fmt.Sprintf("max_stored: %d\n", uses*quota.UseSize) }

func TestPastMaxStoredOnlyNewUsesAreRefused(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		p, spent := start(onLink+roomFor(3)), invented()
		for range 5 { // A replay takes no room.
			p.use(spent)
		}
		expect.Equal(t, "the last two that fit", fmt.Sprint(p.use(invented()), p.use(invented())), "ok ok")
		refused := invented()
		v := p.ask(question{token: refused})
		expect.Equal(t, "one more", v.Result, result.StoreUnavailable)
		expect.In(t, v.Detail, "No more uses")
		expect.Equal(t, "a replay", p.use(spent), result.Replayed)
		expect.In(t, get("/metrics").send(p.gate, "").Body.String(), `oncegate_stored_ratio{policy="default"} 1`+"\n")
		expect.Equal(t, "the refused token, where there is room", start(onLink).use(refused), result.OK)
	})
}

func TestAGatewayThatAsksTwiceTakesRoomOnce(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		p := start(onLink + roomFor(2))
		for range 2 {
			repeated := question{token: invented(), gatewayID: "a request"}
			expect.Equal(t, "both answers", fmt.Sprint(p.ask(repeated).Result, p.ask(repeated).Result), "ok ok")
		}
		expect.Equal(t, "a third use", p.use(invented()), result.StoreUnavailable)
	})
}

func TestRacersCannotOverfillAPolicy(t *testing.T) {
	w := newWorld(t)
	p, done := w.policy(onLink+roomFor(10)), make(chan struct{})
	for range 50 {
		go func() {
			p.use(invented())
			done <- struct{}{}
		}()
	}
	for range 50 {
		<-done
	}
	expect.Equal(t, "markers", len(w.markers()), 10)
}

func TestRoomComesBackAsUsesExpireAndOutlastsAReload(t *testing.T) {
	log, w := captureLog(t), newWorld(t)
	p := w.policy(onLink + roomFor(2) + "max_age: 1h")
	p.use(invented())
	w.wait(30 * time.Minute)
	p.use(invented())
	p.gate.switchTo(p.gate.Config(), p.gate.current.Load().stores)
	now := p.now
	p = p.gate.byDefault()
	p.now = now
	expect.Equal(t, "after a reload", p.use(invented()), result.StoreUnavailable)
	expect.In(t, log.String(), "has reached max_stored")
	w.wait(31 * time.Minute)
	expect.Equal(t, "once the first has expired", fmt.Sprint(p.use(invented()), p.use(invented())), "ok store_unavailable")
}

func TestExtraUsesTakeRoomToo(t *testing.T) {
	p, token := newWorld(t).policy(onLink+roomFor(2)+"max_uses: 5"), invented()
	expect.Equal(t, "three uses", fmt.Sprint(p.use(token), p.use(token), p.use(token)), "ok ok store_unavailable")
}

func TestAReleasedOpaqueUseLeavesNothing(t *testing.T) {
	const releasing = "upstream: http://127.0.0.1:1\nrelease_on: [404, asked]\nspend_on: submit\n"
	releaseMany := func(t *testing.T, p sidecar, token string) {
		for range 12 { // more than max_releases, and than there is room for
			v := p.submit(token, "")
			expect.Equal(t, "a use", v.Result, result.OK)
			p.deliver(v, 404, "")
			v = p.submit(token, "")
			p.deliver(v, 200, "")
			expect.Equal(t, "a late receipt", p.gate.Release(p.Name, v.Receipt), nil)
		}
		expect.Equal(t, "the room that is taken", p.storedRatio(), 0)
	}
	t.Run("keys", func(t *testing.T) {
		w := newWorld(t)
		p, token := w.policy(onLink+releasing+roomFor(1)), invented()
		releaseMany(t, p, token)
		expect.Equal(t, "a key names the token", strings.Contains(fmt.Sprint(w.Keys()), p.idOf(token)), false)
	})
	t.Run("rows", func(t *testing.T) {
		onSQLStores(t, func(t *testing.T, start func(string) sidecar) {
			p, token := start(onLink+releasing+roomFor(1)), invented()
			releaseMany(t, p, token)
			expect.Equal(t, "its history", len(expect.Must(p.History(t.Context(), store.HistoryQuery{TokenID: p.idOf(token), Limit: 9}))), 0)
			expect.Equal(t, "a loss", expect.Must(p.Fence(t.Context())).Cause, "")
		})
	})
}

func TestKeptAnswersLeaveRoomForUses(t *testing.T) {
	w, _, p := onMiniredis(t, onLink+inTurns+"max_stored: 64KiB\n")
	first, secret := invented(), client.NewSecret()
	p.deliver(p.submit(first, secret), 200, "the first answer")
	for range 200 {
		v := p.submit(invented(), client.NewSecret())
		expect.Equal(t, "a new use", v.Result, result.OK)
		p.deliver(v, 200, strings.Repeat("a", 1000))
	}
	answers := strings.Count(fmt.Sprint(w.Keys()), ":answer:")
	expect.Equal(t, fmt.Sprint(answers, " answers"), answers > 10 && answers < 32, true)
	for range 3 {
		expect.Equal(t, "a repeat", p.submit(first, secret).Result, result.Repeated)
	}
	w.wait(31 * time.Second)
	expect.Equal(t, "the room that is taken afterwards", p.storedRatio(), 0)
}
