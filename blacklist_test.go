package main

import (
	"context"
	"crypto/rand"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"

	"oncegate/internal/decision"
	"oncegate/internal/expect"
	"oncegate/internal/result"
	"oncegate/internal/store"
	"oncegate/internal/testserver"
)

// A new store joins the conformance suite with one line here.
var storesUnderTest = map[string]func(*testing.T) (url string){
	"miniredis": miniredisInRealTime,
	"redis":     func(t *testing.T) string { return testserver.StartRedis(t).URL() },
	"cluster":   func(t *testing.T) string { return testserver.StartCluster(t).URL() },
	"sqlite":    func(t *testing.T) string { return "sqlite:" + filepath.Join(t.TempDir(), "a folder", "50%#.db") },
	"postgres":  func(t *testing.T) string { return testserver.NewDatabase(t) },
}

func miniredisInRealTime(t *testing.T) string {
	server := miniredis.RunT(t)
	const tick = 50 * time.Millisecond
	go func() {
		for ; t.Context().Err() == nil; time.Sleep(tick) {
			server.FastForward(tick * 9 / 10) // never ahead of the clock
		}
	}()
	return "redis://" + server.Addr()
}

// storeTest gets a function that starts one more sidecar on the store.
type storeTest func(t *testing.T, start func(yaml string) sidecar)

func onEveryStore(t *testing.T, test storeTest) {
	onStores(t, test, append(slices.Collect(maps.Keys(storesUnderTest)), "sqlite registry", "postgres registry")...)
}

func onBlacklists(t *testing.T, test storeTest) {
	onStores(t, test, slices.Collect(maps.Keys(storesUnderTest))...)
}

func onSQLStores(t *testing.T, test storeTest) { onStores(t, test, "sqlite", "postgres") }

func onStores(t *testing.T, test storeTest, names ...string) {
	t.Parallel()
	for _, name := range names {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			kind, mode, _ := strings.Cut(name, " ")
			url := storesUnderTest[kind](t)
			test(t, func(yaml string) sidecar {
				if mode != "" {
					yaml += "\nmode: " + mode
				}
				return startGate(t, url, yaml).byDefault()
			})
		})
	}
}

func TestStoreSpendsOnceAndPeeksFreely(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		a, b := start(""), start("")
		token := a.fresh()
		expect.Equal(t, "ping", a.opened.Ping(t.Context()), nil)
		expect.Equal(t, "peek", a.peek(token), result.OK)
		before := time.Now().Truncate(time.Millisecond)
		expect.Equal(t, "first use", b.use(token), result.OK)
		after := time.Now()
		expect.Equal(t, "peek afterwards", a.peek(token), result.Replayed)
		v := a.ask(question{token: token})
		if v.Result != result.Replayed || v.FirstUse.Before(before) || v.FirstUse.After(after) {
			t.Errorf("second use: %v, first used at %v", v.Result, v.FirstUse)
		}
		expect.Equal(t, "on a new sidecar", start("").use(token), result.Replayed)
		expect.Equal(t, "another token", a.use(a.fresh()), result.OK)
	})
}

// race sends one token many times at once, and counts the results.
func race(token string, requests int, sidecars ...sidecar) (counts [result.Count]int) {
	var group sync.WaitGroup
	var mu sync.Mutex
	for i := range requests {
		group.Go(func() {
			got := sidecars[i%len(sidecars)].use(token)
			mu.Lock()
			defer mu.Unlock()
			counts[got]++
		})
	}
	group.Wait()
	return counts
}

func TestStoreLetsOneOfARacePass(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		a, b := start(""), start("")
		for range 10 {
			expect.Equal(t, "results", race(a.fresh(), 64, a, b), [result.Count]int{result.OK: 1, result.Replayed: 63})
		}
	})
}

func TestStoreTakesAGatewaysRepeatsForOneUse(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		a, b := start(""), start("")
		token := a.fresh()
		ask := func(p sidecar, id string) result.Result {
			return p.ask(question{token: token, gatewayID: id}).Result
		}
		expect.Equal(t, "first use", ask(a, "one"), result.OK)
		expect.Equal(t, "its repeat, on another sidecar", ask(b, "one"), result.OK)
		expect.Equal(t, "another request", ask(a, "two"), result.Replayed)
		expect.Equal(t, "that one's repeat", ask(a, "two"), result.Replayed)
		expect.Equal(t, "a request with no id", ask(a, ""), result.Replayed)
	})
}

func TestStoreTakesAnySubject(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		p := start("")
		subject := `'); DROP TABLE oncegate_uses; --\r\né`
		for range 100 { // too long for an index
			subject += rand.Text()
		}
		if !p.Store.Registry {
			subject += `\u0000`
		}
		token := expect.Must(p.Issue(t.Context(), `{"user_id":"`+subject+`"}`)).Token
		expect.Equal(t, "first use", p.use(token), result.OK)
		expect.Equal(t, "second use", p.use(token), result.Replayed)
	})
}

func TestStoreRevivesNothingWhenMaxAgeIsRaised(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		// A rolling deployment: the old sidecar still spends tokens after the new one has started.
		old, raised, unrelated := start("max_age: 2s\nclock_skew: 0\nhistory: 0"), start("max_age: 1h"), start("salt: other")
		expect.Equal(t, "the new sidecar", raised.use(raised.fresh()), result.OK)
		expect.Equal(t, "the old one", old.opened.Ping(t.Context()), nil)
		token := old.fresh()
		expect.Equal(t, "first use", old.use(token), result.OK)
		expect.Equal(t, "at once", raised.use(token), result.Replayed)
		testserver.Eventually(t, "the marker to go", func() bool {
			if old.opened.Ledger != nil {
				expect.Must(old.opened.Ledger.Clean(t.Context(), old.retention()))
			}
			return raised.peek(token) != result.Replayed
		})
		refusal := map[bool]result.Result{false: result.StateLost, true: result.Unknown}[old.Store.Registry]
		expect.Equal(t, "once the marker is gone", raised.use(token), refusal)
		expect.Equal(t, "again", raised.use(token), refusal)
		expect.Equal(t, "after a restart", start("max_age: 1h\non_loss: allow").use(token), refusal)
		expect.Equal(t, "an old token of another key", unrelated.use(unrelated.aged(time.Minute)), result.OK)

		later := raised.fresh()
		time.Sleep(2100 * time.Millisecond)
		expect.Equal(t, "a later token, which has the whole new max_age", raised.use(later), result.OK)
	})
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
		expect.Equal(t, "first use", at(0).Result, result.OK)
		expect.Equal(t, "a double click", race(token, 8, a), [result.Count]int{result.OK: 8})
		expect.Equal(t, "at the window's end", at(10*time.Second).Result, result.OK)
		expect.Equal(t, "a repeat's subject", at(9*time.Second).Subject, "123")
		expect.Equal(t, "after it", at(10*time.Second+time.Millisecond).Result, result.Replayed)
	})
}

func TestStoreCountsUsesExactly(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		a, b := start("max_uses: 5"), start("max_uses: 5")
		for range 10 {
			expect.Equal(t, "results", race(a.fresh(), 32, a, b), [result.Count]int{result.OK: 5, result.Replayed: 27})
		}
		token := a.fresh()
		for _, id := range []string{"1", "1", "2", "2", "3", "4", "2"} {
			expect.Equal(t, "request "+id, a.ask(question{token: token, gatewayID: id}).Result, result.OK)
			expect.Equal(t, "a peek", b.peek(token), result.OK)
		}
		expect.Equal(t, "the fifth use", b.use(token), result.OK)
		expect.Equal(t, "a peek at the sixth", b.peek(token), result.Replayed)

		p := start("max_uses: 2\nreuse_window: 1m")
		token = p.fresh()
		expect.Equal(t, "within the window", race(token, 8, p), [result.Count]int{result.OK: 8})
		p.now = func() time.Time { return time.Now().Add(2 * time.Minute) }
		expect.Equal(t, "after it", race(token, 8, p), [result.Count]int{result.OK: 1, result.Replayed: 7})
	})
}

func TestNoLossAndNoForeignMarkerGrantsARepeat(t *testing.T) {
	for _, yaml := range []string{"reuse_window: 1h", "max_uses: 3"} {
		w := newWorld(t)
		p := w.policy(yaml)
		token := p.fresh()
		expect.Equal(t, "first use", p.use(token), result.OK)
		key := w.markers()[0]
		marker := expect.Must(w.Get(key))
		_ = w.Set(key, "1")
		expect.Equal(t, yaml+", on a marker of Django's", p.use(token), result.Replayed)
		w.FlushAll()
		expect.Equal(t, yaml+", after a loss", race(token, 16, p)[result.OK], 0)
		_ = w.Set(key, marker) // as a refused claim leaves it, until it is erased
		expect.Equal(t, yaml+", on a marker written since", p.use(token), result.Replayed)
	}
}

func TestStoreKeepsALastUseTheLast(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		lax := start("max_uses: 5\nreuse_window: 1h")
		lax.now = func() time.Time { return time.Now().Add(time.Minute) }
		for yaml, c := range map[string]struct{ before, after int }{
			"max_uses: 1":       {1, 0},
			"reuse_window: 10s": {1, 0},
			"max_uses: 2":       {2, 0},
			"max_uses: 3":       {2, 3}, // It was not used up, so the higher limit applies.
		} {
			strict := start(yaml)
			token := strict.fresh()
			expect.Equal(t, yaml+": passes at first", race(token, c.before, strict)[result.OK], c.before)
			expect.Equal(t, yaml+": a peek under the laxer policy", lax.peek(token).Passes(), c.after > 0)
			expect.Equal(t, yaml+": passes under it", race(token, 8, lax)[result.OK], c.after)
		}
	})
}

func TestAFenceAllowsForTheLargestClockSkewOfAnySidecar(t *testing.T) {
	w := newWorld(t)
	lax, strict, unrelated := w.policy("clock_skew: 1m"), w.policy("clock_skew: 1s"), w.policy("salt: other\nclock_skew: 1s")
	token := lax.aged(-50 * time.Second)
	expect.Equal(t, "first use", lax.use(token), result.OK)
	expect.Equal(t, "ping", strict.opened.Ping(t.Context()), nil)
	w.FlushAll()
	expect.Equal(t, "ping", strict.opened.Ping(t.Context()), nil)
	w.wait(50 * time.Second)
	expect.Equal(t, "on the stricter sidecar", strict.use(token), result.StateLost)
	expect.Equal(t, "what its admin route says", strict.knownFence().RefusesIssuedUntil.Sub(strict.knownFence().LostAt), time.Minute)
	expect.Equal(t, "a token of another key", unrelated.use(unrelated.fresh()), result.OK)
}

func TestStoreServesEveryFormat(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		for _, yaml := range []string{"format: itsdangerous\n", asJWT + "audience: a\nissuer: b\n"} {
			p := start(withAdmin + yaml + "spend_on: submit\npath_field: path")
			body := `{"payload":{"` + p.SubjectField + `":"7","path":"/a"}}`
			token, revoked := p.gate.issueFor(t, body).Token, p.gate.issueFor(t, body)
			p.gate.revoke(t, `{"token_id":"`+revoked.TokenID+`"}`)
			expect.Equal(t, "revoked", viaTraefik("POST", "/a?token={T}").result(p.gate, revoked.Token), "revoked")
			expect.Equal(t, "subject", viaNginx("GET", "/a?token={T}.").send(p.gate, token).Header().Get("X-Token-Subject"), "7")
			for _, want := range []string{"ok", "replayed"} {
				expect.Equal(t, yaml, viaTraefik("POST", "/a?token={T}").result(p.gate, token), want)
			}
			expect.Equal(t, "a bare subject", len(p.gate.issueFor(t, `{"subject":"7"}`).TokenID), 64)
		}
	})
}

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
	expect.Equal(t, "the stalled request", p.ask(req).Result, result.StoreUnavailable)
	p.opened.Backend = backend.Backend
	return func() {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		expect.Must(backend.Backend.Claim(ctx, backend.late[0]))
	}
}

func TestStoreUndoesTheWriteOfA503(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		a, b := start(""), start("")
		for _, id := range []string{"", "a request id"} {
			token := a.fresh()
			a.stalled(t, question{token: token, gatewayID: id}, false)()
			expect.Equal(t, "the person tries again", race(token, 4, a), [result.Count]int{result.OK: 1, result.Replayed: 3})
		}

		token := a.fresh()
		arrive := a.stalled(t, question{token: token}, false)
		expect.Equal(t, "a peek, whose erasure overtakes the write", a.peek(token), result.OK)
		arrive()
		expect.Equal(t, "on another sidecar, at first", b.peek(token), result.Replayed)
		a.gate.Start()
		testserver.Eventually(t, "the erasure in the background", func() bool { return b.peek(token) == result.OK })
		expect.Equal(t, "ping", a.opened.Ping(t.Context()), nil)
		expect.Equal(t, "a fence", a.knownFence().Active, false)
		expect.Equal(t, "on that sidecar", race(token, 4, a, b)[result.OK], 1)
	})
}

func TestStoreUndoesNoWriteOnWhichARequestPassed(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		a, b := start(""), start("")
		req := question{token: a.fresh(), gatewayID: "one"}
		a.stalled(t, req, false)()
		b.now = func() time.Time { return time.Now().Add(time.Second) }
		expect.Equal(t, "the gateway asks another sidecar", b.ask(req).Result, result.OK)
		expect.Equal(t, "afterwards", a.use(req.token), result.Replayed)

		now := time.Now()
		a.now = func() time.Time { return now }
		req = question{token: a.fresh(), gatewayID: "two"}
		expect.Equal(t, "a first use", a.ask(req).Result, result.OK)
		a.stalled(t, req, false) // The gateway asks again within the same millisecond.
		expect.Equal(t, "after its repeat got a 503", a.use(req.token), result.Replayed)

		a, b = start("reuse_window: 10s"), start("reuse_window: 10s")
		token := a.fresh()
		a.stalled(t, question{token: token}, false)()
		expect.Equal(t, "a repeat in the window", b.use(token), result.OK)
		a.now = func() time.Time { return time.Now().Add(time.Minute) }
		expect.Equal(t, "after the window", a.use(token), result.Replayed)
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
			expect.Equal(t, "uses left", usesLeft(token), 3-used)
		}

		req := question{token: a.fresh(), gatewayID: "one"}
		a.use(req.token)
		a.stalled(t, req, true)()
		b.now = func() time.Time { return time.Now().Add(time.Second) }
		expect.Equal(t, "the gateway asks another sidecar", b.ask(req).Result, result.OK)
		expect.Equal(t, "uses left after that", usesLeft(req.token), 1)
	})
}

func TestStoreUndoesTheTermsOfA503Too(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		lax, strict := start("max_uses: 5"), start("reuse_window: 1s")
		token := lax.fresh()
		lax.stalled(t, question{token: token}, false)()
		expect.Equal(t, "a peek, which undoes it", lax.peek(token), result.OK)
		expect.Equal(t, "first use", strict.use(token), result.OK)
		expect.Equal(t, "under the laxer policy", lax.use(token), result.Replayed)
	})
}

func TestAnUndoByOneSidecarIsNoLossToAnother(t *testing.T) {
	onSQLStores(t, func(t *testing.T, start func(string) sidecar) {
		shared := "state_dir: " + t.TempDir()
		a := start(shared)
		token := a.fresh()
		a.stalled(t, question{token: token}, false)()
		b := start(shared)
		expect.Equal(t, "before the undo", b.peek(token), result.Replayed)
		expect.Equal(t, "a peek, which undoes it", a.peek(token), result.OK)
		expect.Equal(t, "after it", b.use(token), result.OK)
	})
}

// A token that has only an expiry keeps its marker until then, whatever max_age was.
func TestStoreRefusesNoRailsLinkWhenMaxAgeIsRaised(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		const rails = "format: rails\nsalt: s\nmax_age: "
		before := start(rails + "30m")
		unused, spent := before.aged(time.Minute), before.fresh()
		expect.Equal(t, "first use", before.use(spent), result.OK)
		raised := start(rails + "1h")
		expect.Equal(t, "the unused link", raised.use(unused), result.OK)
		expect.Equal(t, "the spent one", raised.use(spent), result.Replayed)
	})
}
