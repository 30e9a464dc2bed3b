package e2e

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

// fleet is several sidecars on one store, each with its own state_dir.
type fleet struct {
	t        *testing.T
	sidecars []atomic.Pointer[sidecar]
	unused   []string // links that were sent before the sidecars started, and that no one has clicked
	stopLoad func()

	mu      sync.Mutex
	spent   []string
	refused int // first clicks of the load, for any reason but a 503
}

func startFleet(t *testing.T, size, unused int, settings ...string) *fleet {
	f := &fleet{t: t, sidecars: make([]atomic.Pointer[sidecar], size), stopLoad: func() {}}
	for range unused {
		f.unused = append(f.unused, newToken())
	}
	for i := range size {
		f.sidecars[i].Store(newSetup(t, settings...).launch())
	}
	f.awaitReady()
	return f
}

// startPair is two sidecars that do only what the test asks.
func startPair(t *testing.T, url string, settings ...string) *fleet {
	return startFleet(t, 2, 40, append([]string{"store=" + url}, settings...)...)
}

// startBusyFleet is three sidecars, each with a client that spends new tokens all the time.
func startBusyFleet(t *testing.T, url string) *fleet {
	f := startFleet(t, 3, 100, "store="+url, "store_timeout=2s")
	ctx, cancel := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	f.stopLoad = func() { cancel(); clients.Wait() }
	t.Cleanup(f.stopLoad)
	for i := range f.sidecars {
		clients.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
				f.click(i)
			}
		})
	}
	f.awaitPasses()
	return f
}

// at takes any number, and goes round the sidecars.
func (f *fleet) at(i int) *sidecar { return f.sidecars[i%len(f.sidecars)].Load() }

func (f *fleet) all() (sidecars []*sidecar) {
	for i := range f.sidecars {
		sidecars = append(sidecars, f.at(i))
	}
	return sidecars
}

// click spends a new token on one sidecar, and returns the result.
func (f *fleet) click(i int) string {
	token := newToken()
	result := f.at(i).spend(token)
	f.mu.Lock()
	defer f.mu.Unlock()
	if result == "ok" {
		f.spent = append(f.spent, token)
	} else if result != "store_unavailable" && result != "" {
		f.refused++
	}
	return result
}

func (f *fleet) spendSome() {
	f.t.Helper()
	for i := range 40 {
		expect.Equal(f.t, "first use", f.click(i), "ok")
	}
}

// awaitPasses lets a busy fleet's clients spend some more tokens.
func (f *fleet) awaitPasses() {
	count := func() int { f.mu.Lock(); defer f.mu.Unlock(); return len(f.spent) }
	goal := count() + 60
	testserver.Eventually(f.t, "tokens to pass", func() bool { return count() >= goal })
}

func (f *fleet) awaitReady() {
	for _, c := range f.all() {
		c.awaitReady()
	}
}

// unseen does something while the sidecars are frozen, so that it is all over when they first look.
func (f *fleet) unseen(do func()) {
	for _, c := range f.all() {
		c.Signal(syscall.SIGSTOP)
		defer c.Signal(syscall.SIGCONT)
	}
	do()
}

// replace stops a sidecar, does something, and starts another with the same state_dir.
func (f *fleet) replace(i int, signal syscall.Signal, meanwhile func()) {
	old := f.at(i)
	old.Stop(signal)
	meanwhile()
	f.sidecars[i].Store(old.launch())
}

// restart is replace for all of them.
func (f *fleet) restart(signal syscall.Signal, meanwhile func()) {
	for _, c := range slices.Backward(f.all()) {
		c.Stop(signal)
	}
	meanwhile()
	for i, c := range f.all() {
		f.sidecars[i].Store(c.launch())
	}
}

// answer asks until the store does.
func (c *sidecar) answer(token string) (result string) {
	testserver.Eventually(c.t, "the store", func() bool {
		result = c.spend(token)
		return result != "store_unavailable"
	})
	return result
}

// metric adds up a metric over the sidecars.
func (f *fleet) metric(pattern string) (sum float64) {
	for _, c := range f.all() {
		sum += c.metric(pattern)
	}
	return sum
}

func (f *fleet) losses(cause string) float64 { return f.metric(`store_losses_total{cause="` + cause) }

// replayAll sends the latest spent tokens to every sidecar, newest first.
// It returns how many the fence refused, and not their markers.
func (f *fleet) replayAll() (fenced int) {
	f.t.Helper()
	for _, token := range slices.Backward(f.spent[max(0, len(f.spent)-600):]) {
		for _, c := range f.all() {
			switch result := c.answer(token); result {
			case "state_lost":
				fenced++
			case "replayed":
			default:
				f.t.Fatalf("a spent token got %s", result)
			}
		}
	}
	return fenced
}

// clickUnused returns how many of the unused links were refused.
func (f *fleet) clickUnused() (refused int) {
	for i, token := range f.unused {
		if f.at(i).answer(token) != "ok" {
			refused++
		}
	}
	return refused
}

func (f *fleet) expectNoFence() {
	f.t.Helper()
	expect.Equal(f.t, "unused links and first clicks that were refused", f.clickUnused()+f.refused, 0)
	expect.Equal(f.t, "spent tokens that the fence refused", f.replayAll(), 0)
	expect.Equal(f.t, "losses", f.losses(""), 0)
}

// expectLoss is expectFence for an event that must really have taken markers.
func (f *fleet) expectLoss(cause string) {
	f.t.Helper()
	if f.replayAll() == 0 {
		f.t.Error("no marker was lost, so nothing was tested")
	}
	f.expectFence(cause)
}

// expectFence checks that older links are refused, that the operator hears why, and that new links soon pass.
func (f *fleet) expectFence(cause string) {
	f.t.Helper()
	expect.Equal(f.t, "some unused links were fenced", f.clickUnused() > 0, true)
	testserver.Eventually(f.t, "a loss to be counted as "+cause, func() bool { return f.losses(cause) > 0 })
	expect.Equal(f.t, "oncegate_fence_active", f.metric("fence_active"), float64(len(f.sidecars)))
	// The promise is about a token that is issued 8 seconds on, not about this machine's speed.
	limit := time.Now().Add(8 * time.Second)
	for passed := 0; passed < 20; passed++ {
		issued := time.Now()
		if result := f.at(passed).answer(newToken()); result != "ok" {
			if issued.After(limit) {
				f.t.Fatalf("a new token still gets %s", result)
			}
			passed = -1
			time.Sleep(100 * time.Millisecond)
		}
	}
	f.replayAll()
	var logs string
	for _, c := range f.all() {
		logs += c.Output()
	}
	expect.In(f.t, logs, "cause="+cause, "refused as state_lost")
}
