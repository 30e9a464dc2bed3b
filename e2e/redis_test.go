package e2e

import (
	"crypto/x509"
	"encoding/pem"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

// tlsFiles writes the loopback certificate that net/http has for tests, which is its own authority.
func tlsFiles(t *testing.T) (certificate, key string) {
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	write := func(kind string, data []byte) string {
		return writeFile(t, filepath.Join(t.TempDir(), "pem"), string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: data})))
	}
	return write("CERTIFICATE", server.Certificate().Raw),
		write("PRIVATE KEY", expect.Must(x509.MarshalPKCS8PrivateKey(server.TLS.Certificates[0].PrivateKey)))
}

// addDocumentedUser runs the ACL command of the manual.
func addDocumentedUser(redis *testserver.Redis, more ...any) {
	line := regexp.MustCompile(`(?m)^ACL SETUSER .*$`).Find(expect.Must(os.ReadFile("../docs/reference/stores.md")))
	var command []any
	for word := range strings.FieldsSeq(strings.Replace(string(line), "PASSWORD", "p@ss/"+secret, 1)) {
		command = append(command, word)
	}
	redis.Do(append(command, more...)...)
}

const documentedLogin = "oncegate:p%40ss%2F" + secret + "@"

func TestRedisAsItIsReallyRun(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T, *testserver.Redis) (settings []string){
		"an ACL user": func(_ *testing.T, r *testserver.Redis) []string {
			r.Start()
			addDocumentedUser(r)
			return []string{"store=redis://" + documentedLogin + r.Address + "/3"}
		},
		"a Unix socket": func(t *testing.T, r *testserver.Redis) []string {
			socket := testserver.SocketPath(t)
			r.Start("--unixsocket", socket)
			t.Cleanup(func() { expect.In(t, r.Info("db2"), "keys=") })
			return []string{"store=unix://" + socket + "?db=2"}
		},
		"TLS": func(t *testing.T, r *testserver.Redis) []string {
			certificate, key := tlsFiles(t)
			address := testserver.Address(t)
			_, port, _ := strings.Cut(address, ":")
			r.Start("--tls-port", port, "--tls-cert-file", certificate, "--tls-key-file", key, "--tls-auth-clients", "no")
			expect.In(t, newSetup(t, "store=rediss://"+address).run(1, "check"), "certificate")
			return []string{"store=rediss://" + address, "store_ca_file=" + certificate}
		},
		"Sentinel, with logins": func(t *testing.T, r *testserver.Redis) []string {
			r.Start()
			addDocumentedUser(r)
			sentinel := testserver.StartSentinel(t, r, "requirepass "+secret)
			return []string{"store=redis+sentinel://" + documentedLogin + testserver.Address(t) + "," + sentinel.Address + "/main/1?sentinel_password=" + secret}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			redis := testserver.NewRedis(t)
			c := newSetup(t, start(t, redis)...).start()
			token := newToken()
			expect.Equal(t, "results", race(token, 2, c), "map[ok:1 replayed:1]")
			expect.Equal(t, "blind spots", strings.Contains(c.run(0, "check"), "denied"), false)
			redis.Do("FLUSHALL")
			expect.Equal(t, "after a flush", c.spend(token), "state_lost")
			expect.Equal(t, "again", c.spend(token), "state_lost")
			expect.Equal(t, "a password in the metrics", strings.Contains(c.get("/metrics").body, secret), false)
		})
	}
}

func TestTheDocumentedUserServesACluster(t *testing.T) {
	t.Parallel()
	cluster := testserver.StartCluster(t)
	for _, node := range cluster {
		addDocumentedUser(node)
	}
	p := startPair(t, strings.Replace(cluster.URL(), "//", "//"+documentedLogin, 1))
	p.spendSome()
	expect.Equal(t, "tokens that the fence refused", p.replayAll(), 0)
	expect.Equal(t, "losses", p.losses(""), 0)
	expect.Equal(t, "further uses", race(newToken(), 4, p.at(0).with("max_uses=3").start()), "map[ok:3 replayed:1]")
	p.at(0).run(0, "check")
}

func TestWithINFOAndCONFIGDeniedItSeesWhatItCan(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	addDocumentedUser(redis, "-info", "-config")
	p := startPair(t, "redis://"+documentedLogin+redis.Address)
	testserver.Eventually(t, "the warning", func() bool { return strings.Contains(p.at(0).Output(), "cannot see eviction") })
	redis.Do("SAVE")
	p.spendSome()
	redis.Kill()
	redis.Start()
	addDocumentedUser(redis, "-info", "-config")
	p.expectLoss("rollback")
	p.spendSome()
	redis.Do("FLUSHALL")
	p.expectLoss("emptied")
}

func TestNoLostReplyIsEverAReplay(t *testing.T) {
	t.Parallel()
	c, proxy := behindProxy(t)
	var requests atomic.Int32
	for _, every := range []int32{1, 2, 3, 5} {
		proxy.OnRequest(func(request []byte) testserver.Fate {
			if requests.Add(1)%every == 0 && strings.Contains(string(request), "used_token:") {
				return testserver.LoseReply
			}
			return testserver.Deliver
		})
		for range 10 {
			if result := c.spend(newToken()); result != "ok" && result != "store_unavailable" {
				t.Errorf("with one reply in %d lost: %s", every, result)
			}
		}
	}
	expect.Equal(t, "losses", c.metric("store_losses_total"), 0)
}
