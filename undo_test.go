package main

import (
	"context"
	"testing"
	"time"

	"oncegate/internal/result"
	"oncegate/internal/store"
	"oncegate/internal/testserver"
)

// stalling is a backend whose claims time out when it is told to. Their writes arrive later, when the test says.
type stalling struct {
	store.Backend
	stalls func(store.Claim) bool
	late   []store.Claim
}

func (s *stalling) Claim(ctx context.Context, c store.Claim) (store.Outcome, error) {
	if s.stalls != nil && s.stalls(c) {
		c.Writing()
		s.late = append(s.late, c)
		return store.Outcome{}, context.DeadlineExceeded
	}
	return s.Backend.Claim(ctx, c)
}

// stalled makes a request that gets a 503, and returns what delivers its write.
func (p sidecar) stalled(t *testing.T, req question, extraUse bool) (arrive func()) {
	t.Helper()
	backend := &stalling{Backend: p.opened.Backend, stalls: func(c store.Claim) bool { return c.ExtraUses > 0 == extraUse }}
	p.opened.Backend = backend
	expect(t, "the stalled request", p.ask(req).Result, result.StoreUnavailable)
	p.opened.Backend = backend.Backend
	return func() {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		must(backend.Backend.Claim(ctx, backend.late[0]))
	}
}

func TestStoreUndoesTheWriteOfA503(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		a, b := start(""), start("")
		for _, id := range []string{"", "a request id"} {
			token := a.fresh()
			a.stalled(t, question{token: token, gatewayID: id}, false)()
			expect(t, "the person tries again", race(token, 4, a), [result.Count]int{result.OK: 1, result.Replayed: 3})
		}

		token := a.fresh()
		arrive := a.stalled(t, question{token: token}, false)
		expect(t, "a peek, whose erasure overtakes the write", a.peek(token), result.OK)
		arrive()
		expect(t, "on another sidecar, at first", b.peek(token), result.Replayed)
		a.gate.Start()
		testserver.Eventually(t, "the erasure in the background", func() bool { return b.peek(token) == result.OK })
		expect(t, "ping", a.opened.Ping(t.Context()), nil)
		expect(t, "a fence", a.knownFence().Active, false)
		expect(t, "on that sidecar", race(token, 4, a, b)[result.OK], 1)
	})
}

func TestStoreUndoesNoWriteOnWhichARequestPassed(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		a, b := start(""), start("")
		req := question{token: a.fresh(), gatewayID: "one"}
		a.stalled(t, req, false)()
		b.now = func() time.Time { return time.Now().Add(time.Second) }
		expect(t, "the gateway asks another sidecar", b.ask(req).Result, result.OK)
		expect(t, "afterwards", a.use(req.token), result.Replayed)

		now := time.Now()
		a.now = func() time.Time { return now }
		req = question{token: a.fresh(), gatewayID: "two"}
		expect(t, "a first use", a.ask(req).Result, result.OK)
		a.stalled(t, req, false) // The gateway asks again within the same millisecond.
		expect(t, "after its repeat got a 503", a.use(req.token), result.Replayed)

		a, b = start("reuse_window: 10s"), start("reuse_window: 10s")
		token := a.fresh()
		a.stalled(t, question{token: token}, false)()
		expect(t, "a repeat in the window", b.use(token), result.OK)
		a.now = func() time.Time { return time.Now().Add(time.Minute) }
		expect(t, "after the window", a.use(token), result.Replayed)
	})
}

func TestStoreCountsNoExtraUseForA503(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		a, b := start("max_uses: 3"), start("max_uses: 3")
		usesLeft := func(token string) int { return race(token, 8, a)[result.OK] }
		for used := range 3 {
			token := a.fresh()
			race(token, used, a)
			a.stalled(t, question{token: token}, used > 0)()
			a.peek(token)
			expect(t, "uses left", usesLeft(token), 3-used)
		}

		req := question{token: a.fresh(), gatewayID: "one"}
		a.use(req.token)
		a.stalled(t, req, true)()
		b.now = func() time.Time { return time.Now().Add(time.Second) }
		expect(t, "the gateway asks another sidecar", b.ask(req).Result, result.OK)
		expect(t, "uses left after that", usesLeft(req.token), 1)
	})
}

func TestStoreUndoesTheTermsOfA503Too(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		lax, strict := start("max_uses: 5"), start("reuse_window: 1s")
		token := lax.fresh()
		lax.stalled(t, question{token: token}, false)()
		expect(t, "a peek, which undoes it", lax.peek(token), result.OK)
		expect(t, "first use", strict.use(token), result.OK)
		expect(t, "under the laxer policy", lax.use(token), result.Replayed)
	})
}

func TestAnUndoByOneSidecarIsNoLossToAnother(t *testing.T) {
	onSQLStores(t, func(t *testing.T, start func(string) sidecar) {
		shared := "state_dir: " + t.TempDir()
		a := start(shared)
		token := a.fresh()
		a.stalled(t, question{token: token}, false)()
		b := start(shared)
		expect(t, "before the undo", b.peek(token), result.Replayed)
		expect(t, "a peek, which undoes it", a.peek(token), result.OK)
		expect(t, "after it", b.use(token), result.OK)
	})
}
