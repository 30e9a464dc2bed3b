package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

// startSinglePageApplication uses the manual's own file.
func startSinglePageApplication(t *testing.T) (s *site, application string) {
	application = startGunicorn(t, "testdata", "spa_app", "--threads", "10")
	manual := string(expect.Must(os.ReadFile("../docs/guides/single-page-app.md")))
	s = newSite(t, "..")
	config := writeFile(t, filepath.Join(s.dir, "config.yaml"), regexp.MustCompile("(?s)```yaml\n(.*?)```").FindStringSubmatch(manual)[1])
	s.startFront(proxyAlone, application, "config="+config, "allow_origins=http://"+application)
	return s, application
}

func (s *site) invitation(user int) string {
	return s.sidecar.run(0, "sign", "--policy", "invite", fmt.Sprintf(`{"user_id": %d}`, user))
}

func TestTenRacersRedeemATokenInJSONOnce(t *testing.T) {
	t.Parallel()
	s, application := startSinglePageApplication(t)
	race := func(address, token string) (welcomes int) {
		var racers sync.WaitGroup
		answers := make([]reply, 10)
		for i := range answers {
			racers.Go(func() {
				answers[i] = send("POST", "http://"+address+"/api/accept/", `{"token": "`+token+`"}`, "Content-Type: application/json")
			})
		}
		racers.Wait()
		return strings.Count(fmt.Sprint(answers), "welcome")
	}
	token := s.invitation(1)
	for range 3 {
		expect.In(t, s.get("/invitation/?token="+token).body, "<button>")
	}
	expect.In(t, s.sidecar.run(0, "inspect", "https://example.com/invitation/?token="+token), "state:    unspent")
	expect.Equal(t, "racers who were welcomed", race(s.address, token), 1)
	expect.Equal(t, "replays", s.sidecar.metric(`verifications_total.*"replayed"`), 9)

	unguarded := race(application, s.invitation(2))
	t.Logf("without oncegate, %d of 10 are welcomed", unguarded)
	expect.Equal(t, "the application has a race", unguarded > 1, true)
}

func TestAScriptOfAnotherOriginLearnsWhatHappened(t *testing.T) {
	t.Parallel()
	s, application := startSinglePageApplication(t)
	browser := openBrowser(t)
	link := "http://" + application + "/invitation/?api=http://" + s.address + "&token=" + s.invitation(1)
	for _, want := range []string{"200 welcome", "403 replayed"} {
		textAfter(t, browser, chromedp.Navigate(link))
		expect.In(t, textAfter(t, browser, chromedp.Click(chromedp.CSS("button")), chromedp.WaitReady(chromedp.CSS("h1"))), want)
	}
}

func startSink(t *testing.T, settings ...string) *site {
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		size, _ := io.Copy(io.Discard, r.Body)
		fmt.Fprint(w, size)
	}))
	t.Cleanup(app.Close)
	s := newSite(t, "..")
	s.startFront(proxyAlone, app.Listener.Addr().String(), settings...)
	return s
}

// It runs alone, since another flood would compete for the system's socket buffers.
func TestMemoryIsBoundedHoweverManyBodiesArrive(t *testing.T) {
	skipUnlessMemoryCanBeMeasured(t)
	s := startSink(t, "paths=/accept", "token_from=body:token")
	padding := strings.Repeat("x", 1000<<10)
	post := func() reply {
		return s.send("POST", "/accept", `{"a": "`+padding+`", "token": "`+newToken()+`"}`, "Content-Type: application/json")
	}

	var honest sync.WaitGroup
	for range 150 {
		honest.Go(func() { expect.Equal(t, "one of many honest bodies", post().status, 200) })
	}
	honest.Wait()

	// The newest body gets room first, so the proxy must have begun to read these before the honest one is sent.
	for range 800 {
		conn := testserver.Client(s.address).Begin("POST /accept", "Content-Length: 1048576", "Expect: 100-continue")
		defer conn.Close()
		expect.Must(io.WriteString(conn, padding[:20<<10]))
		expect.Must(io.ReadFull(conn, make([]byte, len("HTTP/1.1 100"))))
	}
	expect.Equal(t, "a large body behind those that have stalled", post().status, 200)
	expect.Equal(t, "a small one", s.send("POST", "/accept", "token="+newToken()).status, 200)
	s.sidecar.expectPeakUnder(128 + 16) // with the policy's budget
}

func TestAGigabyteInAFormStreams(t *testing.T) {
	skipUnlessMemoryCanBeMeasured(t)
	t.Parallel()
	s := startSink(t)
	const start, end = "--boundary\r\nContent-Disposition: form-data; name=file; filename=a\r\n\r\n", "\r\n--boundary--\r\n"
	body := io.MultiReader(strings.NewReader(start), io.LimitReader(zeros{}, 1<<30), strings.NewReader(end))
	answer, err := http.Post("http://"+s.address+"/?token="+newToken(), "multipart/form-data; boundary=boundary", body)
	expect.Must(0, err)
	defer answer.Body.Close()
	expect.Equal(t, "bytes that arrived", string(expect.Must(io.ReadAll(answer.Body))), fmt.Sprint(len(start)+1<<30+len(end)))
	s.sidecar.expectPeakUnder(64)
}

func TestABodyThatFindsNoRoomStreams(t *testing.T) {
	t.Parallel()
	s := startSink(t, "max_body=16MiB")
	for range 4 { // These fill the budget, and are just too fast to be dropped.
		conn := testserver.Client(s.address).Begin("POST /?token="+newToken(), "Content-Length: 16777216")
		defer conn.Close()
		expect.Must(conn.Write(make([]byte, 12<<20))) // It is more than the sockets hold, so the proxy has begun to read.
		go func() {
			for err := error(nil); err == nil; time.Sleep(100 * time.Millisecond) {
				_, err = conn.Write(make([]byte, 5<<10))
			}
		}()
	}
	upload := strings.Repeat("x", 100<<10)
	expect.Equal(t, "bytes that arrived", s.send("POST", "/?token="+newToken(), upload).body, fmt.Sprint(len(upload)))
}
