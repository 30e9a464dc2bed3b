package testserver

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// Info is one field of INFO, or "".
func (r *Redis) Info(field string) string {
	_, rest, _ := strings.Cut(r.Client.Info(context.Background()).Val(), "\n"+field+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

// AwaitMaster waits until a replica has all that its master has now.
func (r *Redis) AwaitMaster(master *Redis) {
	r.t.Helper()
	Eventually(r.t, "the replica to catch up", func() bool {
		return r.Info("master_link_status") == "up" && master.Info("master_repl_offset") == r.Info("slave_repl_offset")
	})
}

// StartReplica returns a replica that has caught up.
func (r *Redis) StartReplica() *Redis {
	r.t.Helper()
	replica := StartRedis(r.t, "--replicaof", "127.0.0.1", r.Port())
	replica.AwaitMaster(r)
	return replica
}

// Lag stops a replica from getting any more of its master's writes.
func (r *Redis) Lag() {
	r.Do("CONFIG", "SET", "masterauth", "wrong")
	r.Do("CLIENT", "KILL", "TYPE", "master")
}

// Evict makes the server drop every key that the policy allows.
func (r *Redis) Evict(policy string) {
	r.t.Helper()
	r.Do("CONFIG", "SET", "maxmemory-policy", policy)
	r.Do("CONFIG", "SET", "maxmemory", "1")
	Eventually(r.t, "eviction", func() bool {
		return r.Info("db0") == "" || strings.Contains(r.Info("db0"), "expires=0")
	})
	r.Do("CONFIG", "SET", "maxmemory", "0")
}

// StartSentinel watches master under the name "main", with more lines of configuration.
func StartSentinel(t testing.TB, master *Redis, lines ...string) *Redis {
	t.Helper()
	r := NewRedis(t)
	path := filepath.Join(r.Dir, "sentinel.conf")
	text := fmt.Sprintf("bind 127.0.0.1\nport %s\ndir %q\nsentinel monitor main 127.0.0.1 %s 1\n"+
		"sentinel down-after-milliseconds main 2000\n%s\n", r.Port(), r.Dir, master.Port(), strings.Join(lines, "\n"))
	err := os.WriteFile(path, []byte(text), 0o600)
	if err != nil {
		t.Fatal(err)
	}
	r.run([]string{path, "--sentinel"})
	return r
}

// Cluster is three masters, with the slots from 0, 5461 and 10922.
type Cluster []*Redis

// StartCluster returns a Cluster that is up.
func StartCluster(t testing.TB) Cluster {
	t.Helper()
	var c Cluster
	starts := []int{0, 5461, 10922, 16384}
	for i := range 3 {
		node := StartRedis(t, "--cluster-enabled", "yes")
		err := node.Client.ClusterAddSlotsRange(t.Context(), starts[i], starts[i+1]-1).Err()
		if err != nil {
			t.Fatal(err)
		}
		node.Do("CLUSTER", "SET-CONFIG-EPOCH", i+1)
		c = c.join(node)
	}
	c.await()
	return c
}

func (c Cluster) join(node *Redis) Cluster {
	for _, other := range c {
		other.Do("CLUSTER", "MEET", "127.0.0.1", node.Port())
	}
	return append(c[:len(c):len(c)], node)
}

// await waits until every node knows every other, and so the latest epoch.
func (c Cluster) await() {
	for _, node := range c {
		Eventually(node.t, "the Cluster to form", func() bool {
			nodes := node.Client.ClusterNodes(node.t.Context()).Val()
			return strings.Count(nodes, " connected") == len(c) && !strings.Contains(nodes, "handshake") &&
				strings.Contains(node.Client.ClusterInfo(node.t.Context()).Val(), "cluster_state:ok")
		})
	}
}

// URL is the Cluster as a store.
func (c Cluster) URL() string { return "redis+cluster://" + c[1].Address + "," + c[2].Address }

// StartReplica gives a master a replica that has caught up.
func (c Cluster) StartReplica(master *Redis) *Redis {
	replica := StartRedis(master.t, "--cluster-enabled", "yes")
	c.join(replica).await()
	replica.Do("CLUSTER", "REPLICATE", master.Do("CLUSTER", "MYID"))
	replica.AwaitMaster(master)
	return replica
}

// MoveSlot moves a slot as redis-cli does, and calls midway once the keys have gone over.
func (c Cluster) MoveSlot(slot int, from, to *Redis, midway func()) {
	to.Do("CLUSTER", "SETSLOT", slot, "IMPORTING", from.Do("CLUSTER", "MYID"))
	from.Do("CLUSTER", "SETSLOT", slot, "MIGRATING", to.Do("CLUSTER", "MYID"))
	for {
		keys := from.Client.ClusterGetKeysInSlot(from.t.Context(), slot, 100).Val()
		if len(keys) == 0 {
			break
		}
		for _, key := range keys {
			from.Do("MIGRATE", "127.0.0.1", to.Port(), key, 0, 10000)
		}
	}
	midway()
	for _, node := range append([]*Redis{to, from}, c...) {
		node.Do("CLUSTER", "SETSLOT", slot, "NODE", to.Do("CLUSTER", "MYID"))
	}
}
