package e2e

import (
	"context"
	"os"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

// chromium is one process for all the tests, since starting it costs more than most of them do.
var chromium = testserver.Shared[context.Context]{Start: func(t testing.TB) context.Context {
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(testserver.Program(t, "chromium")),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), // it will not start as root otherwise
		chromedp.WSURLReadTimeout(time.Minute))
	ctx, cancel := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	err := chromedp.Do(ctx)
	if err != nil {
		t.Fatal(err)
	}
	return ctx
}}

// openBrowser returns a window with cookies and a cache of its own.
func openBrowser(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(chromium.Get(t), 2*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx, chromedp.WithNewBrowserContext())
	t.Cleanup(cancel)
	return ctx
}

// textAfter returns the page's text.
func textAfter(t *testing.T, browser context.Context, steps ...chromedp.Action[chromedp.Void]) string { //nolint:revive // t comes first in tests.
	t.Helper()
	if err := chromedp.Do(browser, steps...); err != nil {
		t.Fatal(err)
	}
	text, _ := chromedp.Run(browser, chromedp.Evaluate[string](`document.body.innerText`))
	return text
}

// usedLinkPage is what the browser that used a link is told. Only the proxy knows one browser from another.
func usedLinkPage(front string) string {
	if gateways[front] != nil {
		return "already been used"
	}
	return "has worked in this browser"
}

func TestTheButtonSurvivesADoubleClickAndNeedsNoScript(t *testing.T) {
	t.Parallel()
	s, browser := startSite(t, proxyAlone, "..", "spend_on=confirm"), openBrowser(t)
	link := "http://" + s.address + "/slow?token="
	// The page clicks for itself, because the browser holds back a test's input while it navigates.
	textAfter(t, browser, chromedp.Navigate(link+newToken()))
	expect.Must(chromedp.Run(browser, chromedp.Evaluate[int](`for (const wait of [0, 120, 300]) setTimeout(() => document.querySelector("button").click(), wait)`)))
	expect.In(t, textAfter(t, browser, chromedp.WaitReady(chromedp.CSS("pre, footer"))), "the application at")

	expect.Must(chromedp.Call(browser, emulation.SetScriptExecutionDisabled, emulation.SetScriptExecutionDisabledParams{Value: true}))
	textAfter(t, browser, chromedp.Navigate(link+newToken()), chromedp.Click(chromedp.CSS("button")), chromedp.WaitReady(chromedp.CSS("pre")))
	expect.Equal(t, "requests that reached the application", len(s.seen()), 2)
}

func TestOnlyAClickInABrowserSpendsALink(t *testing.T) {
	behindEveryGateway(t, func(t *testing.T, s *site) {
		browser := openBrowser(t)
		after := func(steps ...chromedp.Action[chromedp.Void]) string { return textAfter(t, browser, steps...) }
		for visits, path := range []string{"/reset", "//example.com/reset"} {
			link := "http://" + s.address + path + "?token="
			expect.In(t, after(chromedp.Navigate(link+newToken()), chromedp.Reload()), "Continue")
			weight, _ := chromedp.Run(browser, chromedp.Evaluate[string](`getComputedStyle(document.querySelector("button")).fontWeight`))
			expect.Equal(t, "the page's own style, under its content security policy", weight, "600")
			expect.Equal(t, "requests that reached the application", len(s.seen()), visits)

			expect.In(t, after(chromedp.Click(chromedp.CSS("button")), chromedp.WaitReady(chromedp.CSS("pre"))), "the application at", "/reset")
			if seen := s.seen(); len(seen) != visits+1 || seen[visits].Method != "GET" || seen[visits].Header.Get("X-Token-Subject") != "123" {
				t.Fatalf("the application saw %v", seen)
			}

			expect.In(t, after(chromedp.Reload()), usedLinkPage(s.front))
			expect.In(t, after(chromedp.Navigate(link+newToken())), "Continue")
			expect.Equal(t, "requests that reached the application", len(s.seen()), visits+1)
		}
	}, "spend_on=confirm")
}
