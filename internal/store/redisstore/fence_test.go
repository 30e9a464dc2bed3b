package redisstore

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"oncegate/internal/store"
	"oncegate/internal/testserver"
)

func TestAFirstUseIsOneRoundTrip(t *testing.T) {
	t.Parallel()
	proxy := testserver.StartProxy(t, testserver.StartRedis(t).Address)
	s := ready(t, "redis://"+proxy.Address)
	var trips atomic.Int32
	proxy.OnRequest(func([]byte) testserver.Fate { trips.Add(1); return testserver.Deliver })
	uses := int32(0)
	for end := time.Now().Add(readSettingsEvery * 3 / 2); time.Now().Before(end); uses++ {
		s.spendNew()
	}
	if trips.Load() != uses {
		t.Errorf("%d first uses took %d round trips", uses, trips.Load())
	}
}

// The sidecar that is asked wrote nothing that was lost, so only the server's own evidence can tell it.
func TestTheFirstRequestAfterALossIsRefused(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		cause string
		lose  func(r *testserver.Redis, spend func())
	}{
		"flush":         {store.CauseEmptied, func(r *testserver.Redis, spend func()) { spend(); r.Do("FLUSHALL") }},
		"empty restart": {store.CauseEmptied, func(r *testserver.Redis, spend func()) { spend(); r.Kill(); r.Start() }},
		"older snapshot": {store.CauseServerChanged, func(r *testserver.Redis, spend func()) {
			r.Do("SAVE")
			spend()
			r.Kill()
			r.Start()
		}},
		"eviction": {store.CauseEviction, func(r *testserver.Redis, spend func()) { spend(); r.Evict("volatile-lru") }},
		"to a replica that lagged, and back": {store.CauseServerChanged, func(r *testserver.Redis, spend func()) {
			replica := r.StartReplica()
			replica.Do("REPLICAOF", "NO", "ONE")
			spend()
			r.Do("REPLICAOF", "127.0.0.1", replica.Port())
			r.AwaitMaster(replica)
			r.Do("REPLICAOF", "NO", "ONE")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			redis := testserver.StartRedis(t)
			a, b := ready(t, redis.URL()), ready(t, redis.URL())
			var token store.Claim
			c.lose(redis, func() { pingTogether(a, b); token = a.spendNew() })
			b.expect("the replay", token, store.Lost)
			a.expect("on the other sidecar", token, store.Lost)
			ready(t, redis.URL()).expect("on a new one", token, store.Lost)
			if got := a.Fence().Cause; got != c.cause || a.losses.Load() != 1 || b.losses.Load() != 1 {
				t.Errorf("cause %s, counted %d and %d times", got, a.losses.Load(), b.losses.Load())
			}
			b.expect("a new token", a.spendNew(), store.Spent)
		})
	}
}

func TestTheFenceCoversATokenDatedAhead(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	s := ready(t, redis.URL())
	token := newToken()
	token.IssuedAt, token.ClockSkew = token.IssuedAt.Add(time.Minute), time.Minute
	s.expect("first use", token, store.Fresh)
	redis.Do("FLUSHALL")
	s.expect("the replay", token, store.Lost)
}

func TestAGuardThatANewSidecarWroteIsNotTrusted(t *testing.T) {
	t.Parallel()
	redis, stateDir := testserver.StartRedis(t), t.TempDir()
	token := start(t, redis.URL(), stateDir).spendNew()
	redis.Do("FLUSHALL")
	newcomer := ready(t, redis.URL())
	start(t, redis.URL(), stateDir).expect("on the old sidecar, restarted", token, store.Lost)
	newcomer.expect("and from then on the new one", token, store.Lost)
}

func TestALossWhileAClaimIsOnTheWire(t *testing.T) {
	t.Parallel()
	for name, fate := range map[string]testserver.Fate{"delivered": testserver.Deliver, "reply lost": testserver.LoseReply} {
		t.Run(name, func(t *testing.T) {
			redis := testserver.StartRedis(t)
			proxy := testserver.StartProxy(t, redis.Address)
			a, b := ready(t, redis.URL()), ready(t, "redis://"+proxy.Address)
			token := a.spendNew()
			once(proxy, isClaim, func() testserver.Fate {
				redis.Do("FLUSHALL")
				a.ping() // the guard is whole again by the time that the claim arrives
				return fate
			})
			b.expect("the replay", token, store.Lost)
		})
	}
}

func TestASlowSidecarDoesNotLowerTheFence(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	proxy := testserver.StartProxy(t, redis.Address)
	a, slow := ready(t, redis.URL()), ready(t, "redis://"+proxy.Address)
	redis.Do("FLUSHALL")
	var token store.Claim
	once(proxy, func(request []byte) bool { return bytes.Contains(request, []byte("lost_at")) }, func() testserver.Fate {
		a.ping()
		token = a.spendNew()
		redis.Do("FLUSHALL")
		return testserver.Deliver
	})
	slow.ping()
	slow.expect("the replay", token, store.Lost)
}

func TestTheFenceSpendsNothing(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	a, b := ready(t, redis.URL()), ready(t, redis.URL())
	tokens := []store.Claim{newToken(), newToken()}
	redis.Do("FLUSHALL")
	for _, token := range tokens {
		a.expect("under the fence", token, store.Lost)
	}
	if err := b.LiftFence(b.ctx); err != nil {
		t.Fatal(err)
	}
	for _, token := range tokens {
		a.expect("once it is lifted", token, store.Fresh)
	}
}

func TestDamagedAndLaterRecords(t *testing.T) {
	t.Parallel()
	redis, stateDir := testserver.StartRedis(t), t.TempDir()
	first := start(t, redis.URL(), stateDir)
	token := first.spendNew()
	refused := func(what string, s *sidecar) {
		if _, err := s.spend(s.ctx, newToken()); err == nil || !strings.Contains(err.Error(), "version 2") {
			t.Errorf("%s of a later version: %v", what, err)
		}
	}
	withRecord := func(text string) *sidecar {
		if err := os.WriteFile(filepath.Join(first.Backend.(*Store).setup.state.Path, "guard.json"), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return start(t, redis.URL(), stateDir)
	}
	refused("a state_dir", withRecord(`{"version":2}`))
	redis.Do("FLUSHALL")
	withRecord("").expect("a damaged state_dir", token, store.Lost)
	redis.Do("SET", "p:oncegate:guard", "junk")
	ready(t, redis.URL()).expect("a damaged guard", token, store.Lost)
	redis.Do("SET", "p:oncegate:guard", `{"version":2,"id":7}`)
	refused("a guard", first)
}

func TestWhatVersion1StoredStillOpens(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	redis.Do("SET", "p:oncegate:guard", `{"version":1,"id":"A","server":{"evicted_keys":"0"},"lost_at":1700000000000,"cause":"eviction"}`)
	redis.Do("ZADD", "p:oncegate:lifetimes", 1700000100, "s:60000")
	redis.Do("SET", "p:spent", "1170000020000000000000000000000000")
	s := ready(t, redis.URL())
	token := func(key, signer string, issued int64) store.Claim {
		return store.Claim{Key: key, Signer: signer, IssuedAt: time.Unix(issued, 0), TTL: time.Hour, MaxAge: time.Hour}
	}
	s.expect("behind the fence", token("p:a", "other", 1700000000), store.Lost)
	s.expect("spent under a shorter max_age, perhaps", token("p:b", "s", 1700000100), store.Lost)
	s.expect("with a marker", token("p:spent", "s", 1700000101), store.Spent)
	s.expect("after all that", token("p:c", "s", 1700000101), store.Fresh)
}

func TestMovingSlotsLetNoReplayThrough(t *testing.T) {
	t.Parallel()
	c := testserver.StartCluster(t)
	a, b := ready(t, c.URL()), ready(t, c.URL())
	// replay wants a refusal or a fault, and gives the map of the slots time to follow.
	replay := func(s *sidecar, token store.Claim) {
		t.Helper()
		for range 3 {
			ctx, cancel := context.WithTimeout(s.ctx, 200*time.Millisecond)
			if state, _ := s.spend(ctx, token); state == store.Fresh {
				t.Error("the replay passed")
			}
			_ = s.Ping(ctx)
			cancel()
		}
	}
	spendOnFirst := func() (store.Claim, int) {
		for {
			if token := newToken(); slotOf(token.Key) > 0 && slotOf(token.Key) < 5461 {
				return a.expect("first use", token, store.Fresh), slotOf(token.Key)
			}
		}
	}

	token, slot := spendOnFirst()
	c.MoveSlot(slot, c[0], c[1], func() {})
	c[1].Do("FLUSHALL")
	testserver.Eventually(t, "the epochs to spread", func() bool {
		return strings.Contains(c[0].Client.ClusterInfo(a.ctx).Val(), "cluster_current_epoch:4")
	})
	c.MoveSlot(slot, c[1], c[0], func() {})
	b.expect("after a trip to a master that lost it", token, store.Lost)

	token, slot = spendOnFirst()
	c.MoveSlot(slot, c[0], c[2], func() { replay(b, token) })
	replay(b, token)
	c.MoveSlot(0, c[0], c[2], func() { replay(b, token) }) // the guard's own slot
	replay(a, token)
	testserver.Eventually(t, "service to resume", func() bool {
		ctx, cancel := context.WithTimeout(a.ctx, time.Second)
		defer cancel()
		return a.Ping(ctx) == nil
	})
	for range 20 {
		a.spendNew()
	}
	a.refuses(token)
}

func TestSidecarsThatFoundAClusterTogetherRaiseNoFence(t *testing.T) {
	t.Parallel()
	c := testserver.StartCluster(t)
	for range 10 {
		token, done := newToken(), make(chan *sidecar)
		for i := range 4 {
			s := start(t, c.URL(), t.TempDir())
			go func() {
				time.Sleep(time.Duration(i) * time.Millisecond)
				if err := s.Ping(s.ctx); err != nil {
					t.Error(err)
				}
				done <- s
			}()
		}
		for _, s := range []*sidecar{<-done, <-done, <-done, <-done} {
			if s.ping(); s.Fence().LostAt != 0 {
				t.Fatalf("a fence for %s", s.Fence().Cause)
			}
		}
		ready(t, c.URL()).expect("an older token", token, store.Fresh)
		for _, node := range c {
			node.Do("FLUSHALL")
		}
	}
}
