package main

import (
	"crypto/rand"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"

	"oncegate/internal/result"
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
		expect(t, "ping", a.opened.Ping(t.Context()), nil)
		expect(t, "peek", a.peek(token), result.OK)
		before := time.Now().Truncate(time.Millisecond)
		expect(t, "first use", b.use(token), result.OK)
		after := time.Now()
		expect(t, "peek afterwards", a.peek(token), result.Replayed)
		v := a.ask(question{token: token})
		if v.Result != result.Replayed || v.FirstUse.Before(before) || v.FirstUse.After(after) {
			t.Errorf("second use: %v, first used at %v", v.Result, v.FirstUse)
		}
		expect(t, "on a new sidecar", start("").use(token), result.Replayed)
		expect(t, "another token", a.use(a.fresh()), result.OK)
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
			expect(t, "results", race(a.fresh(), 64, a, b), [result.Count]int{result.OK: 1, result.Replayed: 63})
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
		expect(t, "first use", ask(a, "one"), result.OK)
		expect(t, "its repeat, on another sidecar", ask(b, "one"), result.OK)
		expect(t, "another request", ask(a, "two"), result.Replayed)
		expect(t, "that one's repeat", ask(a, "two"), result.Replayed)
		expect(t, "a request with no id", ask(a, ""), result.Replayed)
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
		token := must(p.Issue(t.Context(), `{"user_id":"`+subject+`"}`)).Token
		expect(t, "first use", p.use(token), result.OK)
		expect(t, "second use", p.use(token), result.Replayed)
	})
}

func TestStoreRevivesNothingWhenMaxAgeIsRaised(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		// A rolling deployment: the old sidecar still spends tokens after the new one has started.
		old, raised, unrelated := start("max_age: 2s\nclock_skew: 0\nhistory: 0"), start("max_age: 1h"), start("salt: other")
		expect(t, "the new sidecar", raised.use(raised.fresh()), result.OK)
		expect(t, "the old one", old.opened.Ping(t.Context()), nil)
		token := old.fresh()
		expect(t, "first use", old.use(token), result.OK)
		expect(t, "at once", raised.use(token), result.Replayed)
		testserver.Eventually(t, "the marker to go", func() bool {
			if old.opened.Ledger != nil {
				must(old.opened.Ledger.Clean(t.Context(), old.retention()))
			}
			return raised.peek(token) != result.Replayed
		})
		refusal := map[bool]result.Result{false: result.StateLost, true: result.Unknown}[old.Store.Registry]
		expect(t, "once the marker is gone", raised.use(token), refusal)
		expect(t, "again", raised.use(token), refusal)
		expect(t, "after a restart", start("max_age: 1h\non_loss: allow").use(token), refusal)
		expect(t, "an old token of another key", unrelated.use(unrelated.aged(time.Minute)), result.OK)

		later := raised.fresh()
		time.Sleep(2100 * time.Millisecond)
		expect(t, "a later token, which has the whole new max_age", raised.use(later), result.OK)
	})
}
