package redisstore

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/store"
	"oncegate/internal/testserver"
)

// These tests restart or replace Redis at exact moments, with sidecars that ping only when they are told to.
// e2e/restart_test.go does so under the built program.

var durable = []string{"--appendonly", "yes", "--appendfsync", "always"}

// backUp copies a server's files, and returns what restarts it from that copy.
func backUp(t *testing.T, redis *testserver.Redis) (restore func()) {
	backup := filepath.Join(t.TempDir(), "backup")
	if err := os.CopyFS(backup, os.DirFS(redis.Dir)); err != nil {
		t.Fatal(err)
	}
	return func() {
		redis.Kill()
		if err := errors.Join(os.RemoveAll(redis.Dir), os.CopyFS(redis.Dir, os.DirFS(backup))); err != nil {
			t.Fatal(err)
		}
		redis.Start()
	}
}

func crash(redis *testserver.Redis, argsAfterwards ...string) {
	redis.Kill()
	redis.Start(argsAfterwards...)
}

// die ends a sidecar with no chance to take itself off the roster.
func (s *sidecar) die() { s.Backend.Close() }

func (s *sidecar) shard() *shard { return s.Backend.(*Store).shards()[0] }

// restart does something to a Redis that has not been started yet. It returns a token, and the sidecar to ask about it.
type restart func(*testing.T, *testserver.Redis) (*sidecar, store.Claim)

// crashWithASidecar kills Redis just after one of its two sidecars.
func crashWithASidecar(argsBefore, argsAfterwards []string) restart {
	return func(t *testing.T, redis *testserver.Redis) (*sidecar, store.Claim) {
		redis.Start(argsBefore...)
		s, token := ready(t, redis.URL()), newToken()
		ready(t, redis.URL()).die()
		redis.Do("SET", "sync", 1)
		crash(redis, argsAfterwards...)
		return s, token
	}
}

// restartAfter restarts Redis cleanly, after something that could have evicted a marker and that stops the sidecar.
func restartAfter(evict func(*testserver.Redis, *sidecar)) restart {
	return func(t *testing.T, redis *testserver.Redis) (*sidecar, store.Claim) {
		redis.Start()
		s, token := ready(t, redis.URL()), newToken()
		evict(redis, s)
		redis.Restart()
		return ready(t, redis.URL()), token
	}
}

func TestWhatARestartMeansForAnOlderToken(t *testing.T) {
	t.Parallel()
	weak := []string{"--appendonly", "yes"}
	evicting := append([]string{"--maxmemory", "1gb", "--maxmemory-policy", "allkeys-lru"}, durable...)
	for name, c := range map[string]struct {
		missing string // what the fence says was missing from the proof, or "" if there must be no fence
		restart
	}{
		"a sidecar crashed long ago": {"", func(t *testing.T, redis *testserver.Redis) (*sidecar, store.Claim) {
			redis.Start()
			ready(t, redis.URL()).die()
			running, token := ready(t, redis.URL()).watch(), newToken()
			testserver.Eventually(t, "the roster to drop it", func() bool {
				g, _ := parseGuard(redis.Do("GET", "p:oncegate:guard").(string))
				return len(g.Roster.Sidecars) == 1
			})
			redis.Restart()
			return running, token
		}},
		"a sidecar dies with a durable Redis":           {"", crashWithASidecar(durable, durable)},
		"the same, but Redis was not durable before":    {store.MissingAnswer, crashWithASidecar(weak, durable)},
		"the same, but Redis is not durable afterwards": {store.MissingAnswer, crashWithASidecar(durable, weak)},
		"the same, but Redis could evict":               {store.MissingAnswer, crashWithASidecar(evicting, evicting)},

		"a sidecar joins, spends and dies within the lost writes": {store.MissingSidecar, func(t *testing.T, redis *testserver.Redis) (*sidecar, store.Claim) {
			redis.Start()
			running := ready(t, redis.URL())
			redis.Do("SAVE")
			// The running sidecar pings once, as soon as it sees the other wait. So nothing here depends on this machine's speed.
			late, token := start(t, redis.URL(), t.TempDir()), newToken()
			expect.Must(late.shard().queue.Do(late.ctx, step{}))
			if late.Guards()[0].InGracePeriod(time.Now().Add(-time.Hour)) {
				running.ping()
			}
			late.expect("first use", token, store.Fresh)
			late.die()
			crash(redis)
			return running, token
		}},
		"a sidecar that was dropped joins again, spends and dies": {store.MissingAnswer, func(t *testing.T, redis *testserver.Redis) (*sidecar, store.Claim) {
			redis.Start()
			slow, other := ready(t, redis.URL()), ready(t, redis.URL())
			redis.Do("DEL", "p:oncegate:alive:"+slow.shard().name)
			time.Sleep(readSettingsEvery + 100*time.Millisecond)
			other.ping()
			slow.spendNew()
			redis.Do("SAVE")
			token := slow.spendNew()
			slow.die()
			crash(redis)
			return other, token
		}},
		"a write whose reply was lost vouches for no later one": {store.MissingWrite, func(t *testing.T, redis *testserver.Redis) (*sidecar, store.Claim) {
			redis.Start()
			proxy := testserver.StartProxy(t, redis.Address)
			s := ready(t, "redis://"+proxy.Address)
			proxy.OnRequest(func(request []byte) testserver.Fate {
				if bytes.Contains(request, []byte("pulse")) {
					return testserver.LoseReply
				}
				return testserver.Deliver
			})
			if s.Backend.Ping(s.ctx) == nil {
				t.Fatal("no reply was lost")
			}
			proxy.OnRequest(func([]byte) testserver.Fate { return testserver.Deliver })
			redis.Do("SAVE")
			token := s.spendNew()
			crash(redis)
			return s, token
		}},
		"a revocation is lost": {store.MissingWrite, func(t *testing.T, redis *testserver.Redis) (*sidecar, store.Claim) {
			redis.Start()
			s, token := ready(t, redis.URL()), newToken()
			redis.Do("SAVE")
			s.revoke(store.TargetAll)
			crash(redis)
			return s, token
		}},
		"appendonly was switched off": {store.MissingAnswer, func(t *testing.T, redis *testserver.Redis) (*sidecar, store.Claim) {
			redis.Start(durable...)
			stateDir := t.TempDir()
			s := start(t, redis.URL(), stateDir)
			s.ping()
			redis.Do("CONFIG", "SET", "appendonly", "no")
			time.Sleep(readSettingsEvery + 100*time.Millisecond)
			s.ping()
			token := s.spendNew()
			s.Close()
			crash(redis, durable...)
			return start(t, redis.URL(), stateDir), token
		}},

		"it evicted while no sidecar ran": {store.MissingRoom, restartAfter(func(r *testserver.Redis, s *sidecar) {
			s.Close()
			r.Evict("volatile-lru")
		})},
		"it could evict under volatile-ttl": {store.MissingRoom, restartAfter(func(r *testserver.Redis, s *sidecar) {
			r.Do("CONFIG", "SET", "maxmemory-policy", "volatile-ttl", "maxmemory", "1gb")
			s.Close()
		})},
		"it was seen nearly full": {store.MissingRoom, restartAfter(func(r *testserver.Redis, s *sidecar) {
			r.Do("SETRANGE", "filler", 50<<20, "x")
			r.Do("CONFIG", "SET", "maxmemory-policy", "volatile-lru", "maxmemory", "60mb")
			time.Sleep(readSettingsEvery + 100*time.Millisecond)
			s.ping()
			s.Close()
		})},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, token := c.restart(t, testserver.NewRedis(t))
			want := store.Lost
			if c.missing == "" {
				want = store.Fresh
			}
			s.expect("the token", token, want)
			expect.Equal(t, "what the proof lacked", s.Fence().Missing, c.missing)
		})
	}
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

func TestADurableRestartWaitsForTheOtherSidecars(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t, durable...)
	a, b := ready(t, redis.URL()), ready(t, redis.URL())
	restore := backUp(t, redis)
	token := a.spendNew()
	restore()
	ctx, cancel := context.WithTimeout(b.ctx, store.GracePeriod/4)
	defer cancel()
	if state, err := b.spend(ctx, token); err == nil {
		t.Fatalf("the sidecar that cannot tell answered %v", state)
	}
	a.ping()
	b.expect("once the other has looked", token, store.Lost)
}

// Only the sidecar whose writes are gone can tell these. The manual lists them, and says what to do.
func TestOlderDataThatOnlyItsWriterCanTell(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(t *testing.T, r *testserver.Redis, spend func()){
		"files put back": func(t *testing.T, r *testserver.Redis, spend func()) {
			restore := backUp(t, r)
			spend()
			restore()
		},
		"a reload in place": func(_ *testing.T, r *testserver.Redis, spend func()) {
			r.Do("SAVE")
			spend()
			r.Do("DEBUG", "RELOAD", "NOSAVE")
		},
		"a restart that hides a failover": func(t *testing.T, r *testserver.Redis, spend func()) {
			replica := r.StartReplica()
			replica.Do("REPLICAOF", "NO", "ONE")
			spend()
			r.Do("REPLICAOF", "127.0.0.1", replica.Port())
			r.AwaitMaster(replica)
			testserver.Eventually(t, "the new file", func() bool {
				return r.Info("aof_rewrite_in_progress") == "0" && r.Info("aof_rewrite_scheduled") == "0"
			})
			r.Kill()
			r.Start()
		},
	} {
		for remedy, apply := range map[string]func(*testserver.Redis, *sidecar){
			"the writer asks":      func(_ *testserver.Redis, writer *sidecar) { writer.ping() },
			"the guard is deleted": func(r *testserver.Redis, _ *sidecar) { r.Do("DEL", "p:oncegate:guard") },
		} {
			t.Run(name+", and "+remedy, func(t *testing.T) {
				t.Parallel()
				redis := testserver.StartRedis(t, append([]string{"--enable-debug-command", "local"}, durable...)...)
				writer, other := ready(t, redis.URL()), ready(t, redis.URL())
				var token store.Claim
				lose(t, redis, func() { pingTogether(writer, other); token = writer.spendNew() })
				apply(redis, writer)
				other.expect("the replay", token, store.Lost)
			})
		}
	}
}

func TestAReplicaThatJoinsIsNoLoss(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	running, token := ready(t, redis.URL()), newToken()
	redis.StartReplica()
	running.expect("an older token", token, store.Fresh)
	if running.harmless.Load() != 1 {
		t.Errorf("found harmless %d times", running.harmless.Load())
	}
}
