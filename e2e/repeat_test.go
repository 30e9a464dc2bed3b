package e2e

// These tests do in a real browser what impatient people do, on the site in examples/django.

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	cdppage "github.com/chromedp/cdproto/page"
	"github.com/chromedp/cdproto/target"
	"github.com/chromedp/chromedp"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

// twoSidecars is the example site behind two proxies, which take turns at the requests that have a token.
// So a repeat never reaches the sidecar that has its first use.
type twoSidecars struct {
	*site
	sidecars [2]*sidecar
	requests atomic.Int32 // that have a token

	slowly     *httptest.Server       // stands before the application
	beforeAUse atomic.Pointer[func()] // runs there, before a request that used its token goes on
}

// handOn hands each request on as it is, to the address that route gives.
func handOn(route func(*http.Request) string) http.Handler {
	return &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			r.Out.URL.Scheme, r.Out.URL.Host, r.Out.Header = "http", route(r.In), r.In.Header
		},
		ErrorLog: log.New(io.Discard, "", 0),
	}
}

func serveAt(address string, handler http.Handler) *httptest.Server {
	server := &httptest.Server{Listener: expect.Must(net.Listen("tcp", address)), Config: &http.Server{Handler: handler, ReadHeaderTimeout: time.Minute}}
	server.Start()
	return server
}

func startTwoSidecars(t *testing.T, front string) *twoSidecars {
	s, application := &twoSidecars{site: newSite(t, "..")}, testserver.Address(t)
	s.startDjango(application)
	// The address stays this test's while the server is down.
	s.slowly = serveAt(testserver.Address(t), handOn(func(r *http.Request) string {
		if before := s.beforeAUse.Load(); before != nil && r.Header.Get("X-Token-Result") == "ok" {
			(*before)()
		}
		return application
	}))
	t.Cleanup(s.slowly.Close)

	proxies := [2]string{testserver.Address(t), testserver.Address(t)}
	for i, address := range proxies {
		s.sidecars[i] = newSetup(t, "store="+s.redis.URL(), "config="+filepath.Join(exampleFolder, "oncegate.yaml"),
			"upstream="+s.slowly.URL, "proxy_listen="+address, "max_wait=1m").start()
	}
	balancer := httptest.NewServer(handOn(func(r *http.Request) string {
		if !r.URL.Query().Has("token") && !strings.HasPrefix(r.URL.Path, "/accounts/") {
			return proxies[0]
		}
		return proxies[s.requests.Add(1)%2]
	}))
	t.Cleanup(balancer.Close)
	s.sidecar, s.upstream = s.sidecars[0], balancer.Listener.Addr().String()
	if front == proxyAlone {
		s.address = s.upstream
	} else {
		testserver.Start(t, s.nginx("nginx-proxy.conf"))
	}
	s.awaitFront()
	return s
}

// holdNextUse keeps the next use from the application, until one more request with a token has come.
func (s *twoSidecars) holdNextUse() (isHeld <-chan struct{}) {
	held := make(chan struct{})
	s.beforeAUse.Store(new(func() {
		s.beforeAUse.Store(nil)
		soFar := s.requests.Load()
		close(held)
		for s.requests.Load() == soFar && s.t.Context().Err() == nil {
			time.Sleep(10 * time.Millisecond)
		}
		time.Sleep(100 * time.Millisecond) // That request gets time to begin its wait.
	}))
	return held
}

// person is one browser's window on the site.
type person struct {
	*twoSidecars
	t      *testing.T
	window context.Context
}

func (p person) after(steps ...chromedp.Action[chromedp.Void]) string {
	p.t.Helper()
	return textAfter(p.t, p.window, steps...)
}

func (p person) open(id string) (link string) {
	link = "http://" + p.address + p.link(id)
	p.after(chromedp.Navigate(link))
	return link
}

func (p person) script(text string) string {
	p.t.Helper()
	return expect.Must(chromedp.Run(p.window, chromedp.Evaluate[string](text+`; String(window.result)`)))
}

// click lets the page click for itself, because the browser holds back a test's input while it navigates.
func (p person) click(afterMillis ...int) {
	p.script(fmt.Sprintf(`document.body.className = "left";
		for (const wait of %s) setTimeout(() => document.querySelector("button").click(), wait)`, expect.Must(json.Marshal(afterMillis))))
}

func (p person) nextPage() string {
	p.t.Helper()
	return p.after(chromedp.WaitReady(chromedp.CSS("body:not(.left) h1")))
}

func (p person) submitPassword(password string, afterMillis ...int) string {
	p.t.Helper()
	p.script(`for (const field of document.querySelectorAll("[type=password]")) field.value = "` + password + `"`)
	p.click(afterMillis...)
	return p.nextPage()
}

func (p person) count(event string) int { return strings.Count(p.get("/").body, event) }

func (p person) repeats() float64 {
	const series = `verifications_total.*"repeated"`
	return p.sidecars[0].metric(series) + p.sidecars[1].metric(series)
}

const (
	passwordChanged = "The password was changed"
	someoneSignedIn = "Someone signed in"
)

var impatientPeople = []struct {
	name string
	do   func(*testing.T, person)
}{
	{"a double click", func(t *testing.T, p person) {
		for _, gap := range []int{30, 90, 150} {
			before := p.count(passwordChanged)
			p.open("reset")
			expect.In(t, p.submitPassword("long enough", 0, gap), passwordChanged)
			expect.Equal(t, "changes", p.count(passwordChanged), before+1)
		}
	}},
	{"a second click on a slow site", func(t *testing.T, p person) {
		changes, repeats := p.count(passwordChanged), p.repeats()
		p.open("reset")
		p.holdNextUse()
		// If the machine is so busy that two clicks make one request, a later click makes the second.
		expect.In(t, p.submitPassword("long enough", 0, 150, 5000, 20000), passwordChanged)
		expect.Equal(t, "changes", p.count(passwordChanged), changes+1)
		expect.Equal(t, "the answer was repeated", p.repeats() > repeats, true)
	}},
	{"a double click with a rejected password", func(t *testing.T, p person) {
		p.open("reset")
		p.beforeAUse.Store(new(func() { time.Sleep(500 * time.Millisecond) }))
		defer p.beforeAUse.Store(nil)
		for _, gap := range []int{30, 150} {
			expect.In(t, p.submitPassword("short", 0, gap), "too short")
		}
		expect.In(t, p.submitPassword("long enough", 0), passwordChanged)
	}},
	{"double clicks on Django's own reset", func(t *testing.T, p person) {
		const wasSet = "The built-in reset set a password"
		before, link := p.count(wasSet), p.open("own-reset")
		p.click(0, 30)
		expect.In(t, p.nextPage(), "New password")
		expect.In(t, textAfter(t, openBrowser(t), chromedp.Navigate(link)), "already been used")
		expect.In(t, p.submitPassword("short", 0, 30), "too short")

		repeats := p.repeats()
		p.holdNextUse()
		expect.In(t, p.submitPassword("long enough", 0, 150, 5000, 20000), wasSet)
		expect.Equal(t, "changes", p.count(wasSet), before+1)
		expect.Equal(t, "the answer was repeated", p.repeats() > repeats, true)
	}},
	{"Reload while Continue is loading", func(t *testing.T, p person) {
		before := p.count(someoneSignedIn)
		p.open("signin")
		isHeld := p.holdNextUse()
		p.click(0)
		<-isHeld
		expect.Must(chromedp.Call(p.window, cdppage.Reload, cdppage.ReloadParams{}))
		expect.In(t, p.nextPage(), "signed in as demo")
		expect.Equal(t, "sign-ins", p.count(someoneSignedIn), before+1)
	}},
	{"Stop while Continue is loading", func(t *testing.T, p person) {
		before := p.count(someoneSignedIn)
		p.open("signin")
		p.script(`const button = document.querySelector("button"); window.result = [];
			new MutationObserver(() => result.push(button.innerText + " " + button.ariaBusy)).observe(button, {childList: true})`)
		isHeld := p.holdNextUse()
		p.click(0)
		<-isHeld
		expect.Must(chromedp.Call(p.window, cdppage.StopLoading, struct{}{}))
		// The script's own timer would bring the button back after 30 seconds.
		p.script(`for (let timer = 0; timer < 100; timer++) clearTimeout(timer)`)
		testserver.Eventually(t, "the button to come back", func() bool { return p.script("") == "Working… true,Continue null" })
		p.click(0)
		expect.In(t, p.nextPage(), "signed in as demo")
		expect.Equal(t, "sign-ins", p.count(someoneSignedIn), before+1)
	}},
	{"Back, and a second tab", func(t *testing.T, p person) {
		before, link := p.count(someoneSignedIn), p.open("signin")
		opened := chromedp.WaitNewTarget(p.window, func(tab *target.Info) bool { return tab.URL == link })
		p.script(`document.body.onclick = () => window.open(location.href)`)
		p.after(chromedp.Click(chromedp.CSS("h1")))
		secondTab := p
		var closeTab context.CancelFunc
		secondTab.window, closeTab = chromedp.NewContext(p.window, chromedp.WithTargetID(<-opened))
		defer closeTab()
		secondTab.after(chromedp.WaitReady(chromedp.CSS("button")))
		p.script(`document.body.onclick = null`)

		p.click(0)
		expect.In(t, p.nextPage(), "signed in as demo")
		p.script(`document.body.className = "left"; history.back()`)
		expect.In(t, p.nextPage(), "has worked in this browser")
		secondTab.click(0)
		expect.In(t, secondTab.nextPage(), "has worked in this browser")
		expect.In(t, secondTab.follow("Go on to the site"), "signed in as demo")
		expect.In(t, textAfter(t, openBrowser(t), chromedp.Navigate(link)), "already been used")
		expect.Equal(t, "sign-ins", p.count(someoneSignedIn), before+1)
	}},
	{"eleven rejected passwords", func(t *testing.T, p person) {
		p.open("reset")
		for range 11 {
			expect.In(t, p.submitPassword("short", 0), "too short")
		}
		expect.In(t, p.submitPassword("long enough", 0), "too many tries", "Get a new link")
	}},
	{"the site is down", func(t *testing.T, p person) {
		p.open("signin")
		address, handler := p.slowly.Listener.Addr().String(), p.slowly.Config.Handler
		p.slowly.Close()
		time.Sleep(1500 * time.Millisecond) // The proxies let go of their idle connections.
		p.click(0)
		expect.In(t, p.nextPage(), "not answering")

		defer serveAt(address, handler).Close()
		expect.In(t, p.follow("Try again"), "signed in as demo")
	}},
}

func (p person) follow(linkText string) string {
	p.t.Helper()
	p.script(`document.body.className = "left"; [...document.links].find(link => link.innerText == "` + linkText + `").click()`)
	return p.nextPage()
}

func TestImpatientPeopleLearnWhatHappened(t *testing.T) {
	t.Parallel()
	for _, front := range []string{proxyAlone, proxyBehindNginx} {
		t.Run(front, func(t *testing.T) { // one at a time, since each has a browser
			s := startTwoSidecars(t, front)
			for _, c := range impatientPeople {
				t.Run(c.name, func(t *testing.T) { c.do(t, person{s, t, openBrowser(t)}) })
			}
		})
	}
}

func TestUnderForwardAuthTheButtonIgnoresASecondClick(t *testing.T) {
	t.Parallel()
	s := startSite(t, "nginx", "..", "spend_on=confirm")
	p := person{t: t, window: openBrowser(t)}
	p.after(chromedp.Navigate("http://" + s.address + "/slow?token=" + newToken()))
	p.click(0, 120, 300)
	expect.In(t, p.after(chromedp.WaitReady(chromedp.CSS("pre, footer"))), "the application at")
	expect.In(t, p.after(chromedp.Reload()), "If you have just used it yourself", "Go on to the site")
}
