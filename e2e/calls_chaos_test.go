package e2e

// This file sends keyed calls and webhooks through sidecars that are killed, over a store that fails,
// from clients that hang up. It then checks the whole history, as the application and the clients saw it.

import (
	"context"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

var (
	callsSeed     = flag.Uint64("calls.seed", 1, "seed of the faults and of the clients' choices")
	callsRequests = flag.Int64("calls.requests", 0, "go on after one round of faults, until there were this many requests")
)

func seeded(stream uint64) *rand.Rand {
	return rand.New(rand.NewPCG(*callsSeed, stream)) //nolint:gosec // Seeded on purpose.
}

// effect is one time that the application acted.
type effect struct {
	sentAt, at time.Time
	through    int // the sidecar's process
}

type span struct{ from, to time.Time }

type callChaos struct {
	*fleet
	random    *rand.Rand
	addresses []string
	requests  atomic.Int64
	acted     atomic.Int64
	newest    atomic.Int64 // the number of the latest key or event

	mu       sync.Mutex
	effects  map[string][]effect // by "CALLER KEY", or by an event's id
	outcomes map[string]int
	losses   []span
	killed   map[int]time.Time
	waiting  map[string]bool // the events that were sent, and have had no 2xx
}

// ServeHTTP is an application that acts each time that it is asked, unless the request says that it fails first.
func (c *callChaos) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	name, does := r.Header.Get("Name"), r.Header.Get("Does")
	if does == "refuse" || does == "fail" && r.URL.Path == "/hooks" {
		w.WriteHeader(map[string]int{"refuse": 429, "fail": 500}[does])
		return
	}
	if does == "crash" && r.URL.Path == "/hooks" {
		panic(http.ErrAbortHandler)
	}
	if does == "dawdle" {
		time.Sleep(20 * time.Millisecond)
	}
	sentAt := time.Unix(0, expect.Must(strconv.ParseInt(r.Header.Get("Sent-At"), 10, 64)))
	c.mu.Lock()
	c.effects[name] = append(c.effects[name], effect{sentAt, time.Now(), expect.Must(strconv.Atoi(r.Header.Get("Through")))})
	number := len(c.effects[name])
	c.mu.Unlock()
	c.acted.Add(1)

	switch does {
	case "crash":
		panic(http.ErrAbortHandler)
	case "fail":
		w.WriteHeader(http.StatusInternalServerError)
	}
	w.Header().Set("Content-Type", "text/plain")
	fmt.Fprintf(w, "done %q %d", name, number) //nolint:gosec // No browser reads it.
}

// pick is a new number, or one that was sent a moment or a good while ago.
func (c *callChaos) pick(random *rand.Rand) int64 {
	if random.IntN(5) < 2 {
		return c.newest.Add(1)
	}
	return max(0, c.newest.Load()-random.Int64N(1<<random.IntN(16)))
}

// call gives the status 0 if no whole answer came.
func (c *callChaos) call(random *rand.Rand, name, path, body string, header http.Header) (status int, result, text string) {
	i := random.IntN(len(c.addresses))
	does := []string{"refuse", "fail", "dawdle", "dawdle", "crash"}
	header.Set("Does", append(does, make([]string, 30)...)[random.IntN(35)])
	header.Set("Name", name)
	header.Set("Through", strconv.Itoa(c.at(i).PID()))
	header.Set("Sent-At", strconv.FormatInt(time.Now().UnixNano(), 10))
	patience := 3 * time.Second
	if random.IntN(10) == 0 {
		patience = time.Duration(random.IntN(15000)) * time.Microsecond
	}
	ctx, hangUp := context.WithTimeout(context.Background(), patience)
	defer hangUp()
	request := expect.Must(http.NewRequestWithContext(ctx, "POST", "http://"+c.addresses[i]+path, strings.NewReader(body)))
	request.Header, request.GetBody = header, nil // Go would otherwise retry by itself, perhaps through a later process.
	response, err := client.Do(request)
	if err != nil {
		return 0, "", ""
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	if err != nil {
		return 0, "", ""
	}
	return response.StatusCode, response.Header.Get("X-Token-Result"), string(data)
}

// sendCall uses each key for two callers, with the same request.
func (c *callChaos) sendCall(random *rand.Rand) {
	caller, key := fmt.Sprint("caller", random.IntN(2)), fmt.Sprint("key", c.pick(random))
	name := caller + " " + key
	status, result, text := c.call(random, name, "/v1/charges", "amount=5", http.Header{"Authorization": {"Bearer " + caller}, "Idempotency-Key": {key}})

	c.mu.Lock()
	defer c.mu.Unlock()
	c.count("key", status, result)
	if strings.HasPrefix(text, "done") && !strings.HasPrefix(text, fmt.Sprintf("done %q ", name)) {
		c.t.Errorf("%s got the answer %s", name, text)
	}
	if result == "repeated" && !strings.HasPrefix(text, "done") || result == "key_reused" {
		c.t.Errorf("%s got %s: %s", name, result, text)
	}
}

func (c *callChaos) sendEvent(random *rand.Rand, id string) {
	body := `{"id":"` + id + `"}`
	status, result, _ := c.call(random, id, "/hooks", body, http.Header{"Stripe-Signature": {stripeSignature([]byte(body))}})

	c.mu.Lock()
	defer c.mu.Unlock()
	c.count("webhook", status, result)
	if status/100 == 2 && c.effects[id] == nil {
		c.t.Errorf("%s got %d %s, and has not succeeded", id, status, result)
	}
	c.waiting[id] = status/100 != 2
}

func (c *callChaos) count(kind string, status int, result string) {
	c.outcomes[strings.TrimSpace(fmt.Sprint(kind, " ", status, " ", result))]++
	c.requests.Add(1)
}

func (c *callChaos) client(ctx context.Context, random *rand.Rand) {
	for ctx.Err() == nil {
		before := c.acted.Load()
		if random.IntN(3) > 0 {
			c.sendCall(random)
		} else {
			c.sendEvent(random, fmt.Sprint("evt_", c.pick(random)))
		}
		if c.acted.Load() == before { // In an outage, quick refusals must not make up most of the requests.
			time.Sleep(5 * time.Millisecond)
		}
	}
}

func (c *callChaos) awaitEffects(n int64) {
	for goal := c.acted.Load() + n; c.acted.Load() < goal; {
		before := c.acted.Load()
		testserver.Eventually(c.t, "the application to act", func() bool { return c.acted.Load() > before })
	}
}

func (c *callChaos) killOne() {
	i := c.random.IntN(len(c.sidecars))
	pid := c.at(i).PID()
	c.replace(i, syscall.SIGKILL, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.killed[pid] = time.Now()
	})
}

// losing does something that loses data, and requires that the sidecars report it.
func (c *callChaos) losing(lose func()) {
	c.awaitReady()
	before, from := c.fleet.losses(""), time.Now()
	lose()
	c.mu.Lock()
	c.losses = append(c.losses, span{from, time.Now()})
	c.mu.Unlock()
	testserver.Eventually(c.t, "the loss to be reported", func() bool { return c.fleet.losses("") > before })
	c.awaitReady()
}

func (c *callChaos) overABadWire(wire *testserver.Proxy, oneIn int) {
	var mu sync.Mutex
	random := seeded(c.random.Uint64())
	wire.OnRequest(func([]byte) testserver.Fate {
		mu.Lock()
		defer mu.Unlock()
		return []testserver.Fate{testserver.LoseReply, testserver.Disconnect, testserver.Deliver}[min(random.IntN(2*oneIn), 2)]
	})
	c.awaitEffects(150)
	wire.OnRequest(func([]byte) testserver.Fate { return testserver.Deliver })
}

// faultyStores each start a store, and list what can happen to it.
var faultyStores = map[string]func(c *callChaos) (url string, faults []func()){
	"redis": func(c *callChaos) (string, []func()) {
		redis := testserver.StartRedis(c.t, "--appendonly", "yes", "--appendfsync", "always")
		wire := testserver.StartProxy(c.t, redis.Address)
		return "redis://" + wire.Address, []func(){
			func() { c.overABadWire(wire, 20) },
			func() { redis.Kill(); redis.Start() },
			func() {
				redis.Signal(syscall.SIGSTOP)
				time.Sleep(1200 * time.Millisecond)
				redis.Signal(syscall.SIGCONT)
			},
			func() { c.losing(func() { redis.Do("FLUSHALL") }) },
		}
	},
	"postgres": func(c *callChaos) (string, []func()) {
		server := testserver.StartPostgres(c.t)
		wire := testserver.StartProxy(c.t, server.Address)
		const truncate = "TRUNCATE oncegate_guard, oncegate_heartbeats, oncegate_uses, oncegate_cutoffs, oncegate_answers"
		return "postgres://app@" + wire.Address + "/postgres", []func(){
			func() { c.overABadWire(wire, 60) },
			func() { server.Crash(); server.Start() },
			func() { // It can lose a deadlock against a claim.
				c.losing(func() {
					testserver.Eventually(c.t, "TRUNCATE", func() bool { return server.Exec("postgres", truncate) == nil })
				})
			},
		}
	},
	"sqlite": func(c *callChaos) (string, []func()) {
		return "sqlite:" + filepath.Join(c.t.TempDir(), "db"), []func(){
			func() { // The sidecar may be holding the file's lock.
				stopped := c.at(c.random.IntN(len(c.sidecars)))
				stopped.Signal(syscall.SIGSTOP)
				time.Sleep(1200 * time.Millisecond)
				stopped.Signal(syscall.SIGCONT)
			},
		}
	},
}

func TestChaosOfCalls(t *testing.T) {
	t.Parallel()
	for name, startStore := range faultyStores {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := &callChaos{
				fleet: &fleet{t: t, sidecars: make([]atomic.Pointer[sidecar], 3)}, random: seeded(0),
				effects: map[string][]effect{}, outcomes: map[string]int{}, killed: map[int]time.Time{}, waiting: map[string]bool{},
			}
			url, faults := startStore(c)
			for i := range c.sidecars {
				s, address := inFrontOf(t, c, "max_wait: 50ms\n"+callPolicies)
				c.addresses = append(c.addresses, address)
				c.sidecars[i].Store(s.with("store="+url, "store_timeout=1s").start())
			}
			c.run(append(faults, c.killOne, c.killOne, c.killOne))
			c.checkHistory()
		})
	}
}

func (c *callChaos) run(faults []func()) {
	ctx, stop := context.WithCancel(c.t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	for who := range uint64(24) {
		clients.Go(func() { c.client(ctx, seeded(1+who)) })
	}
	count := 0
	for count == 0 || c.requests.Load() < *callsRequests {
		for _, i := range c.random.Perm(len(faults)) {
			c.awaitEffects(max(200, *callsRequests/300))
			faults[i]()
			count++
		}
	}
	c.awaitEffects(200)
	stop()
	clients.Wait()
	c.t.Logf("seed %d: %d requests, %d faults, of which %d kills and %d losses: %v",
		*callsSeed, c.requests.Load(), count, len(c.killed), len(c.losses), c.outcomes)
	if *callsRequests > 0 {
		c.deliverTheRest()
	}
}

// deliverTheRest is for the long run, since it waits for the leases of the sidecars that were killed.
func (c *callChaos) deliverTheRest() {
	for giveUpAt := time.Now().Add(5 * time.Minute); len(c.waiting) > 0; time.Sleep(time.Second) {
		if time.Now().After(giveUpAt) {
			c.t.Fatalf("%d events have still had no 2xx", len(c.waiting))
		}
		var ids []string
		for id, isWaiting := range c.waiting {
			if isWaiting {
				ids = append(ids, id)
			}
		}
		clear(c.waiting)
		var senders sync.WaitGroup
		for some := range slices.Chunk(ids, len(ids)/24+1) {
			random := seeded(c.random.Uint64())
			senders.Go(func() {
				for _, id := range some {
					c.sendEvent(random, id)
				}
			})
		}
		senders.Wait()
	}
}

func (c *callChaos) checkHistory() {
	c.mu.Lock()
	defer c.mu.Unlock()
	var keys, events, keysAfterLoss, eventsAfterLoss, eventsAfterKill int
	for name, effects := range c.effects {
		isEvent := strings.HasPrefix(name, "evt_")
		if isEvent {
			events++
		} else {
			keys++
		}
		for i, again := range effects[1:] {
			first := effects[i]
			earliest := slices.MinFunc([]time.Time{first.sentAt, again.sentAt}, time.Time.Compare)
			wasLost := slices.ContainsFunc(c.losses, func(loss span) bool { return earliest.Before(loss.to) && again.at.After(loss.from) })
			// The success may have been waiting for a store that was away.
			diedAt, died := c.killed[first.through]
			diedBeforeRecording := died && diedAt.Sub(first.at) < 10*time.Second && diedAt.Before(again.at)
			switch {
			case wasLost && !isEvent:
				keysAfterLoss++
			case wasLost:
				eventsAfterLoss++
			case isEvent && diedBeforeRecording:
				eventsAfterKill++
			default:
				c.t.Errorf("%s took effect at %v, and again at %v", name, first.at, again.at)
			}
		}
	}
	c.t.Logf("%d keys ran, and %d again after a reported loss; %d events succeeded, and %d again after a reported loss, and %d after a kill",
		keys, keysAfterLoss, events, eventsAfterLoss, eventsAfterKill)
	for _, outcome := range []string{"key 200 repeated", "key 502", "key 0", "webhook 200 repeated", "webhook 500"} {
		expect.Equal(c.t, "some got "+outcome, c.outcomes[outcome] > 0, true)
	}
}
