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

	"oncegate/internal/answer"
	"oncegate/internal/signing"
	"oncegate/internal/testserver"
)

// A new store joins the conformance suite with one line here.
var storesUnderTest = map[string]func(*testing.T) (url string){
	"miniredis": miniredisInRealTime,
	"redis":     func(t *testing.T) string { return testserver.StartRedis(t).URL() },
	"cluster":   func(t *testing.T) string { return testserver.StartCluster(t).URL() },
	"sqlite":    func(t *testing.T) string { return "sqlite:" + filepath.Join(t.TempDir(), "a folder", "50%#.db") },
	"postgres":  func(t *testing.T) string { return testserver.StartPostgres(t).URL("postgres") },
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

// sidecar is the default policy of one gate.
type sidecar struct {
	*policy
	gate *gate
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
				g := openGate(t, url, yaml)
				return sidecar{g.policies[defaultPolicy], g}
			})
		})
	}
}

func TestStoreSpendsOnceAndPeeksFreely(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		a, b := start(""), start("")
		token := a.fresh()
		expect(t, "ping", a.watched.Ping(t.Context()), nil)
		expect(t, "peek", a.peek(token), answer.OK)
		before := time.Now().Truncate(time.Millisecond)
		expect(t, "first use", b.spend(token), answer.OK)
		after := time.Now()
		expect(t, "peek afterwards", a.peek(token), answer.Replayed)
		v := a.verify(request{token: token, maxPayload: signing.MaxPayload})
		if v.Result != answer.Replayed || v.FirstUse.Before(before) || v.FirstUse.After(after) {
			t.Errorf("second use: %v, first used at %v", v.Result, v.FirstUse)
		}
		expect(t, "on a new sidecar", start("").spend(token), answer.Replayed)
		expect(t, "another token", a.spend(a.fresh()), answer.OK)
	})
}

// race sends one token many times at once, and counts the results.
func race(token string, requests int, sidecars ...sidecar) (counts [answer.Count]int) {
	var group sync.WaitGroup
	var mu sync.Mutex
	for i := range requests {
		group.Go(func() {
			got := sidecars[i%len(sidecars)].spend(token)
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
			expect(t, "results", race(a.fresh(), 64, a, b), [answer.Count]int{answer.OK: 1, answer.Replayed: 63})
		}
	})
}

func TestStoreTakesAGatewaysRepeatsForOneUse(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		a, b := start(""), start("")
		token := a.fresh()
		ask := func(p sidecar, id string) answer.Result {
			return p.verify(request{token: token, gatewayID: id, maxPayload: signing.MaxPayload}).Result
		}
		expect(t, "first use", ask(a, "one"), answer.OK)
		expect(t, "its repeat, on another sidecar", ask(b, "one"), answer.OK)
		expect(t, "another request", ask(a, "two"), answer.Replayed)
		expect(t, "that one's repeat", ask(a, "two"), answer.Replayed)
		expect(t, "a request with no id", ask(a, ""), answer.Replayed)
	})
}

func TestStoreTakesAnySubject(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		p := start("")
		subject := `'); DROP TABLE oncegate_uses; --\r\né`
		for range 100 { // too long for an index
			subject += rand.Text()
		}
		if !p.store.Registry {
			subject += `\u0000`
		}
		token := must(p.issue(t.Context(), `{"user_id":"`+subject+`"}`)).Token
		expect(t, "first use", p.spend(token), answer.OK)
		expect(t, "second use", p.spend(token), answer.Replayed)
	})
}

func TestStoreRevivesNothingWhenMaxAgeIsRaised(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		// A rolling deployment: the old sidecar still spends tokens after the new one has started.
		old, raised, unrelated := start("max_age: 2s\nclock_skew: 0\nhistory: 0"), start("max_age: 1h"), start("salt: other")
		expect(t, "the new sidecar", raised.spend(raised.fresh()), answer.OK)
		expect(t, "the old one", old.watched.Ping(t.Context()), nil)
		token := old.fresh()
		expect(t, "first use", old.spend(token), answer.OK)
		expect(t, "at once", raised.spend(token), answer.Replayed)
		testserver.Eventually(t, "the marker to go", func() bool {
			if old.watched.Ledger != nil {
				must(old.watched.Ledger.Clean(t.Context(), old.retention()))
			}
			return raised.peek(token) != answer.Replayed
		})
		refusal := map[bool]answer.Result{false: answer.StateLost, true: answer.Unknown}[old.store.Registry]
		expect(t, "once the marker is gone", raised.spend(token), refusal)
		expect(t, "again", raised.spend(token), refusal)
		expect(t, "after a restart", start("max_age: 1h\non_loss: allow").spend(token), refusal)
		expect(t, "an old token of another key", unrelated.spend(unrelated.aged(time.Minute)), answer.OK)

		later := raised.fresh()
		time.Sleep(2100 * time.Millisecond)
		expect(t, "a later token, which has the whole new max_age", raised.spend(later), answer.OK)
	})
}
