package main

import (
	"context"
	"flag"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"oncegate/internal/decision"
	"oncegate/internal/testserver"
)

var (
	chaosSeed     = flag.Uint64("chaos.seed", 1, "seed of the faults and of the clients' choices")
	chaosRequests = flag.Int64("chaos.requests", 0, "go on after one round of faults, until there were this many requests")
)

func seeded(stream uint64) *rand.Rand {
	return rand.New(rand.NewPCG(*chaosSeed, stream)) //nolint:gosec // Seeded on purpose.
}

// history is every token that was issued, and every answer.
type history struct {
	mu      sync.Mutex
	tokens  []string
	passes  map[string]int
	results map[decision.Result]int

	requests, passed atomic.Int64
}

// next is a new token, or one that was tried a moment or a good while ago.
func (h *history) next(random *rand.Rand, p *manager) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.tokens) == 0 || random.IntN(5) < 2 {
		h.tokens = append(h.tokens, p.aged(-time.Duration(random.IntN(2))*p.ClockSkew))
		return h.tokens[len(h.tokens)-1]
	}
	back := random.IntN(min(len(h.tokens), 1<<random.IntN(18)))
	return h.tokens[len(h.tokens)-1-back]
}

func (h *history) add(token string, r decision.Result) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.requests.Add(1)
	if h.results[r]++; r == decision.OK {
		h.passes[token]++
		h.passed.Add(1)
	}
}

func TestChaos(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	proxy := testserver.StartProxy(t, redis.Address)
	ctx, stop := context.WithCancel(t.Context())
	var group sync.WaitGroup
	defer group.Wait()
	defer stop()

	var sidecars [3]atomic.Pointer[manager]
	var kill [len(sidecars)]func()
	stateDirs := t.TempDir()
	startSidecar := func(i int) {
		g := startGate(t, "redis://"+proxy.Address, "clock_skew: 1s\nstore_timeout: 1s\nstate_dir: "+filepath.Join(stateDirs, strconv.Itoa(i)))
		p := g.byDefault()
		running, end := context.WithCancel(ctx)
		group.Go(func() { p.opened.Watch(running) })
		sidecars[i].Store(p)
		kill[i] = func() { end(); g.Close() }
	}
	for i := range sidecars {
		startSidecar(i)
		testserver.Eventually(t, "the sidecar", func() bool { return sidecars[i].Load().opened.Ping(ctx) == nil })
	}

	h := &history{passes: map[string]int{}, results: map[decision.Result]int{}}
	for client := range uint64(16) {
		group.Go(func() {
			for random := seeded(1 + client); ctx.Err() == nil; {
				p := sidecars[random.IntN(len(sidecars))].Load()
				token := h.next(random, p)
				got := p.use(token)
				if h.add(token, got); got != decision.OK && got != decision.Replayed {
					time.Sleep(10 * time.Millisecond) // or the refusals would be most of the history
				}
			}
		})
	}
	awaitPasses := func(n int64) {
		goal := h.passed.Load() + n
		testserver.Eventually(t, "tokens to pass", func() bool { return h.passed.Load() >= goal })
	}

	random := seeded(0)
	faults := []func(){
		func() { redis.Do("FLUSHALL") },
		func() { redis.Kill(); _ = os.Remove(filepath.Join(redis.Dir, "dump.rdb")); redis.Start() },
		func() { redis.Do("SAVE"); awaitPasses(200); redis.Kill(); redis.Start() },
		func() { redis.Evict([]string{"volatile-random", "allkeys-random"}[random.IntN(2)]) },
		func() {
			var mu sync.Mutex
			wire := seeded(random.Uint64())
			proxy.OnRequest(func([]byte) testserver.Fate {
				mu.Lock()
				defer mu.Unlock()
				return []testserver.Fate{testserver.LoseReply, testserver.Disconnect, testserver.Deliver}[min(wire.IntN(12), 2)]
			})
			redis.Do("FLUSHALL") // so that the fence is raised over a bad wire too
			awaitPasses(100)
			proxy.OnRequest(func([]byte) testserver.Fate { return testserver.Deliver })
		},
		func() {
			i := random.IntN(len(sidecars))
			kill[i]()
			redis.Do("FLUSHALL")
			startSidecar(i)
		},
	}
	count := 0
	for count == 0 || h.requests.Load() < *chaosRequests {
		for _, i := range random.Perm(len(faults)) {
			awaitPasses(max(500, *chaosRequests/300))
			faults[i]()
			count++
		}
	}
	awaitPasses(500)
	stop()
	group.Wait()

	twice := 0
	for _, passes := range h.passes {
		twice += min(passes-1, 1)
	}
	t.Logf("seed %d: %d requests, %d faults, results %v", *chaosSeed, h.requests.Load(), count, h.results)
	expect(t, "tokens that passed twice", twice, 0)
	expect(t, "the fence refused some", h.results[decision.StateLost] > 0, true)
}
