package e2e

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"oncegate/internal/testserver"
)

var durable = []string{"--appendonly", "yes", "--appendfsync", "always"}

// pair is two sidecars, each with its own state_dir, and the tokens that they have spent.
type pair struct {
	t     *testing.T
	both  [2]*sidecar
	spent []string
}

func startPair(t *testing.T, url string, settings ...string) *pair {
	p := &pair{t: t}
	for i := range p.both {
		p.both[i] = newSetup(t, "store="+url).with(settings...).launch()
	}
	p.awaitReady()
	return p
}

func (p *pair) awaitReady() {
	for _, c := range p.both {
		c.awaitReady()
	}
}

func (p *pair) spendSome() {
	p.t.Helper()
	for i := range 40 {
		token := newToken()
		expect(p.t, "first use", p.both[i%2].spend(token), "ok")
		p.spent = append(p.spent, token)
	}
}

// unseen does something while the sidecars are frozen, so that it is all over when they first look.
func (p *pair) unseen(do func()) {
	for _, c := range p.both {
		c.Signal(syscall.SIGSTOP)
		defer c.Signal(syscall.SIGCONT)
	}
	do()
}

// restart keeps each state_dir, and does something while both are down.
func (p *pair) restart(do func()) {
	for _, c := range p.both {
		c.kill()
	}
	do()
	for i, c := range p.both {
		p.both[i] = c.launch()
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

func (p *pair) losses(cause string) float64 {
	pattern := `store_losses_total{cause="` + cause
	return p.both[0].metric(pattern) + p.both[1].metric(pattern)
}

// replayAll returns how many spent tokens were refused by the fence, and not by their markers.
func (p *pair) replayAll() (fenced int) {
	p.t.Helper()
	for i := range p.spent {
		for _, c := range p.both {
			switch result := c.answer(p.spent[len(p.spent)-1-i]); result {
			case "state_lost":
				fenced++
			case "replayed":
			default:
				p.t.Fatalf("a spent token got %s", result)
			}
		}
	}
	return fenced
}

func (p *pair) expectFence(cause string) {
	p.t.Helper()
	if p.replayAll() == 0 {
		p.t.Error("no marker was lost, so nothing was tested")
	}
	testserver.Eventually(p.t, "a loss to be counted as "+cause, func() bool { return p.losses(cause) > 0 })
	expect(p.t, "oncegate_fence_active", p.both[0].metric("fence_active")+p.both[1].metric("fence_active"), 2)
	// The promise is about a token that is issued 8 seconds on, not about this machine's speed.
	limit := time.Now().Add(8 * time.Second)
	for passed := 0; passed < 20; passed++ {
		issued := time.Now()
		if result := p.both[passed%2].answer(newToken()); result != "ok" {
			if issued.After(limit) {
				p.t.Fatalf("a new token still gets %s", result)
			}
			passed = -1
			time.Sleep(100 * time.Millisecond)
		}
	}
	p.replayAll()
	expectIn(p.t, p.both[0].Output()+p.both[1].Output(), "cause="+cause, "refused as state_lost")
}

func slotOf(node *testserver.Redis, token string) int {
	return int(node.Do("CLUSTER", "KEYSLOT", fmt.Sprintf("used_token:%x", sha256.Sum256([]byte(token)))).(int64))
}

func TestASpentTokenStaysSpent(t *testing.T) {
	t.Parallel()
	// on does something to one Redis, once tokens were spent on it.
	on := func(lose func(*pair, *testserver.Redis), args ...string) func(*testing.T) *pair {
		return func(t *testing.T) *pair {
			redis := testserver.StartRedis(t, args...)
			p := startPair(t, redis.URL())
			p.spendSome()
			lose(p, redis)
			return p
		}
	}
	onCluster := func(lose func(*pair, testserver.Cluster)) func(*testing.T) *pair {
		return func(t *testing.T) *pair {
			cluster := testserver.StartCluster(t)
			p := startPair(t, cluster.URL())
			p.spendSome()
			lose(p, cluster)
			return p
		}
	}
	for name, c := range map[string]struct {
		cause string
		lose  func(*testing.T) *pair
	}{
		"FLUSHALL":      {"emptied", on(func(_ *pair, r *testserver.Redis) { r.Do("FLUSHALL") })},
		"FLUSHDB":       {"emptied", on(func(_ *pair, r *testserver.Redis) { r.Do("FLUSHDB") }, durable...)},
		"empty restart": {"emptied", on(func(_ *pair, r *testserver.Redis) { r.Kill(); r.Start() })},
		"everything restarts": {"emptied", on(func(p *pair, r *testserver.Redis) {
			p.restart(func() { r.Kill(); r.Start() })
		})},
		"older snapshot": {"server_changed", on(func(p *pair, r *testserver.Redis) {
			r.Do("SAVE")
			p.spendSome()
			r.Kill()
			r.Start()
		})},
		"everything restarts, from an older snapshot": {"server_changed", on(func(p *pair, r *testserver.Redis) {
			r.Do("SAVE")
			p.spendSome()
			p.restart(func() { r.Kill(); r.Start() })
		})},
		"older copy of a durable Redis": {"rollback", on(func(p *pair, r *testserver.Redis) {
			backup := filepath.Join(p.t.TempDir(), "backup")
			p.unseen(func() { must(0, os.CopyFS(backup, os.DirFS(r.Dir))) })
			p.spendSome()
			r.Kill()
			must(0, os.RemoveAll(r.Dir))
			must(0, os.CopyFS(r.Dir, os.DirFS(backup)))
			r.Start()
		}, durable...)},
		"eviction": {"eviction", on(func(p *pair, r *testserver.Redis) {
			p.unseen(func() { r.Evict("volatile-lru") })
		})},
		"eviction of the guard too": {"emptied", on(func(p *pair, r *testserver.Redis) {
			p.unseen(func() { r.Evict("allkeys-random") })
		})},
		"Sentinel promotes a replica that lagged": {"server_changed", func(t *testing.T) *pair {
			master, replica, url := startWithSentinel(t)
			p := startPair(t, url)
			replica.AwaitMaster(master)
			replica.Lag()
			p.spendSome()
			master.Kill()
			return p
		}},
		"Cluster, one master flushed": {"emptied", onCluster(func(p *pair, c testserver.Cluster) {
			for _, node := range c {
				if keys := node.Do("KEYS", "used_token:[0-9a-f]*").([]any); len(keys) == 0 {
					p.t.Errorf("%s has no markers", node.Address)
				}
			}
			c[1].Do("FLUSHALL")
		})},
		"Cluster, one master flushed, and new sidecars": {"emptied", onCluster(func(p *pair, c testserver.Cluster) {
			p.restart(func() {
				c[0].Do("FLUSHALL")
				for _, old := range p.both {
					must(0, os.RemoveAll(filepath.Join(old.dir, "oncegate-data")))
				}
			})
		})},
		"Cluster, eviction": {"eviction", onCluster(func(p *pair, c testserver.Cluster) {
			p.unseen(func() { c[2].Evict("volatile-lru") })
		})},
		"Cluster promotes a replica that lagged": {"server_changed", onCluster(func(p *pair, c testserver.Cluster) {
			replica := c.StartReplica(c[0])
			replica.Lag()
			p.spendSome()
			c[0].Kill()
			replica.Do("CLUSTER", "FAILOVER", "TAKEOVER")
		})},
		"Cluster, a slot leaves a master that lost it": {"resharding", onCluster(func(p *pair, c testserver.Cluster) {
			p.unseen(func() {
				slot := slotOf(c[0], p.spent[len(p.spent)-1])
				from := min(slot/5461, 2)
				c[from].Do("FLUSHALL")
				c.MoveSlot(slot, c[from], c[(from+1)%3], func() {})
			})
		})},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c.lose(t).expectFence(c.cause)
		})
	}
}

func TestNothingElseRaisesTheFence(t *testing.T) {
	t.Parallel()
	for name, event := range map[string]func(*pair, *testserver.Redis){
		"the sidecars restart":      func(p *pair, _ *testserver.Redis) { p.restart(func() {}) },
		"a sidecar joins":           func(p *pair, r *testserver.Redis) { p.both[1] = newSetup(p.t, "store="+r.URL()).start() },
		"connections drop":          func(_ *pair, r *testserver.Redis) { r.Do("CLIENT", "KILL", "TYPE", "normal") },
		"a replica joins":           func(_ *pair, r *testserver.Redis) { r.StartReplica() },
		"a durable Redis is killed": func(_ *pair, r *testserver.Redis) { r.Kill(); r.Start() },
		"a durable Redis and the sidecars restart": func(p *pair, r *testserver.Redis) {
			p.restart(func() { r.Kill(); r.Start() })
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			before := []string{newToken(), newToken()} // sent out before oncegate was deployed
			redis := testserver.StartRedis(t, durable...)
			p := startPair(t, redis.URL())
			p.spendSome()
			event(p, redis)
			for i, c := range p.both {
				expect(t, "an older token", c.answer(before[i]), "ok")
			}
			expect(t, "tokens that the fence refused", p.replayAll(), 0)
			expect(t, "losses", p.losses(""), 0)
		})
	}
}

func TestTheOperatorSeesAndLiftsTheFence(t *testing.T) {
	t.Parallel()
	const admin = adminHeader
	redis := testserver.StartRedis(t)
	p := startPair(t, redis.URL(), adminSetting)
	a, b := p.both[0], p.both[1]
	fence := "http://" + a.address + "/admin/fence/default"
	expectIn(t, send("GET", fence, "", admin).body, `"active":false`)

	unspent := newToken()
	redis.Do("FLUSHALL")
	expect(t, "under the fence", b.spend(unspent), "state_lost")
	expectIn(t, send("GET", fence, "", admin).body, `"active":true`, `"cause":"emptied"`, `"ends_at"`)
	expectIn(t, a.run(0, "check"), "lost data (emptied)")
	expectIn(t, a.run(1, "inspect", unspent), "state_lost")
	for _, wrong := range []string{"Accept: */*", "Authorization: Bearer ", admin + "x", admin[:len(admin)-1]} {
		expect(t, "with "+wrong, send("DELETE", fence, "", wrong).status, 401)
		expect(t, "an unknown policy, with "+wrong, send("GET", fence+"x", "", wrong).status, 401)
	}
	expect(t, "still", b.spend(unspent), "state_lost")

	expect(t, "lifting it", send("DELETE", fence, "", admin).status, 204)
	expect(t, "on the other sidecar", b.spend(unspent), "ok")
	expect(t, "and again", a.spend(unspent), "replayed")
	expect(t, "oncegate_fence_active", a.metric("fence_active")+b.metric("fence_active"), 0)
	expect(t, "lines about the loss", strings.Count(a.Output(), "lost data"), 1)
	expect(t, "losses, counted once by each", p.losses(""), 2)

	redis.Do("FLUSHALL")
	expect(t, "after the next loss", b.spend(unspent), "state_lost")
}

func TestOnLossAllowServesAndCounts(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	c := newSetup(t, "store="+redis.URL(), "on_loss=allow").start()
	token := newToken()
	redis.Do("FLUSHALL")
	expect(t, "an older token", c.spend(token), "ok")
	expect(t, "again", c.spend(token), "replayed")
	expect(t, "losses", c.metric("store_losses_total"), 1)
	expect(t, "oncegate_fence_active", c.metric("fence_active"), 0)
	testserver.Eventually(t, "the log line", func() bool { return strings.Contains(c.Output(), "can pass again") })
}

func TestAnEmptyRedisIsALossWhereNoRecordCanBeKept(t *testing.T) {
	t.Parallel()
	for _, setting := range []string{"trust_empty_store=false", "state_dir=/dev/null/state"} {
		s := newSetup(t, "store="+testserver.StartRedis(t).URL(), setting)
		token := newToken()
		expect(t, setting, s.start().spend(token), "state_lost")
		expect(t, "a warning", strings.Contains(s.run(0, "check"), "state_dir cannot be written"), strings.HasPrefix(setting, "state_dir"))
	}
}

func TestCheckWarnsAndWritesNothing(t *testing.T) {
	t.Parallel()
	check := func(status int, args ...string) string {
		redis := testserver.StartRedis(t, args...)
		s := newSetup(t, "salt=a", "store="+redis.URL())
		output := s.run(status, "check")
		expect(t, "keys", redis.Do("DBSIZE"), any(int64(0)))
		expect(t, "files", len(must(os.ReadDir(s.dir))), 0)
		return output
	}
	expect(t, "warnings about a good Redis", strings.Count(check(0, durable...), "warning"), 0)
	expectIn(t, check(0, "--maxmemory-policy", "allkeys-lru"), "maxmemory-policy is allkeys-lru", "appendfsync always")
	expectIn(t, check(0, "--rename-command", "INFO", "", "--rename-command", "CONFIG", ""), "INFO is denied", "CONFIG GET is denied")
	expectIn(t, check(1, "--rename-command", "WATCH", ""), "watch")
	expectIn(t, check(1, "--replicaof", "127.0.0.1", testserver.NewRedis(t).Port()), "replica")
}
