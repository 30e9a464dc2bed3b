package e2e

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

func slotOf(node *testserver.Redis, token string) int {
	return int(node.Do("CLUSTER", "KEYSLOT", fmt.Sprintf("used_token:%x", sha256.Sum256([]byte(token)))).(int64))
}

// onCluster does something to a Cluster, once a pair of sidecars has spent tokens on it.
func onCluster(happen func(*fleet, testserver.Cluster)) func(*testing.T) *fleet {
	return func(t *testing.T) *fleet {
		cluster := testserver.StartCluster(t)
		f := startPair(t, cluster.URL())
		f.spendSome()
		happen(f, cluster)
		return f
	}
}

// Here Redis keeps running. restart_test.go has the losses that come with a restart or a failover.
func TestASpentTokenStaysSpent(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		cause string
		lose  func(*testing.T) *fleet
	}{
		"FLUSHALL": {"emptied", quietly(func(_ *fleet, r *testserver.Redis) { r.Do("FLUSHALL") })},
		"FLUSHDB":  {"emptied", quietly(func(_ *fleet, r *testserver.Redis) { r.Do("FLUSHDB") }, durable...)},
		"eviction": {"eviction", quietly(func(p *fleet, r *testserver.Redis) {
			p.unseen(func() { r.Evict("volatile-lru") })
		})},
		"eviction of the guard too": {"emptied", quietly(func(p *fleet, r *testserver.Redis) {
			p.unseen(func() { r.Evict("allkeys-random") })
		})},
		"Cluster, one master flushed": {"emptied", onCluster(func(p *fleet, c testserver.Cluster) {
			for _, node := range c {
				if keys := node.Do("KEYS", "used_token:[0-9a-f]*").([]any); len(keys) == 0 {
					p.t.Errorf("%s has no markers", node.Address)
				}
			}
			c[1].Do("FLUSHALL")
		})},
		"Cluster, one master flushed, and new sidecars": {"emptied", onCluster(func(p *fleet, c testserver.Cluster) {
			p.restart(syscall.SIGKILL, func() {
				c[0].Do("FLUSHALL")
				for _, old := range p.all() {
					expect.Must(0, os.RemoveAll(filepath.Join(old.dir, "oncegate-data")))
				}
			})
		})},
		"Cluster, eviction": {"eviction", onCluster(func(p *fleet, c testserver.Cluster) {
			p.unseen(func() { c[2].Evict("volatile-lru") })
		})},
		"Cluster, a slot leaves a master that lost it": {"resharding", onCluster(func(p *fleet, c testserver.Cluster) {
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
			c.lose(t).expectLoss(c.cause)
		})
	}
}

func TestTheOperatorSeesAndLiftsTheFence(t *testing.T) {
	t.Parallel()
	const admin = adminHeader
	redis := testserver.StartRedis(t)
	p := startPair(t, redis.URL(), adminSetting)
	a, b := p.at(0), p.at(1)
	fence := "http://" + a.address + "/admin/fence/default"
	expect.In(t, send("GET", fence, "", admin).body, `"active":false`)

	unspent := newToken()
	redis.Do("FLUSHALL")
	expect.Equal(t, "under the fence", b.spend(unspent), "state_lost")
	expect.In(t, send("GET", fence, "", admin).body, `"active":true`, `"cause":"emptied"`, `"ends_at"`)
	expect.In(t, a.run(0, "check"), "lost data (emptied)")
	expect.In(t, a.run(1, "inspect", unspent), "state_lost")
	for _, wrong := range []string{"Accept: */*", "Authorization: Bearer ", admin + "x", admin[:len(admin)-1]} {
		expect.Equal(t, "with "+wrong, send("DELETE", fence, "", wrong).status, 401)
		expect.Equal(t, "an unknown policy, with "+wrong, send("GET", fence+"x", "", wrong).status, 401)
	}
	expect.Equal(t, "still", b.spend(unspent), "state_lost")

	expect.Equal(t, "lifting it", send("DELETE", fence, "", admin).status, 204)
	expect.Equal(t, "on the other sidecar", b.spend(unspent), "ok")
	expect.Equal(t, "and again", a.spend(unspent), "replayed")
	expect.Equal(t, "oncegate_fence_active", a.metric("fence_active")+b.metric("fence_active"), 0)
	expect.Equal(t, "lines about the loss", strings.Count(a.Output(), "lost data"), 1)
	expect.Equal(t, "losses, counted once by each", p.losses(""), 2)

	redis.Do("FLUSHALL")
	expect.Equal(t, "after the next loss", b.spend(unspent), "state_lost")
}

func TestOnLossAllowServesAndCounts(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	c := newSetup(t, "store="+redis.URL(), "on_loss=allow").start()
	token := newToken()
	redis.Do("FLUSHALL")
	expect.Equal(t, "an older token", c.spend(token), "ok")
	expect.Equal(t, "again", c.spend(token), "replayed")
	expect.Equal(t, "losses", c.metric("store_losses_total"), 1)
	expect.Equal(t, "oncegate_fence_active", c.metric("fence_active"), 0)
	testserver.Eventually(t, "the log line", func() bool { return strings.Contains(c.Output(), "can pass again") })
}

func TestAnEmptyRedisIsALossWhereNoRecordCanBeKept(t *testing.T) {
	t.Parallel()
	for _, setting := range []string{"trust_empty_store=false", "state_dir=/dev/null/state"} {
		s := newSetup(t, "store="+testserver.StartRedis(t).URL(), setting)
		token := newToken()
		expect.Equal(t, setting, s.start().spend(token), "state_lost")
		expect.Equal(t, "a warning", strings.Contains(s.run(0, "check"), "state_dir cannot be written"), strings.HasPrefix(setting, "state_dir"))
	}
}

func TestCheckWarnsAndWritesNothing(t *testing.T) {
	t.Parallel()
	check := func(status int, args ...string) string {
		redis := testserver.StartRedis(t, args...)
		s := newSetup(t, "salt=a", "store="+redis.URL())
		output := s.run(status, "check")
		expect.Equal(t, "keys", redis.Do("DBSIZE"), any(int64(0)))
		expect.Equal(t, "files", len(expect.Must(os.ReadDir(s.dir))), 0)
		return output
	}
	expect.Equal(t, "warnings about a good Redis", strings.Count(check(0, durable...), "warning"), 0)
	expect.In(t, check(0, "--maxmemory-policy", "allkeys-lru"), "maxmemory-policy is allkeys-lru", "appendfsync always")
	expect.In(t, check(0, "--rename-command", "INFO", "", "--rename-command", "CONFIG", ""), "INFO is denied", "CONFIG GET is denied")
	expect.In(t, check(1, "--rename-command", "WATCH", ""), "watch")
	expect.In(t, check(1, "--replicaof", "127.0.0.1", testserver.NewRedis(t).Port()), "replica")
}

func TestTheLogAndInspectNameARaisedMaxAge(t *testing.T) {
	t.Parallel()
	s, token := newSetup(t, "store="+testserver.StartRedis(t).URL()), newToken()
	short := s.with("max_age=2s", "clock_skew=0").start()
	testserver.Eventually(t, "a use within max_age", func() bool { token = newToken(); return short.spend(token) == "ok" })
	raised := s.start()
	testserver.Eventually(t, "its marker to run out", func() bool { return raised.spend(token) == "state_lost" })
	testserver.Eventually(t, "the log line", func() bool { return strings.Contains(raised.Output(), "max_age was raised") })
	expect.In(t, s.run(1, "inspect", token), "max_age was raised", "lifting one changes nothing")
}
