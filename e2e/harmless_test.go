package e2e

// These tests restart or replace a Redis that three sidecars use under load.

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"oncegate/internal/testserver"
)

// busySite is three sidecars, each with a client that spends new tokens all the time, and 100 links that no one has clicked.
type busySite struct {
	t        *testing.T
	sidecars [3]atomic.Pointer[sidecar]
	unused   []string
	stop     func()

	mu      sync.Mutex
	spent   []string
	refused int // first clicks, for any reason but a 503
}

func startBusySite(t *testing.T, url string) *busySite {
	b := &busySite{t: t}
	for range 100 {
		b.unused = append(b.unused, newToken())
	}
	ctx, cancel := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	b.stop = func() { cancel(); clients.Wait() }
	for i := range b.sidecars {
		b.sidecars[i].Store(newSetup(t, "store="+url, "store_timeout=2s").start())
		clients.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
				token := newToken()
				result := b.sidecars[i].Load().spend(token)
				b.mu.Lock()
				if result == "ok" {
					b.spent = append(b.spent, token)
				} else if result != "store_unavailable" && result != "" {
					b.refused++
				}
				b.mu.Unlock()
			}
		})
	}
	t.Cleanup(b.stop)
	b.awaitPasses()
	return b
}

func (b *busySite) awaitPasses() {
	count := func() int { b.mu.Lock(); defer b.mu.Unlock(); return len(b.spent) }
	goal := count() + 60
	testserver.Eventually(b.t, "tokens to pass", func() bool { return count() >= goal })
}

// replace stops a sidecar, does something, and starts another with the same state_dir.
func (b *busySite) replace(i int, signal syscall.Signal, meanwhile func()) {
	old := b.sidecars[i].Load()
	old.Stop(signal)
	meanwhile()
	b.sidecars[i].Store(old.launch())
}

// expect checks that no spent link passes, and what the first sidecar says of the event.
func (b *busySite) expect(result string) {
	b.t.Helper()
	first := b.sidecars[0].Load()
	testserver.Eventually(b.t, "a verdict", func() bool { return first.metric("store_proofs_total") > 0 })
	b.stop()
	refused := 0
	for i, token := range b.unused {
		if b.sidecars[i%3].Load().answer(token) != "ok" {
			refused++
		}
	}
	for i, token := range b.spent[max(0, len(b.spent)-600):] {
		if got := b.sidecars[i%3].Load().answer(token); got != "replayed" && (got != "state_lost" || result == "harmless") {
			b.t.Fatalf("a spent link got %s", got)
		}
	}
	if result == "harmless" {
		expect(b.t, "unused links and first clicks that were refused", refused+b.refused, 0)
		expect(b.t, "lines in the log", strings.Count(first.Output(), "has lost nothing"), 1)
	} else {
		expect(b.t, "some unused links were fenced", refused > 0, true)
		expectIn(b.t, first.Output(), "missing="+result)
	}
	expect(b.t, "the metric", first.metric(`store_proofs_total{result="`+result), 1)
}

var (
	everySecond = []string{"--appendonly", "yes", "--appendfsync", "everysec"}
	managed     = []string{"--rename-command", "CONFIG", "", "--maxmemory", "200mb", "--maxmemory-policy", "volatile-lru"}
)

func TestARestartThatLostNothingRefusesNoOne(t *testing.T) {
	t.Parallel()
	snapshot := []string{"--save", "3600 1"}
	for name, c := range map[string]struct {
		args   []string
		signal syscall.Signal
	}{
		"with a snapshot":                     {snapshot, syscall.SIGTERM},
		"with everysec":                       {everySecond, syscall.SIGTERM},
		"kill -9":                             {everySecond, syscall.SIGKILL},
		"with a snapshot, on managed Redis":   {append(managed, snapshot...), syscall.SIGTERM},
		"kill -9 of a durable, managed Redis": {append(managed, durable...), syscall.SIGKILL},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			redis := testserver.StartRedis(t, c.args...)
			b := startBusySite(t, redis.URL())
			b.replace(1, syscall.SIGTERM, func() { // One stops just before, and joins as Redis comes back.
				if c.signal == syscall.SIGKILL {
					redis.FinishWrites()
				}
				redis.Stop(c.signal)
				redis.Start()
			})
			b.expect("harmless")
		})
	}
}

func TestAWholeMachineRestartsInEitherOrder(t *testing.T) {
	t.Parallel()
	for _, redisFirst := range []bool{true, false} {
		t.Run(fmt.Sprint("Redis stops first: ", redisFirst), func(t *testing.T) {
			t.Parallel()
			redis := testserver.StartRedis(t, append(managed, everySecond...)...)
			b := startBusySite(t, redis.URL())
			if redisFirst {
				redis.Stop(syscall.SIGTERM)
			}
			b.replace(2, syscall.SIGTERM, func() {
				b.replace(1, syscall.SIGTERM, func() {
					b.replace(0, syscall.SIGTERM, func() { redis.Stop(syscall.SIGTERM); redis.Start() })
				})
			})
			b.expect("harmless")
		})
	}
}

func TestAFailoverToAReplicaThatHadCaughtUpRefusesNoOne(t *testing.T) {
	t.Parallel()
	t.Run("Sentinel", func(t *testing.T) {
		t.Parallel()
		master, replica, url := startWithSentinel(t)
		b := startBusySite(t, url)
		b.replace(1, syscall.SIGTERM, func() {
			master.FinishWrites()
			replica.AwaitMaster(master)
			master.Kill()
		})
		b.expect("harmless")
	})
	t.Run("Cluster", func(t *testing.T) {
		t.Parallel()
		cluster := testserver.StartCluster(t)
		replica := cluster.StartReplica(cluster[0])
		b := startBusySite(t, cluster.URL())
		b.replace(1, syscall.SIGTERM, func() {
			for _, node := range cluster { // A master gives no vote to a node that it does not yet know as a replica.
				testserver.Eventually(t, "the news of the replica", func() bool { return strings.Contains(node.Client.ClusterNodes(t.Context()).Val(), "slave") })
			}
			testserver.Eventually(t, "the failover", func() bool { // A busy machine can miss its limit of 5 seconds.
				replica.Client.ClusterFailover(t.Context())
				time.Sleep(time.Second)
				return replica.Info("role") == "master"
			})
		})
		b.expect("harmless")
	})
}

func startWithSentinel(t *testing.T) (master, replica *testserver.Redis, url string) {
	master = testserver.StartRedis(t)
	replica = master.StartReplica()
	sentinel := testserver.StartSentinel(t, master)
	testserver.Eventually(t, "Sentinel to find the replica", func() bool {
		return strings.Contains(fmt.Sprint(sentinel.Do("SENTINEL", "REPLICAS", "main")), "master-link-status:ok")
	})
	return master, replica, "redis+sentinel://" + sentinel.Address + "/main"
}

func TestWhatCannotBeProvedIsFenced(t *testing.T) {
	t.Parallel()
	for result, event := range map[string]func(*busySite, *testserver.Redis){
		"write_lost": func(b *busySite, r *testserver.Redis) {
			r.Do("SAVE")
			b.awaitPasses()
			r.Kill()
			r.Start()
		},
		"sidecar_silent": func(b *busySite, r *testserver.Redis) { // It dies with Redis, and takes with it what it knew.
			r.FinishWrites()
			r.Do("SAVE")
			b.replace(1, syscall.SIGKILL, func() { r.Kill(); r.Start() })
		},
		"sidecar_lost": func(b *busySite, r *testserver.Redis) { // All that it did is in the writes that are lost.
			b.stop()
			r.Do("SAVE")
			late, token := newSetup(b.t, "store="+r.URL()).launch(), newToken()
			expect(b.t, "first use", late.answer(token), "ok")
			b.spent = append(b.spent, token)
			late.kill()
			r.Kill()
			r.Start()
		},
	} {
		t.Run(result, func(t *testing.T) {
			t.Parallel()
			redis := testserver.StartRedis(t)
			b := startBusySite(t, redis.URL())
			event(b, redis)
			b.expect(result)
		})
	}
}

func TestBesideTheFirstReleaseItsRuleHolds(t *testing.T) {
	t.Parallel()
	firstRelease(t)
	t.Run("it spends and dies within the lost writes", func(t *testing.T) {
		t.Parallel()
		redis := testserver.StartRedis(t)
		today, token := newSetup(t, "store="+redis.URL()).start(), newToken()
		old := newSetup(t, "store="+redis.URL()).asFirstRelease().start()
		redis.Do("SAVE")
		expect(t, "first use", old.spend(token), "ok")
		old.kill()
		redis.Kill()
		redis.Start()
		expect(t, "the replay", today.answer(token), "state_lost")
	})
	t.Run("a durable restart", func(t *testing.T) {
		t.Parallel()
		redis := testserver.StartRedis(t, durable...)
		old, unused := newSetup(t, "store="+redis.URL()).asFirstRelease().start(), []string{newToken(), newToken()}
		today := newSetup(t, "store="+redis.URL()).start()
		redis.Kill()
		redis.Start()
		expect(t, "unused links", today.answer(unused[0])+" "+old.answer(unused[1]), "ok ok")
	})
	t.Run("once it has stopped", func(t *testing.T) {
		t.Parallel()
		redis, unused := testserver.StartRedis(t), newToken()
		old := newSetup(t, "store="+redis.URL()).asFirstRelease().start()
		today := newSetup(t, "store="+redis.URL()).start()
		old.Stop(syscall.SIGTERM)
		testserver.Eventually(t, "that to be noticed", func() bool {
			guard := redis.Do("GET", "used_token:oncegate:guard").(string)
			return strings.Contains(guard, "roster") && !strings.Contains(guard, "first_release")
		})
		redis.Restart()
		expect(t, "an unused link", today.answer(unused), "ok")
	})
}

func TestAStoreThatAReloadReplacedLeavesAtShutdownToo(t *testing.T) {
	t.Parallel()
	redis, unused := testserver.StartRedis(t), newToken()
	base := "secret: " + secret + "\nstore: " + redis.URL()
	s, rewrite := withFile(t, base)
	c := s.start()
	rewrite(base + "\nmax_uses: 2")
	expectIn(t, c.reload(), "msg=reloaded")
	c.Stop(syscall.SIGTERM)
	redis.Restart()
	expect(t, "an unused link", s.start().answer(unused), "ok")
}

func TestAReloadWithANewPasswordOutlastsARollCall(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t, durable...)
	s, rewrite := withFile(t, "secret: "+secret+"\nstore: "+redis.URL())
	c, unused := s.with("store_timeout=1s").start(), newToken()
	redis.Stop(syscall.SIGTERM)
	redis.Start("--requirepass", "new-password")
	rewrite("secret: " + secret + "\nstore: redis://:new-password@" + redis.Address + "/0")
	testserver.Eventually(t, "a reload", func() bool { return strings.Contains(c.reload(), "msg=reloaded") })
	expect(t, "an unused link", c.answer(unused), "ok")
}
