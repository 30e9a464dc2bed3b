package redisstore

import (
	"bytes"
	"context"
	"path/filepath"
	"testing"
	"time"

	"oncegate/internal/store"
	"oncegate/internal/testserver"
)

// watch pings in the background, as a running sidecar does.
func (s *sidecar) watch() *sidecar {
	ctx, cancel := context.WithCancel(s.ctx)
	done := make(chan struct{})
	go func() { defer close(done); s.Watch(ctx) }()
	s.t.Cleanup(func() { cancel(); <-done })
	return s
}

func (s *sidecar) expectMissing(want string) {
	s.t.Helper()
	if got := s.Fence(); got.Missing != want {
		s.t.Errorf("the fence is %+v, want one for %q", got, want)
	}
}

func TestASidecarThatJoinsSpendsAndDiesWithinTheLostWrites(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	running := ready(t, redis.URL())
	redis.Do("SAVE")
	// The running sidecar pings once, as soon as it sees the other wait. So nothing here depends on this machine's speed.
	late, token := start(t, redis.URL(), t.TempDir()), newToken()
	if _, err := late.Backend.(*Store).shards()[0].queue.Do(late.ctx, step{}); err != nil {
		t.Fatal(err)
	}
	if late.Guards()[0].InGracePeriod(time.Now().Add(-time.Hour)) {
		running.ping()
	}
	late.expect("first use", token, store.Fresh)
	late.Backend.Close()
	redis.Kill()
	redis.Start()
	running.expect("the replay", token, store.Lost)
	running.expectMissing(store.MissingSidecar)
}

func TestASidecarThatCrashedLongAgoCausesNoFence(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	ready(t, redis.URL()).Backend.Close()
	running, token := ready(t, redis.URL()).watch(), newToken()
	testserver.Eventually(t, "the roster to drop it", func() bool {
		g, _ := parseGuard(redis.Do("GET", "p:oncegate:guard").(string))
		return len(g.Roster.Sidecars) == 1
	})
	redis.Restart()
	running.expect("an older token", token, store.Fresh)
}

func TestASidecarThatWasDroppedJoinsAgainBeforeItPassesAToken(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	slow, other := ready(t, redis.URL()), ready(t, redis.URL())
	redis.Do("DEL", "p:oncegate:alive:"+slow.Backend.(*Store).shards()[0].name)
	time.Sleep(readSettingsEvery + 100*time.Millisecond)
	other.ping()
	slow.spendNew()
	redis.Do("SAVE")
	token := slow.spendNew()
	slow.Backend.Close()
	redis.Kill()
	redis.Start()
	other.expect("the replay", token, store.Lost)
	other.expectMissing(store.MissingAnswer)
}

func TestTheNextProcessAnswersForOneThatStoppedWhileRedisWasDown(t *testing.T) {
	t.Parallel()
	for _, saved := range []bool{true, false} {
		redis, stateDir := testserver.StartRedis(t), t.TempDir()
		first, unused := start(t, redis.URL(), stateDir), newToken()
		second := start(t, redis.URL(), stateDir)
		pingTogether(first, second)
		redis.Do("SAVE")
		spent := first.spendNew()
		if saved {
			redis.Do("SAVE")
		}
		redis.Kill()
		first.Close()
		second.Close()
		redis.Start()
		next := start(t, redis.URL(), stateDir)
		next.expect("an unused token", unused, map[bool]store.State{true: store.Fresh, false: store.Lost}[saved])
		next.refuses(spent)
		if left, _ := filepath.Glob(filepath.Join(stateDir, "*", "exit-*")); saved && left != nil {
			t.Errorf("files were left: %v", left)
		}
	}
}

func TestAWriteWhoseReplyWasLostVouchesForNoLaterOne(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	proxy := testserver.StartProxy(t, redis.Address)
	s := ready(t, "redis://"+proxy.Address)
	proxy.OnRequest(func(request []byte) testserver.Fate {
		return map[bool]testserver.Fate{true: testserver.LoseReply, false: testserver.Deliver}[bytes.Contains(request, []byte("pulse"))]
	})
	if s.Backend.Ping(s.ctx) == nil {
		t.Fatal("no reply was lost")
	}
	proxy.OnRequest(func([]byte) testserver.Fate { return testserver.Deliver })
	redis.Do("SAVE")
	token := s.spendNew()
	redis.Kill()
	redis.Start()
	s.expect("the replay", token, store.Lost)
	s.expectMissing(store.MissingWrite)
}

func TestALostRevocationIsALoss(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	s, token := ready(t, redis.URL()), newToken()
	redis.Do("SAVE")
	if err := s.Revoke(s.ctx, store.Revocation{Signers: []string{"s"}, Targets: []string{store.TargetAll}, Through: time.Now(), Expired: time.Now().Add(-time.Hour)}); err != nil {
		t.Fatal(err)
	}
	redis.Kill()
	redis.Start()
	s.expect("a revoked token", token, store.Lost)
}

func TestARestartHidesNoEviction(t *testing.T) {
	t.Parallel()
	for name, evict := range map[string]func(*testserver.Redis, *sidecar){
		"while no sidecar ran": func(r *testserver.Redis, s *sidecar) { s.Close(); r.Evict("volatile-lru") },
		"under volatile-ttl": func(r *testserver.Redis, s *sidecar) {
			r.Do("CONFIG", "SET", "maxmemory-policy", "volatile-ttl", "maxmemory", "1gb")
			s.Close()
		},
		"of a server that was seen nearly full": func(r *testserver.Redis, s *sidecar) {
			r.Do("SETRANGE", "filler", 50<<20, "x")
			r.Do("CONFIG", "SET", "maxmemory-policy", "volatile-lru", "maxmemory", "60mb")
			time.Sleep(readSettingsEvery + 100*time.Millisecond)
			s.ping()
			s.Close()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			redis := testserver.StartRedis(t)
			s := ready(t, redis.URL())
			token := newToken()
			evict(redis, s)
			redis.Restart()
			next := ready(t, redis.URL())
			next.expect("an older token", token, store.Lost)
			next.expectMissing(store.MissingRoom)
		})
	}
}
