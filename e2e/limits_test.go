package e2e

import (
	"bufio"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

// hog opens connections that each send a text and then keep quiet, until the test ends.
func hog(t *testing.T, address string, connections int, text string) {
	var group sync.WaitGroup
	data := []byte(text)
	for range connections {
		conn := expect.Must(net.Dial("tcp", address))
		t.Cleanup(func() { conn.Close() })
		_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
		group.Go(func() { _, _ = conn.Write(data) }) // It may be closed first.
	}
	group.Wait()
}

func TestMemoryIsBoundedWhateverClientsSend(t *testing.T) {
	skipUnlessMemoryCanBeMeasured(t)
	t.Parallel() // Its cases take turns, since each needs 3,000 file descriptors.
	const start = "POST /verify HTTP/1.1\r\nHost: a\r\n"
	tiny := func(n int) (headers string) {
		for i := range n {
			headers += strconv.FormatInt(int64(i), 36) + ":\n"
		}
		return headers
	}
	for name, c := range map[string]struct {
		connections int
		text        string
	}{
		"tiny headers":                {200, start + tiny(15000)},
		"one large header":            {1500, start + "A: " + strings.Repeat("a", 120<<10)},
		"a body that never ends":      {1500, start + "Content-Length: 65536\r\nA: " + strings.Repeat("a", 60<<10) + "\r\n\r\n" + strings.Repeat("a", 60<<10)},
		"headers behind a request":    {1500, start + "\r\n" + start + tiny(900)},
		"just within the allowance":   {1500, start + "A: " + strings.Repeat("a", 3800)},
		"a long URL that is answered": {1500, "GET /site/nginx?" + strings.Repeat("a", 3900) + " HTTP/1.1\r\nHost: a\r\n\r\n"},
		"answers that are never read": {1100, "GET /metrics HTTP/1.1\r\nHost: a\r\nAccept-Encoding: gzip\r\n\r\n"},
	} {
		t.Run(name, func(t *testing.T) {
			metrics := testserver.Address(t)
			s := newSetup(t, "metrics_listen="+metrics).start()
			hog(t, s.address, c.connections, c.text)
			hog(t, metrics, c.connections, c.text)
			for _, address := range []string{s.address, metrics} { // A new connection is served after all of those.
				expect.Equal(t, "an answer", ask(t, address, "GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n") > 0, true)
			}
			expect.Equal(t, "an honest request with large cookies", ask(t, s.address,
				"GET /verify?token="+newToken()+" HTTP/1.1\r\nHost: a\r\nCookie: "+strings.Repeat("a", 100<<10)+"\r\n\r\n"), 200)
			s.expectPeakUnder(128)
		})
	}
}

func skipUnlessMemoryCanBeMeasured(t *testing.T) {
	if _, err := os.Stat("/proc/self/status"); err != nil || underRaceDetector() {
		t.Skip("it needs /proc, and a program without the race detector's memory")
	}
}

func (c *sidecar) expectPeakUnder(limit int) {
	c.t.Helper()
	status := expect.Must(os.ReadFile(fmt.Sprintf("/proc/%d/status", c.PID())))
	megabytes := expect.Must(strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))) * 1024 / 1e6
	if c.t.Logf("peak: %d MB", megabytes); megabytes >= limit {
		c.t.Fail()
	}
}

var floodPlaces = flag.Int("places", 1024, "the max_connections of the proxy that is flooded")

// The application here begins its answer and then waits for the whole body, so the proxy holds all that it will.
func TestTheProxysMemoryIsBoundedWhateverClientsSend(t *testing.T) {
	skipUnlessMemoryCanBeMeasured(t) // It runs alone, since the other flood would compete for the system's socket buffers.
	const start = "POST /wait HTTP/1.1\r\nHost: a\r\nContent-Length: 99999999\r\n"
	watched := strings.Replace(start, "POST /wait", "GET /link?token="+newToken(), 1) // It only looks, so each passes.
	for name, text := range map[string]string{
		"uploads that stall":  start + "A: " + strings.Repeat("a", 3500) + "\r\n\r\n" + strings.Repeat("a", 100<<10),
		"large headers":       start + "A: " + strings.Repeat("a", 120<<10) + "\r\n\r\n",
		"a field that stalls": watched + "\r\ntoken=" + strings.Repeat("a", 4<<10),
		"JSON that stalls":    watched + "\r\n" + strings.Repeat(`{"":`, 510) + `{"token":"` + strings.Repeat("a", 4<<10),
		"parts that stall":    watched + "Content-Type: multipart/form-data; boundary=b\r\n\r\n--b\r\nA: b\r\n\r\n" + strings.Repeat("a", 100<<10),
		"odd paths":           "GET /" + strings.Repeat("a/%41;\\/./", 100) + " HTTP/1.1\r\nHost: a\r\n\r\n",
	} {
		t.Run(name, func(t *testing.T) {
			app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				_, _ = http.NewResponseController(w).EnableFullDuplex(), http.NewResponseController(w).Flush()
				_, _ = io.Copy(io.Discard, r.Body)
			}))
			t.Cleanup(app.Close)
			s := newSite(t, "..")
			s.startFront(proxyAlone, app.Listener.Addr().String(), "paths=/link", "spend_on=submit", fmt.Sprint("max_connections=", *floodPlaces))
			hog(t, s.address, *floodPlaces*3/2, text)
			expect.Equal(t, "an honest request with large cookies", ask(t, s.address,
				"GET /link?token="+newToken()+" HTTP/1.1\r\nHost: a\r\nCookie: "+strings.Repeat("a", 100<<10)+"\r\n\r\n"), 200)
			s.sidecar.expectPeakUnder((160<<20 + (*floodPlaces-1024)*176<<10) / 1e6) // what max_connections: auto allows for
		})
	}
}

// ask sends a request on a new connection, and returns its status. Its limit is below the idle timeout.
func ask(t *testing.T, address, request string) int {
	conn := expect.Must(net.Dial("tcp", address))
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(90 * time.Second))
	_, _ = io.WriteString(conn, request)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		t.Log(err)
		return 0
	}
	response.Body.Close()
	return response.StatusCode
}

func TestSlowClientsDoNotKeepOthersOut(t *testing.T) {
	t.Parallel()
	for name, text := range map[string]string{
		"silent": "", "idle": "GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n", "with no body": "POST /verify HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newSetup(t, "max_connections=4").start()
			hog(t, c.address, 100, text) // If each four waited for their timeout, that would take minutes.
			expect.Equal(t, "status", ask(t, c.address, "GET /verify?token="+newToken()+" HTTP/1.1\r\nHost: a\r\n\r\n"), 200)
		})
	}
}

func TestAConnectionPastTheLimitWaitsAndNoAnswerIsDropped(t *testing.T) {
	t.Parallel()
	c, proxy := behindProxy(t, "max_connections=1", "store_timeout=30s")
	held, release := make(chan bool, 1), make(chan bool)
	proxy.OnRequest(func(request []byte) testserver.Fate {
		if isClaim(request) {
			held <- true
			<-release
		}
		return testserver.Deliver
	})
	var group sync.WaitGroup
	group.Go(func() { expect.Equal(t, "the request that was being decided", c.spend(newToken()), "ok") })
	<-held
	second := make(chan int, 1)
	go func() { second <- ask(t, c.address, "GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n") }()
	time.Sleep(3 * time.Second) // longer than the listener's patience
	expect.Equal(t, "answers past the limit", len(second), 0)
	close(release)
	group.Wait()
	expect.Equal(t, "once there is room", <-second, 200)
}

func TestAStallLeavesTheTokenUnspent(t *testing.T) {
	t.Parallel()
	t.Run("redis", func(t *testing.T) {
		redis := testserver.StartRedis(t)
		c := newSetup(t, "store="+redis.URL(), "store_timeout=500ms").start()
		for range 5 {
			token := newToken()
			testserver.Eventually(t, "service", func() bool { return c.spend(newToken()) == "ok" })
			redis.Signal(syscall.SIGSTOP)
			expect.Equal(t, "in the stall", c.viaNginx(token, newRequestID()), "store_unavailable")
			redis.Signal(syscall.SIGCONT)
			expect.Equal(t, "the next try", c.answer(token)+" "+c.answer(token), "ok replayed")
		}
	})
	t.Run("postgres", func(t *testing.T) {
		proxy := testserver.StartProxy(t, testserver.StartPostgres(t).Address)
		c := newSetup(t, "store=postgres://app@"+proxy.Address+"/postgres?sslmode=disable&default_query_exec_mode=cache_describe", "store_timeout=2s").start()
		expect.Equal(t, "a first token", c.answer(newToken()), "ok")
		token := newToken()
		proxy.OnRequest(func(request []byte) testserver.Fate {
			if strings.Contains(string(request), "INSERT INTO oncegate_heartbeats (writer, count) VALUES") { // It goes with the COMMIT.
				return testserver.LoseReply
			}
			return testserver.Deliver
		})
		expect.Equal(t, "when the commit is not answered", c.spend(token), "store_unavailable")
		proxy.OnRequest(func([]byte) testserver.Fate { return testserver.Deliver })
		expect.Equal(t, "the next try", c.answer(token)+" "+c.answer(token), "ok replayed")
		expect.Equal(t, "losses", c.metric("store_losses_total"), 0)
	})
}
