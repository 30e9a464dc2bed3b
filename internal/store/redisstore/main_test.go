package redisstore

import (
	"bytes"
	"context"
	"crypto/rand"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"oncegate/internal/store"
	"oncegate/internal/testserver"
)

func TestMain(m *testing.M) { testserver.Run(m) }

// sidecar has no background ping, so whatever it notices, it notices on the request itself.
type sidecar struct {
	*store.Store
	t                *testing.T
	ctx              context.Context
	losses, harmless lossCounter
}

type lossCounter struct {
	prometheus.Counter
	atomic.Int32
}

func (c *lossCounter) Inc() { c.Int32.Add(1) }

func (c *lossCounter) Add(float64) {}

func (s *sidecar) metrics(string) store.Metrics {
	m := store.Metrics{
		Up: prometheus.NewGauge(prometheus.GaugeOpts{}), Errors: prometheus.NewCounter(prometheus.CounterOpts{}),
		Duration: prometheus.ObserverFunc(func(float64) {}), Losses: map[string]prometheus.Counter{},
	}
	m.Proofs = map[string]prometheus.Counter{store.NothingMissing: &s.harmless}
	for _, cause := range store.Causes {
		m.Losses[cause] = &s.losses
	}
	return m
}

func (s *sidecar) Fence() store.Fence { return s.Notes().InForce() }

func start(t *testing.T, url, stateDir string) *sidecar {
	address, err := ParseAddress(url)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	s := &sidecar{t: t, ctx: ctx}
	config := store.Config{Place: store.Place{Label: address.String(), KeyPrefix: "p:"}, Address: address, StateDir: stateDir, TrustEmpty: true}
	if s.Store, err = store.Open(config, store.Options{Timeout: time.Minute}, s.metrics); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { cancel(); s.Close() })
	return s
}

func ready(t *testing.T, url string) *sidecar {
	t.Helper()
	s := start(t, url, t.TempDir())
	s.ping()
	return s
}

func (s *sidecar) ping() {
	s.t.Helper()
	if err := s.Ping(s.ctx); err != nil {
		s.t.Fatal(err)
	}
}

// pingTogether is for a roll call, which ends only when all have answered.
func pingTogether(sidecars ...*sidecar) {
	var group sync.WaitGroup
	for _, s := range sidecars {
		group.Go(func() {
			if err := s.Ping(s.ctx); err != nil {
				s.t.Error(err)
			}
		})
	}
	group.Wait()
}

// newToken is dated to the instant, so that it is past any fence without a second's wait.
func newToken() store.Claim {
	time.Sleep(3 * time.Millisecond)
	return store.Claim{Key: "p:" + rand.Text(), Signer: "s", IssuedAt: time.Now().Truncate(time.Millisecond), TTL: time.Hour, MaxAge: time.Hour}
}

var attempts atomic.Uint64

func (s *sidecar) spend(ctx context.Context, token store.Claim) (store.State, error) {
	token.Attempt, token.Now = attempts.Add(1), time.Now()
	outcome, err := s.Claim(ctx, token)
	return outcome.State, err
}

func (s *sidecar) expect(what string, token store.Claim, want store.State) store.Claim {
	s.t.Helper()
	if got, err := s.spend(s.ctx, token); got != want || err != nil {
		names := map[store.State]string{store.Fresh: "fresh", store.Spent: "spent", store.Lost: "lost", store.Revoked: "revoked"}
		s.t.Errorf("%s: got %q and %v, want %q", what, names[got], err, names[want])
	}
	return token
}

func (s *sidecar) spendNew() store.Claim {
	s.t.Helper()
	return s.expect("first use", newToken(), store.Fresh)
}

func isClaim(request []byte) bool { return bytes.Contains(request, []byte("\r\nnx\r\n")) }

// once runs do when the proxy first sees a request that matches.
func once(proxy *testserver.Proxy, matches func([]byte) bool, do func() testserver.Fate) {
	var done atomic.Bool
	proxy.OnRequest(func(request []byte) testserver.Fate {
		if matches(request) && !done.Swap(true) {
			return do()
		}
		return testserver.Deliver
	})
}

// watch pings in the background, as a running sidecar does.
func (s *sidecar) watch() *sidecar {
	ctx, cancel := context.WithCancel(s.ctx)
	done := make(chan struct{})
	go func() { defer close(done); s.Watch(ctx) }()
	s.t.Cleanup(func() { cancel(); <-done })
	return s
}

// refuses wants the store to answer that the token is spent, or may be. A timeout or a fault is no such answer.
func (s *sidecar) refuses(token store.Claim) {
	s.t.Helper()
	state, err := s.spend(s.ctx, token)
	if err != nil || state != store.Spent && state != store.Lost {
		s.t.Errorf("the replay got the state %d and the error %v, with the fence %+v", state, err, s.Fence())
	}
}
