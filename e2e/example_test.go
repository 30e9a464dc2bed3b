package e2e

// These tests use the site in examples/django.

import (
	"fmt"
	"html"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

const debianPython = "/usr/bin/python3"

var exampleFolder = expect.Must(filepath.Abs("../examples/django"))

func startExample(t *testing.T, front string) *site {
	s, address, config := newSite(t, ".."), testserver.Address(t), "oncegate.yaml"
	if gateways[front] != nil {
		config = "oncegate-forward-auth.yaml"
	}
	s.launchFront(front, address, "config="+filepath.Join(exampleFolder, config))
	s.startDjango(address, "ONCEGATE_LISTEN="+s.sidecar.address)
	s.awaitFront()
	return s
}

func (s *site) startDjango(address string, env ...string) *testserver.Process {
	manage := func(args ...string) *exec.Cmd {
		cmd := exec.Command(needPython(s.t), append([]string{"-B", filepath.Join(exampleFolder, "manage.py")}, args...)...)
		cmd.Env = append([]string{"DJANGO_SECRET_KEY=" + secret, "EXAMPLE_DATA=" + s.dir}, env...)
		return cmd
	}
	expect.Must(manage("migrate", "--run-syncdb").Output())
	return testserver.Start(s.t, manage("runserver", "--noreload", address))
}

// link takes a new link from the example's home page.
func (s *site) link(id string) string {
	return html.UnescapeString(regexp.MustCompile(`id="` + id + `"[^>]* href="([^"]+)"`).FindStringSubmatch(s.get("/").body)[1])
}

func TestAResetFormSurvivesFailedTriesInABrowser(t *testing.T) {
	t.Parallel()
	for _, front := range []string{proxyAlone, proxyBehindNginx, "nginx", "traefik", "caddy"} {
		t.Run(front, func(t *testing.T) { // one at a time, since each has a browser
			s, browser := startExample(t, front), openBrowser(t)
			link := "http://" + s.address + s.link("reset")
			try := func(first, second string) string {
				textAfter(t, browser, chromedp.SendKeys(chromedp.CSS("#id_new_password1"), first), chromedp.SendKeys(chromedp.CSS("#id_new_password2"), second))
				expect.Must(chromedp.Run(browser, chromedp.Evaluate[string](`document.body.className = "sent"`)))
				return textAfter(t, browser, chromedp.Click(chromedp.CSS("button")), chromedp.WaitReady(chromedp.CSS("body:not(.sent) h1")))
			}
			textAfter(t, browser, chromedp.Navigate(link))
			expect.In(t, try("short", "short"), "too short")
			expect.In(t, try("long enough", "and yet another"), "didn’t match")
			expect.In(t, try("long enough", "long enough"), "The password was changed")
			expect.In(t, textAfter(t, browser, chromedp.Navigate(link)), usedLinkPage(front), "Get a new link")
			expect.Equal(t, "changes of the password", strings.Count(s.get("/").body, "The password was changed"), 1)

			textAfter(t, browser, chromedp.Navigate("http://"+s.address+s.link("signin")))
			expect.In(t, textAfter(t, browser, chromedp.Click(chromedp.CSS("button")), chromedp.WaitReady(chromedp.CSS("#events"))), "signed in as demo")

			link = "http://" + s.address + s.link("invite")
			textAfter(t, browser, chromedp.Navigate(link), chromedp.Click(chromedp.CSS("button")), chromedp.WaitReady(chromedp.CSS(".errorlist")))
			expect.In(t, textAfter(t, browser, chromedp.SendKeys(chromedp.CSS("#name"), "demo"), chromedp.Click(chromedp.CSS("button")),
				chromedp.WaitReady(chromedp.CSS("#events"))), "The invitation was accepted")
			expect.In(t, textAfter(t, browser, chromedp.Navigate(link)), "already been used")
		})
	}
}

// follow returns the status of each step, through the redirects.
func (s *site) follow(path string) (statuses []int) {
	for path != "" {
		answer := s.get(path)
		statuses, path = append(statuses, answer.status), answer.header.Get("Location")
	}
	return statuses
}

func TestTheExamplesCommandServesEachLinkOnce(t *testing.T) {
	t.Parallel()
	s, cmd := &site{t: t, address: testserver.Address(t)}, exec.Command(filepath.Join(exampleFolder, "run"))
	application := testserver.Address(t)
	cmd.Env = append(os.Environ(), "PYTHON_BIN="+needPython(t), "TMPDIR="+t.TempDir(), quickLinking(), "ONCEGATE_STORE_TIMEOUT=10s",
		"ONCEGATE_PROXY_LISTEN="+s.address, "ONCEGATE_LISTEN="+testserver.Address(t), "ONCEGATE_UPSTREAM=http://"+application)
	run := testserver.Start(t, cmd)
	t.Cleanup(func() {
		expect.Equal(t, "exit status", run.Stop(syscall.SIGTERM), 0)
		expect.Equal(t, "still listening", testserver.Listens(s.address) || testserver.Listens(application), false)
	})
	for built := time.Now().Add(5 * time.Minute); run.Output() == "" && time.Now().Before(built); { // It says nothing while it compiles.
		time.Sleep(100 * time.Millisecond)
	}
	s.awaitFront()

	link := strings.TrimSuffix(s.link("activate"), "/")
	expect.Equal(t, "an activation link that lost its slash", fmt.Sprint(s.follow(link), s.follow(link+"/")), "[302 200] [403]")
	link = s.link("activate")
	expect.Equal(t, "one with text joined on", fmt.Sprint(s.follow(link+"Thanks")), "[302 200]")
	link = strings.Replace(s.link("activate"), "activate", "Activate", 1)
	expect.Equal(t, "one with a capital", fmt.Sprint(s.follow(link)), "[302 200]")
	for _, joined := range []string{")", "]", ",", "%20"} {
		expect.Equal(t, "an invitation with "+joined, fmt.Sprint(s.follow(s.link("invite")+joined)), "[302 200]")
	}
	link = "/fr" + s.link("reset")
	expect.In(t, s.send("POST", link, "").body, "The form was not accepted") // on a path that is not listed
	expect.In(t, s.get("/nowhere/").body, "There is no such page")
	expect.Equal(t, "its form afterwards", s.get(link).status, 200)

	folder := t.TempDir()
	link = s.link("download")
	wget := exec.Command(testserver.Program(t, "wget"), "--no-proxy", "--continue", "--content-disposition", "http://"+s.address+link)
	wget.Dir = folder
	expect.Must(wget.Output())
	expect.In(t, string(expect.Must(os.ReadFile(filepath.Join(folder, "report.txt")))), "The report for demo")
	expect.Equal(t, "a second download", s.get(link).result(), "replayed")
}

func TestDjangoRegistrationsOwnLinkIsSingleUse(t *testing.T) {
	t.Parallel()
	if exec.Command(debianPython, "-c", "import django_registration").Run() != nil {
		testserver.Missing(t, "Debian's python3-django-registration")
	}
	s, address := newSite(t, ".."), testserver.Address(t)
	app := testserver.Start(t, exec.Command(debianPython, "-u", "testdata/registration_app.py", s.dir, address))
	s.startFront(proxyAlone, address, "salt=registration", "token_from=path:/activate/{token}/", "except_paths=/activate/complete/")
	s.send("POST", "/register/", "username=demo&email=demo@example.com&password1=long+enough&password2=long+enough", "Content-Type: application/x-www-form-urlencoded")
	mail := regexp.MustCompile(`/activate/\S+`)
	testserver.Eventually(t, "the mail", func() bool { return mail.MatchString(app.Output()) })
	link := mail.FindString(app.Output())

	expect.Equal(t, "first use", fmt.Sprint(s.follow(link)), "[302 200]")
	expect.Equal(t, "active accounts, before a ban", s.get("/ban/").body, "1")
	expect.Equal(t, "second use", s.get(link).result(), "replayed")
	expect.Equal(t, "active accounts", s.get("/ban/").body, "0")
	send("GET", "http://"+address+link, "")
	expect.Equal(t, "without oncegate, the link lifts the ban", s.get("/ban/").body, "1")
}
