package e2e

import (
	"bytes"
	"database/sql"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	_ "modernc.org/sqlite"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

// race sends one token many times at once, over the sidecars, and counts the results.
func race(token string, requests int, sidecars ...*sidecar) string {
	counts := map[string]int{}
	var group sync.WaitGroup
	var mu sync.Mutex
	for i := range requests {
		group.Go(func() {
			result := sidecars[i%len(sidecars)].spend(token)
			mu.Lock()
			defer mu.Unlock()
			counts[result]++
		})
	}
	group.Wait()
	return fmt.Sprint(counts)
}

func TestEachTokenOfARacePassesOnce(t *testing.T) {
	t.Parallel()
	for name, store := range map[string]func(*testing.T) string{
		"redis":  func(t *testing.T) string { return testserver.StartRedis(t).URL() },
		"sqlite": func(t *testing.T) string { return "sqlite:" + filepath.Join(t.TempDir(), "shared.db") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			url := store(t)
			a, b := newSetup(t, "store="+url).launch(), newSetup(t, "store="+url).launch()
			for range 300 {
				expect.Equal(t, "results", race(newToken(), 8, a, b), "map[ok:1 replayed:7]")
			}
			expect.Equal(t, "results", race(newToken(), 64, a, b), "map[ok:1 replayed:63]")
		})
	}
}

func TestAPassOnSQLiteSurvivesKill9(t *testing.T) {
	t.Parallel()
	s := newSetup(t)
	c := s.start()
	passed := make(chan string, 10000)
	var group sync.WaitGroup
	for range 8 {
		group.Go(func() {
			for token := newToken(); len(passed) < 5000 && c.spend(token) == "ok"; token = newToken() {
				passed <- token
			}
		})
	}
	testserver.Eventually(t, "passes", func() bool { return len(passed) > 100 })
	c.kill()
	group.Wait()
	close(passed)
	c = s.start()
	for token := range passed {
		expect.Equal(t, "after the kill", c.spend(token), "replayed")
	}
}

func TestExpiredRowsAreCleanedUp(t *testing.T) {
	t.Parallel()
	s := newSetup(t, "max_age=4s", "clock_skew=0", "history=1s")
	expect.Equal(t, "first use", s.start().spend(newToken()), "ok")
	db := expect.Must(sql.Open("sqlite", filepath.Join(s.dir, "oncegate-data", "oncegate.db")))
	defer db.Close()
	for _, want := range []int{1, 0} {
		testserver.Eventually(t, fmt.Sprint(want, " rows"), func() bool {
			var rows int
			return db.QueryRow(`SELECT COUNT(*) FROM oncegate_uses`).Scan(&rows) == nil && rows == want
		})
	}
}

func TestItStartsWhileRedisIsDown(t *testing.T) {
	t.Parallel()
	redis := testserver.NewRedis(t, "--requirepass", secret)
	c := newSetup(t, "store=redis://:"+secret+"@"+redis.Address, "log_level=debug", "log_format=json").launch()
	token := newToken()
	expect.Equal(t, "/healthz", c.get("/healthz").status, 200)
	expect.Equal(t, "/readyz", c.get("/readyz").status, 503)
	expect.Equal(t, "while it is down", c.spend(token), "store_unavailable")
	redis.Start()
	c.awaitReady()
	expect.Equal(t, "once it is up", c.spend(token), "ok")
	c.Stop(syscall.SIGTERM)
	expect.In(t, c.Output(), `"msg":"the store is unavailable`, "the store answers again")
	expect.Equal(t, "the token in the log", strings.Contains(c.Output(), token[len(token)-20:]), false)
}

func isClaim(request []byte) bool { return bytes.Contains(request, []byte("\r\nnx\r\n")) }

func behindProxy(t *testing.T, settings ...string) (*sidecar, *testserver.Proxy) {
	proxy := testserver.StartProxy(t, testserver.StartRedis(t).Address)
	return newSetup(t, "store=redis://"+proxy.Address).with(settings...).start(), proxy
}

func TestALostReplyIsNoReplay(t *testing.T) {
	t.Parallel()
	c, proxy := behindProxy(t)
	var claims atomic.Int32
	proxy.OnRequest(func(request []byte) testserver.Fate {
		if isClaim(request) && claims.Add(1) == 1 {
			return testserver.LoseReply
		}
		return testserver.Deliver
	})
	token := newToken()
	expect.Equal(t, "first use", c.spend(token), "ok")
	expect.Equal(t, "times that it was sent", claims.Load(), 2)
	expect.Equal(t, "second use", c.spend(token), "replayed")
}

func TestARedisThatHangsIsA503(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	c := newSetup(t, "store="+redis.URL(), "store_timeout=500ms").start()
	redis.Signal(syscall.SIGSTOP)
	expect.Equal(t, "results", race(newToken(), 64, c), "map[store_unavailable:64]")
	redis.Signal(syscall.SIGCONT)
	testserver.Eventually(t, "service to resume", func() bool { return c.spend(newToken()) == "ok" })
}

func TestSIGTERMFinishesTheRequestsInFlight(t *testing.T) {
	t.Parallel()
	c, proxy := behindProxy(t)
	proxy.OnRequest(func(request []byte) testserver.Fate {
		if isClaim(request) {
			c.Signal(syscall.SIGTERM)
			for i := 0; i < 1000 && testserver.Listens(c.address); i++ {
				time.Sleep(10 * time.Millisecond)
			}
		}
		return testserver.Deliver
	})
	expect.Equal(t, "the request in flight", c.spend(newToken()), "ok")
	expect.Equal(t, "status", c.Wait(), 0)
}

func TestASilentClientIsCutOff(t *testing.T) {
	t.Parallel()
	conn := expect.Must(net.Dial("tcp", newSetup(t).start().address))
	defer conn.Close()
	fmt.Fprint(conn, "GET /verify HTTP/1.1\r\n")
	_ = conn.SetReadDeadline(time.Now().Add(40 * time.Second))
	if _, err := io.ReadAll(conn); err != nil {
		t.Errorf("the connection stayed open: %v", err)
	}
}
