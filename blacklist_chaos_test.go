package main

import (
	"context"
	"database/sql"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"oncegate/internal/client"
	"oncegate/internal/expect"
	"oncegate/internal/result"
	"oncegate/internal/store"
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
	mu       sync.Mutex
	tokens   []string
	passes   map[string]int // that stand
	holders  map[string]int // the requests that have passed, and have not let go
	overlaps int
	receipts []string // of the uses that were let go
	results  map[result.Result]int

	requests, passed, released atomic.Int64
}

// next is a new token, or one that was tried a moment or a good while ago.
func (h *history) next(random *rand.Rand, p *sidecar) (token string, hasPassed bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.tokens) == 0 || random.IntN(5) < 2 {
		h.tokens = append(h.tokens, p.aged(-time.Duration(random.IntN(2))*p.ClockSkew))
		return h.tokens[len(h.tokens)-1], false
	}
	back := random.IntN(min(len(h.tokens), 1<<random.IntN(18)))
	token = h.tokens[len(h.tokens)-1-back]
	return token, h.passes[token] > 0
}

func (h *history) add(token string, r result.Result, stands bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.requests.Add(1)
	if h.results[r]++; r == result.OK {
		h.passed.Add(1)
		if h.holders[token]++; h.holders[token] > 1 {
			h.overlaps++
		}
		if stands {
			h.passes[token]++
		}
	}
}

// letGo returns the receipt, and an earlier one to replay.
func (h *history) letGo(random *rand.Rand, token, receipt string) []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.holders[token]--
	h.receipts = append(h.receipts, receipt)
	return []string{receipt, h.receipts[len(h.receipts)-1-random.IntN(min(len(h.receipts), 1<<random.IntN(12)))]}
}

// chaos is four sidecars under load, and a fifth with laxer settings that is sent only tokens which have passed.
// Two of the four release by a receipt or a status, and one gives turns. Half of their requests come through the proxy.
type chaos struct {
	*history
	t        *testing.T
	random   *rand.Rand
	url      string
	settings string // those that every sidecar has
	folder   string
	sidecars [5]atomic.Pointer[sidecar]
	kill     [5]func()
	lastKill time.Time

	harmless, clicks, refused int // the events that lose nothing, and the first clicks after them
}

const turnsSidecar, laxSidecar = 3, 4

// start gives a sidecar other settings each time, and the state_dir that it had.
func (c *chaos) start(i int) {
	yaml := fmt.Sprintf("%s\nclock_skew: %ds\nsubject_field: %s\nstore_timeout: 1s\nstate_dir: %s",
		c.settings, c.random.IntN(2), []string{"user_id", "nonce"}[c.random.IntN(2)], filepath.Join(c.folder, strconv.Itoa(i)))
	yaml += "\nupstream: http://127.0.0.1:1\nspend_on: submit\nmax_wait: 30ms\n"
	switch {
	case i == laxSidecar:
		yaml += []string{"max_uses: 3", "reuse_window: 1h"}[c.random.IntN(2)]
	case i == turnsSidecar:
		yaml += inTurns
	case i > 0:
		yaml += "release_on: [asked, 422]"
	}
	g := startGate(c.t, c.url, yaml)
	g.Start()
	c.sidecars[i].Store(new(g.byDefault()))
	c.kill[i] = func() { g.stop(); g.byDefault().opened.Backend.Close(); c.lastKill = time.Now() } // It gets no chance to undo a write.
}

// harmlessly does something that loses nothing, while 100 links are out, and then clicks each of them.
func (c *chaos) harmlessly(do func()) {
	time.Sleep(time.Until(c.lastKill.Add(7 * time.Second))) // A sidecar that has only just crashed could not answer for itself.
	p := c.sidecars[0].Load()
	testserver.Eventually(c.t, "the last fence to pass", func() bool { return p.peek(p.aged(time.Second)) == result.OK })
	var links []string
	for range 100 {
		links = append(links, p.fresh())
	}
	do()
	c.harmless++
	for _, link := range links {
		got := result.StoreUnavailable
		testserver.Eventually(c.t, "an answer", func() bool { got = p.use(link); return got != result.StoreUnavailable })
		if c.clicks++; got != result.OK {
			c.refused++
		}
	}
}

func (c *chaos) awaitPasses(n int64) {
	goal := c.passed.Load() + n
	testserver.Eventually(c.t, "tokens to pass", func() bool { return c.passed.Load() >= goal })
}

func (c *chaos) client(ctx context.Context, random *rand.Rand) {
	for ctx.Err() == nil {
		p := c.sidecars[random.IntN(laxSidecar)].Load()
		token, hasPassed := c.next(random, p)
		if hasPassed && random.IntN(4) == 0 {
			p = c.sidecars[laxSidecar].Load()
		}
		if random.IntN(2) == 0 {
			c.throughProxy(random, p, token)
			continue
		}
		v := p.ask(question{token: token})
		failed := v.Receipt != "" && random.IntN(3) == 0
		if c.add(token, v.Result, !failed); failed {
			for _, receipt := range c.letGo(random, token, v.Receipt) {
				if c.sidecars[1+random.IntN(2)].Load().gives(receipt) {
					c.released.Add(1)
				}
			}
		}
		if v.Result != result.OK && v.Result != result.Replayed {
			time.Sleep(10 * time.Millisecond) // or the refusals would be most of the history
		}
	}
}

var chaosSecrets = []string{"", client.NewSecret(), client.NewSecret()}

// throughProxy runs a use for a moment, so that other requests wait for it.
func (c *chaos) throughProxy(random *rand.Rand, p *sidecar, token string) {
	secret := chaosSecrets[random.IntN(len(chaosSecrets))]
	v := p.submit(token, secret)
	failed := p.ReleaseOn.Any() && random.IntN(3) == 0
	stands := !failed && !p.ReleaseOn.Always
	c.add(token, v.Result, stands)
	switch v.Result {
	case result.OK:
		time.Sleep(time.Duration(random.IntN(3)) * time.Millisecond)
		if !stands {
			c.letGo(random, token, v.Receipt)
		}
		p.deliver(v, map[bool]int{false: 200, true: 422}[failed], token+secret)
	case result.Repeated:
		expect.Equal(c.t, "a kept answer", string(v.Answer.Body), token+secret)
	case result.Replayed:
	default:
		time.Sleep(10 * time.Millisecond)
	}
}

// killDuringAUse leaves a use running with no sidecar to end it, and then tries its token on every sidecar.
func (c *chaos) killDuringAUse(i int) {
	var token string
	testserver.Eventually(c.t, "a use to begin", func() bool {
		p := c.sidecars[i].Load()
		token = p.fresh()
		got := p.submit(token, chaosSecrets[1]).Result
		c.add(token, got, true)
		return got == result.OK
	})
	c.kill[i]()
	c.start(i)
	for try := range 3 * len(c.sidecars) {
		c.throughProxy(c.random, c.sidecars[try%len(c.sidecars)].Load(), token)
	}
}

// overABadWire loses replies and connections while it does something.
func (c *chaos) overABadWire(proxy *testserver.Proxy, oneIn int, do func()) {
	var mu sync.Mutex
	wire := seeded(c.random.Uint64())
	proxy.OnRequest(func([]byte) testserver.Fate {
		mu.Lock()
		defer mu.Unlock()
		return []testserver.Fate{testserver.LoseReply, testserver.Disconnect, testserver.Deliver}[min(wire.IntN(2*oneIn), 2)]
	})
	do()
	// On a busy machine, new connections to PostgreSQL can be so slow that few tokens pass until the wire is whole.
	goal, end := c.passed.Load()+100, time.Now().Add(15*time.Second)
	testserver.Eventually(c.t, "the bad wire's end", func() bool { return c.passed.Load() >= goal || time.Now().After(end) })
	proxy.OnRequest(func([]byte) testserver.Fate { return testserver.Deliver })
}

// chaosStores set the store's URL, and return its faults. The first of them empties it.
var chaosStores = map[string]func(*chaos) []func(){
	"redis": func(c *chaos) []func() {
		redis := testserver.StartRedis(c.t)
		proxy := testserver.StartProxy(c.t, redis.Address)
		c.url = "redis://" + proxy.Address
		flush := func() { redis.Do("FLUSHALL") }
		return []func(){
			flush,
			func() { redis.Kill(); _ = os.Remove(filepath.Join(redis.Dir, "dump.rdb")); redis.Start() },
			func() { redis.Do("SAVE"); c.awaitPasses(200); redis.Kill(); redis.Start() },
			func() { c.harmlessly(redis.Restart) },
			func() { redis.Evict([]string{"volatile-random", "allkeys-random"}[c.random.IntN(2)]) },
			func() { c.overABadWire(proxy, 6, flush) },
			func() { // Every sidecar moves to another prefix, and later back.
				for _, kill := range c.kill {
					kill()
				}
				c.settings = map[string]string{"": "key_prefix: other"}[c.settings]
				for i := range c.sidecars {
					c.start(i)
				}
			},
		}
	},
	"postgres": func(c *chaos) []func() {
		server := testserver.StartPostgres(c.t)
		proxy := testserver.StartProxy(c.t, server.Address)
		c.url = "postgres://app@" + proxy.Address + "/postgres"
		return []func(){
			func() { // It can lose a deadlock against a claim.
				testserver.Eventually(c.t, "TRUNCATE", func() bool {
					return server.Exec("postgres", "TRUNCATE oncegate_guard, oncegate_heartbeats, oncegate_uses, oncegate_cutoffs") == nil
				})
			},
			func() { c.harmlessly(func() { server.Crash(); server.Start() }) },
			func() { backup := server.Backup(); c.awaitPasses(200); server.Restore(backup) },
			func() { c.overABadWire(proxy, 30, func() {}) },
		}
	},
	"sqlite": func(c *chaos) []func() {
		path := filepath.Join(c.t.TempDir(), "db")
		c.url = "sqlite:" + path
		return []func(){
			func() { expect.Must(0, os.Remove(path)) },
			func() {
				db := expect.Must(sql.Open("sqlite", path+"?_pragma=busy_timeout(20000)"))
				expect.Must(db.Exec("VACUUM INTO $1", path+".backup"))
				db.Close()
				c.awaitPasses(200)
				expect.Must(0, os.Rename(path+".backup", path))
			},
		}
	},
}

func TestChaos(t *testing.T) {
	t.Parallel()
	for name, prepare := range chaosStores {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := &chaos{t: t, random: seeded(0), folder: t.TempDir(), history: &history{passes: map[string]int{}, holders: map[string]int{}, results: map[result.Result]int{}}}
			c.run(prepare(c))
		})
	}
}

func (c *chaos) run(faults []func()) {
	ctx, stop := context.WithCancel(c.t.Context())
	var group sync.WaitGroup
	defer group.Wait()
	defer stop()
	for i := range c.sidecars {
		c.start(i)
		testserver.Eventually(c.t, "the sidecar", func() bool { return c.sidecars[i].Load().opened.Ping(ctx) == nil })
	}
	for who := range uint64(16) {
		group.Go(func() { c.client(ctx, seeded(1+who)) })
	}

	empty := faults[0]
	faults = append(faults,
		func() { i := c.random.IntN(len(c.sidecars)); c.kill[i](); empty(); c.start(i) },
		func() { i := c.random.IntN(len(c.sidecars)); c.kill[i](); c.start(i) },
		func() { c.killDuringAUse(c.random.IntN(turnsSidecar)); c.killDuringAUse(turnsSidecar) },
		func() { // After a real loss, a harmless event raises a fence, and the operator lifts that one.
			empty()
			c.awaitPasses(300)
			operator := c.sidecars[0].Load()
			raise := func(n store.Notes) store.Notes { return n.Raise(store.CauseServerChanged, time.Now()) }
			if operator.withStore(ctx, func(ctx context.Context) error { return operator.opened.Amend(ctx, raise) }) == nil {
				_ = operator.LiftFence(ctx) // If it times out, the fence stays.
			}
		})
	count := 0
	for count == 0 || c.requests.Load() < *chaosRequests {
		for _, i := range c.random.Perm(len(faults)) {
			c.awaitPasses(max(500, *chaosRequests/300))
			faults[i]()
			count++
		}
	}
	c.awaitPasses(500)
	stop()
	group.Wait()

	c.t.Logf("seed %d: %d requests, %d faults, %d releases, results %v", *chaosSeed, c.requests.Load(), count, c.released.Load(), c.results)
	expect.Equal(c.t, "passes of a token that was held or spent", c.overlaps, 0)
	c.t.Logf("after %d harmless events, %d of %d first clicks were refused", c.harmless, c.refused, c.clicks)
	expect.Equal(c.t, "first clicks that were refused after a harmless event", c.refused, 0)
	expect.Equal(c.t, "some uses were released", c.released.Load() > 0, true)
	expect.Equal(c.t, "some repeats got their answer", c.results[result.Repeated] > 0, true)
	expect.Equal(c.t, "the fence refused some", c.results[result.StateLost] > 0, true)
}
