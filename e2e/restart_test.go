package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

// These tests restart or replace a store's server, the sidecars, or both.

var (
	durable     = []string{"--appendonly", "yes", "--appendfsync", "always"}
	everySecond = []string{"--appendonly", "yes", "--appendfsync", "everysec"}
	snapshot    = []string{"--save", "3600 1"}
	managed     = []string{"--rename-command", "CONFIG", "", "--maxmemory", "200mb", "--maxmemory-policy", "volatile-lru"}
)

// restartCase is an event, and what the sidecars must make of it.
type restartCase struct {
	happen func(*testing.T) *fleet
	// cause is that of the fence, or "" if there must be none.
	cause string
	// rollCall is the result that the first sidecar must report, if the test can know which sidecar ends the roll call.
	rollCall string
	// keepsMarkers is set for a fence that is raised only because nothing could be proved.
	keepsMarkers bool
}

func (c restartCase) run(t *testing.T) {
	t.Parallel()
	f := c.happen(t)
	first := f.at(0)
	if c.rollCall != "" {
		testserver.Eventually(t, "the roll call to end", func() bool { return first.metric("store_proofs_total") > 0 })
	}
	f.stopLoad()

	switch {
	case c.cause == "":
		f.expectNoFence()
	case c.keepsMarkers:
		f.expectFence(c.cause)
	default:
		f.expectLoss(c.cause)
	}
	switch c.rollCall {
	case "":
		return
	case "harmless":
		expect.Equal(t, "lines in the log", strings.Count(first.Output(), "has lost nothing"), 1)
	default:
		expect.In(t, first.Output(), "missing="+c.rollCall)
	}
	expect.Equal(t, "the metric", first.metric(`store_proofs_total{result="`+c.rollCall), 1)
}

type redisEvent = func(*fleet, *testserver.Redis)

// quietly does something to one Redis, once a pair of sidecars has spent tokens on it.
func quietly(happen redisEvent, args ...string) func(*testing.T) *fleet {
	return func(t *testing.T) *fleet {
		redis := testserver.StartRedis(t, args...)
		f := startPair(t, redis.URL())
		f.spendSome()
		happen(f, redis)
		return f
	}
}

// underLoad does something to one Redis that a busy fleet is using.
func underLoad(happen redisEvent, args ...string) func(*testing.T) *fleet {
	return func(t *testing.T) *fleet {
		redis := testserver.StartRedis(t, args...)
		f := startBusyFleet(t, redis.URL())
		happen(f, redis)
		return f
	}
}

func crash(r *testserver.Redis) {
	r.Kill()
	r.Start()
}

// restartsBy ends Redis with all its writes on disk. One sidecar stops just before, and joins as Redis comes back.
func restartsBy(signal syscall.Signal, args ...[]string) restartCase {
	return restartCase{rollCall: "harmless", happen: underLoad(func(f *fleet, r *testserver.Redis) {
		f.replace(1, syscall.SIGTERM, func() {
			if signal == syscall.SIGKILL {
				r.FinishWrites()
			}
			r.Stop(signal)
			r.Start()
		})
	}, slices.Concat(args...)...)}
}

func wholeMachineRestarts(redisStopsFirst bool) restartCase {
	return restartCase{rollCall: "harmless", happen: underLoad(func(f *fleet, r *testserver.Redis) {
		if redisStopsFirst {
			r.Stop(syscall.SIGTERM)
		}
		f.restart(syscall.SIGTERM, func() { r.Stop(syscall.SIGTERM); r.Start() })
	}, slices.Concat(managed, everySecond)...)}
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

func TestARestartOfRedisThatLostNothingRefusesNoOne(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]restartCase{
		"the sidecars restart": {happen: quietly(func(f *fleet, _ *testserver.Redis) { f.restart(syscall.SIGKILL, func() {}) }, durable...)},
		"a sidecar joins": {happen: quietly(func(f *fleet, r *testserver.Redis) {
			f.sidecars[1].Store(newSetup(f.t, "store="+r.URL()).start())
		}, durable...)},
		"connections drop":          {happen: quietly(func(_ *fleet, r *testserver.Redis) { r.Do("CLIENT", "KILL", "TYPE", "normal") }, durable...)},
		"a replica joins":           {happen: quietly(func(_ *fleet, r *testserver.Redis) { r.StartReplica() }, durable...)},
		"a durable Redis is killed": {happen: quietly(func(_ *fleet, r *testserver.Redis) { crash(r) }, durable...), rollCall: "harmless"},
		"a durable Redis and the sidecars are killed": {happen: quietly(func(f *fleet, r *testserver.Redis) {
			f.restart(syscall.SIGKILL, func() { crash(r) })
		}, durable...)},

		"with a snapshot":                     restartsBy(syscall.SIGTERM, snapshot),
		"with everysec":                       restartsBy(syscall.SIGTERM, everySecond),
		"kill -9":                             restartsBy(syscall.SIGKILL, everySecond),
		"with a snapshot, on managed Redis":   restartsBy(syscall.SIGTERM, managed, snapshot),
		"kill -9 of a durable, managed Redis": restartsBy(syscall.SIGKILL, managed, durable),
		"the whole machine, Redis first":      wholeMachineRestarts(true),
		"the whole machine, Redis last":       wholeMachineRestarts(false),

		"Sentinel promotes a replica that had caught up": {rollCall: "harmless", happen: func(t *testing.T) *fleet {
			master, replica, url := startWithSentinel(t)
			f := startBusyFleet(t, url)
			f.replace(1, syscall.SIGTERM, func() {
				master.FinishWrites()
				replica.AwaitMaster(master)
				master.Kill()
			})
			return f
		}},
		"Cluster promotes a replica that had caught up": {rollCall: "harmless", happen: func(t *testing.T) *fleet {
			cluster := testserver.StartCluster(t)
			replica := cluster.StartReplica(cluster[0])
			f := startBusyFleet(t, cluster.URL())
			f.replace(1, syscall.SIGTERM, func() {
				for _, node := range cluster { // A master gives no vote to a node that it does not yet know as a replica.
					testserver.Eventually(t, "the news of the replica", func() bool { return strings.Contains(node.Client.ClusterNodes(t.Context()).Val(), "slave") })
				}
				testserver.Eventually(t, "the failover", func() bool { // A busy machine can miss its limit of 5 seconds.
					replica.Client.ClusterFailover(t.Context())
					time.Sleep(time.Second)
					return replica.Info("role") == "master"
				})
			})
			return f
		}},
	} {
		t.Run(name, c.run)
	}
}

func TestARestartOfRedisThatMayHaveLostMarkersIsFenced(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]restartCase{
		"it comes back empty": {cause: "emptied", happen: quietly(func(_ *fleet, r *testserver.Redis) { crash(r) })},
		"the same, with the sidecars": {cause: "emptied", happen: quietly(func(f *fleet, r *testserver.Redis) {
			f.restart(syscall.SIGKILL, func() { crash(r) })
		})},
		"from an older snapshot": {cause: "server_changed", rollCall: "write_lost", happen: underLoad(func(f *fleet, r *testserver.Redis) {
			r.Do("SAVE")
			f.awaitPasses()
			crash(r)
		})},
		"from an older snapshot, with the sidecars": {cause: "server_changed", happen: quietly(func(f *fleet, r *testserver.Redis) {
			r.Do("SAVE")
			f.spendSome()
			f.restart(syscall.SIGKILL, func() { crash(r) })
		})},
		"from an older copy of a durable Redis": {cause: "rollback", rollCall: "write_lost", happen: quietly(func(f *fleet, r *testserver.Redis) {
			backup := filepath.Join(f.t.TempDir(), "backup")
			f.unseen(func() { expect.Must(0, os.CopyFS(backup, os.DirFS(r.Dir))) })
			f.spendSome()
			r.Kill()
			expect.Must(0, os.RemoveAll(r.Dir))
			expect.Must(0, os.CopyFS(r.Dir, os.DirFS(backup)))
			r.Start()
		}, durable...)},
		"a sidecar dies with Redis, and takes with it what it knew": {
			cause: "server_changed", rollCall: "sidecar_silent", keepsMarkers: true,
			happen: underLoad(func(f *fleet, r *testserver.Redis) {
				r.FinishWrites()
				r.Do("SAVE")
				f.replace(1, syscall.SIGKILL, func() { crash(r) })
			}),
		},
		"all that a sidecar did is in the writes that are lost": {
			cause: "server_changed", rollCall: "sidecar_lost",
			happen: underLoad(func(f *fleet, r *testserver.Redis) {
				f.stopLoad()
				r.Do("SAVE")
				late, token := newSetup(f.t, "store="+r.URL()).launch(), newToken()
				expect.Equal(f.t, "first use", late.answer(token), "ok")
				f.spent = append(f.spent, token)
				late.kill()
				crash(r)
			}),
		},
		"Sentinel promotes a replica that lagged": {cause: "server_changed", happen: func(t *testing.T) *fleet {
			master, replica, url := startWithSentinel(t)
			f := startPair(t, url)
			replica.AwaitMaster(master)
			replica.Lag()
			f.spendSome()
			master.Kill()
			return f
		}},
		"Cluster promotes a replica that lagged": {cause: "server_changed", happen: onCluster(func(f *fleet, c testserver.Cluster) {
			replica := c.StartReplica(c[0])
			replica.Lag()
			f.spendSome()
			c[0].Kill()
			replica.Do("CLUSTER", "FAILOVER", "TAKEOVER")
		})},
	} {
		t.Run(name, c.run)
	}
}

func TestARestartOfASQLStoreRefusesNoOne(t *testing.T) {
	t.Parallel()
	postgres := func(happen func(*fleet, *testserver.Postgres)) restartCase {
		return restartCase{happen: func(t *testing.T) *fleet {
			server := testserver.StartPostgres(t)
			f := startPair(t, server.URL("postgres"))
			f.spendSome()
			happen(f, server)
			return f
		}}
	}
	sqlite := func(happen func(f *fleet, path string)) restartCase {
		return restartCase{happen: func(t *testing.T) *fleet {
			url := databases["sqlite"](t)
			f := startPair(t, url)
			f.spendSome()
			happen(f, strings.TrimPrefix(url, "sqlite:"))
			return f
		}}
	}
	for name, c := range map[string]restartCase{
		"a clean restart": postgres(func(_ *fleet, server *testserver.Postgres) { server.Stop(syscall.SIGINT); server.Start() }),
		"a crash":         postgres(func(_ *fleet, server *testserver.Postgres) { server.Crash(); server.Start() }),
		"everything crashes": postgres(func(f *fleet, server *testserver.Postgres) {
			f.restart(syscall.SIGKILL, func() { server.Crash(); server.Start() })
		}),
		"VACUUM FULL":         postgres(func(_ *fleet, server *testserver.Postgres) { expect.Must(0, server.Exec("postgres", "VACUUM FULL")) }),
		"a lossless failover": postgres(func(_ *fleet, server *testserver.Postgres) { server.Restore(server.Backup()) }),

		"SQLite: kill -9": sqlite(func(f *fleet, _ string) { f.restart(syscall.SIGKILL, func() {}) }),
		"SQLite: no log any more": sqlite(func(f *fleet, path string) {
			execSQLite(path, "PRAGMA wal_checkpoint(TRUNCATE)")
			f.awaitReady()
			f.restart(syscall.SIGKILL, func() { execSQLite(path, "PRAGMA journal_mode=DELETE") })
		}),
		"SQLite: VACUUM": sqlite(func(_ *fleet, path string) { execSQLite(path, "VACUUM") }),
	} {
		t.Run(name, c.run)
	}
}

func TestAStoreThatAReloadReplacedLeavesAtShutdownToo(t *testing.T) {
	t.Parallel()
	redis, unused := testserver.StartRedis(t), newToken()
	base := "secret: " + secret + "\nstore: " + redis.URL()
	s, rewrite := withFile(t, base)
	c := s.start()
	rewrite(base + "\nmax_uses: 2")
	expect.In(t, c.reload(), "msg=reloaded")
	c.Stop(syscall.SIGTERM)
	redis.Restart()
	expect.Equal(t, "an unused link", s.start().answer(unused), "ok")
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
	expect.Equal(t, "an unused link", c.answer(unused), "ok")
}
