package e2e

import (
	"fmt"
	"html"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

// startNginx is the system's nginx, which the manual expects to be running. Its file is one that does not serve the site yet.
func (p *page) startNginx() (stop func()) {
	p.run(p.changes.Replace(`echo 'server { listen 9190; }' > /etc/nginx/conf.d/default.conf`))
	_, stop = p.serve("9190", "nginx")
	return stop
}

func (p *page) awaitSite() {
	testserver.Eventually(p.t, "the site", func() bool { return send("GET", "http://"+p.address["8080"]+"/new/", "").status == 200 })
}

func (p *page) proxyListen() string { return "ONCEGATE_PROXY_LISTEN=" + p.address["8080"] }

// expectOneReset follows a link of Django's own reset, and then tries it in another browser.
func expectOneReset(t *testing.T, address, link string) {
	t.Helper()
	v := newVisitor(address)
	action, form := v.open(link).filledForm(goodPassword)
	expect.Equal(t, "the form's answer", v.step("POST", action, form).header.Get("Location"), "/accounts/reset/done/")
	expect.Equal(t, "a second click", v.step("POST", action, form).result(), "repeated")
	expect.Equal(t, "another browser", newVisitor(address).open(link).result(), "replayed")
}

func (p *page) followTheStockReset() {
	django, stopDjango := p.serve("8000", p.block("startproject"))
	defer stopDjango()
	_, stop := p.serve("8080", p.block("oncegate init"), p.proxyListen())
	defer stop()

	v := newVisitor(p.address["8080"])
	v.submit(v.get("/accounts/password_reset/"), "demo@example.com")
	link := regexp.MustCompile(`/accounts/reset/\S+/\n`)
	mail := func() string { return strings.ReplaceAll(django.Output(), "=\n", "") }
	testserver.Eventually(p.t, "the mail", func() bool { return link.MatchString(mail()) })
	expectOneReset(p.t, v.address, strings.TrimSpace(link.FindString(mail())))
}

func TestTheReadme(t *testing.T) {
	t.Parallel()
	p := openPage(t, "../README.md")
	try, test, _ := strings.Cut(p.block("serve --dev"), "\n")
	expect.Equal(t, "the command that runs this test", test, "go test ./...\n")
	dev, stop := p.serve("9180", try)
	curl := regexp.MustCompile(`(?m)^curl .*\n`)
	testserver.Eventually(t, "the curl line", func() bool { return curl.MatchString(dev.Output()) })
	expect.In(t, p.run(strings.Repeat(curl.FindString(dev.Output()), 2)), `"result":"ok"`, `"result":"replayed"`)
	stop()

	s := &site{t: t, dir: t.TempDir(), address: p.address["8080"]}
	example := s.startDjango(p.address["8000"])
	_, stop = p.serve("8080", p.block("oncegate init"), p.proxyListen())
	s.awaitFront()
	expectOneReset(t, s.address, s.link("own-reset"))
	stop()
	example.Stop(syscall.SIGKILL)
	p.run("rm -r oncegate-data")

	p.save("sign.py", "from django.conf import settings\nsettings.configure(SECRET_KEY='"+secret+"')\n"+p.block("signing.dumps")+"print(link)")
	config := p.block("policies:")
	p.save("oncegate.yaml", config)
	p.serve("6379", p.changes.Replace("redis-server --bind 127.0.0.1 --port 6379"))
	serveApplication(t, p.address["8000"])
	_, stop = p.serve("9180", p.block("ONCEGATE_SECRET="), "DJANGO_SECRET_KEY="+secret)
	passesOnce := func(way string) {
		p.awaitSite()
		link := strings.Replace(strings.TrimSpace(p.run("python3 sign.py")), "localhost", "127.0.0.1", 1)
		expect.Equal(t, way+": the subject", send("GET", link, "").body, "123")
		expect.Equal(t, way+": the second request", send("GET", link, "").status, 403)
		expect.In(t, send("GET", "http://"+p.address["9180"]+"/metrics", "").body, `oncegate_verifications_total{policy="reset",result="replayed"}`)
	}

	stopGateway := p.startNginx()
	p.run(p.block("nginx -s reload"))
	passesOnce("nginx")
	stopGateway()
	_, stopGateway = p.serve("8080", p.block("traefik "))
	passesOnce("Traefik")
	stopGateway()

	stop()
	p.save("oncegate.yaml", config+p.block("upstream:"))
	p.serve("8080", p.block("ONCEGATE_SECRET="), "DJANGO_SECRET_KEY="+secret, p.proxyListen())
	passesOnce("the proxy")
}

func TestTheTutorial(t *testing.T) {
	t.Parallel()
	for _, program := range []string{"redis-cli", "prometheus", "promtool"} {
		testserver.Program(t, program)
	}
	needPip(t)
	p := openPage(t, "../docs/tutorial.md")
	p.run(p.block("go install"))
	_, stop := p.serve("8080", p.block("examples/django/run"), p.proxyListen(), "ONCEGATE_UPSTREAM=http://"+p.address["8000"])
	testserver.Eventually(t, "the example's links", func() bool {
		return strings.Contains(send("GET", "http://"+p.address["8080"], "").body, "/reset/?token=")
	})
	stop()

	p.followTheStockReset()

	p.run(p.block("mkdir tutorial"))
	p.dir = filepath.Join(p.dir, "tutorial")
	site, config := p.block("def new_link"), p.block("policies:")
	p.save("mysite.py", site)
	_, stopSite := p.serve("8000", p.block("mysite.py runserver"))
	p.follow(p.block(`"http://127.0.0.1:8000$LINK"`))
	restart := func(port, config string, env ...string) {
		stop()
		p.save("oncegate.yaml", config)
		_, stop = p.serve(port, p.block("\noncegate serve"), env...)
		testserver.Eventually(t, "oncegate", func() bool { return send("GET", "http://"+p.address["9180"]+"/readyz", "").status == 200 })
	}
	restart("9180", config)
	p.follow(p.block("oncegate inspect"))

	tryTheLink := p.block(`"http://127.0.0.1:8080$LINK"`)
	passesOnceUntil := func(stop func()) {
		p.awaitSite()
		p.follow(tryTheLink)
		stop()
	}
	stopNginx := p.startNginx()
	p.run(p.block("nginx -s reload"))
	passesOnceUntil(stopNginx)
	for _, gateway := range []string{"traefik ", "caddy "} {
		_, stopGateway := p.serve("8080", p.block(gateway))
		passesOnceUntil(stopGateway)
	}
	restart("8080", config+p.block("upstream:"), p.proxyListen())
	passesOnceUntil(stopSite)

	p.run(p.block("pip install"))
	site = regexp.MustCompile(`(?s)def gift.*?\n\n`).ReplaceAllLiteralString(site, p.block("@single_use"))
	p.save("mysite.py", strings.Replace(site, "configure(", "configure(ONCEGATE_URL='http://"+p.address["9180"]+"', ONCEGATE_TIMEOUT=30, ", 1))
	p.serve("8000", p.block("mysite.py runserver"))
	p.follow(strings.ReplaceAll(tryTheLink, p.address["8080"], p.address["8000"]))

	p.serve("6380", p.block("redis-server"))
	config += p.block("store: redis")
	p.save("oncegate.yaml", config)
	p.follow(p.block("oncegate check"))
	restart("9180", config)
	p.repeat(p.block(`"subject":"123"`))

	p.save("prometheus.yaml", p.block("scrape_configs"))
	p.serve("9190", p.block("prometheus --config"))
	p.repeat(p.block("oncegate_store_up"))
	p.follow(p.block("flushall"))
	p.repeat(p.block("ALERTS"))
}

func TestEveryLinkInTheManualLeadsSomewhere(t *testing.T) {
	t.Parallel()
	punctuation := regexp.MustCompile(`[^\w -]`)
	for _, path := range append(expect.Must(filepath.Glob("../docs/*.md")), "../README.md") {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`).FindAllStringSubmatch(string(expect.Must(os.ReadFile(path))), -1) {
			target := path
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(path), link[1])
			}
			_, err := os.Stat(target)
			found := err == nil && link[2] == ""
			text, _ := os.ReadFile(target)
			for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(string(text), -1) {
				found = found || strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(heading[1]), ""), " ", "-") == link[2]
			}
			if !found {
				t.Errorf("%s: %s leads nowhere", path, link[0][1:])
			}
		}
	}
}

// serveApplication answers every request with its subject.
func serveApplication(t *testing.T, address string) {
	server := &httptest.Server{Listener: expect.Must(net.Listen("tcp", address)), Config: &http.Server{ReadHeaderTimeout: time.Minute}}
	server.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, html.EscapeString(r.Header.Get("X-Token-Subject")))
	})
	server.Start()
	t.Cleanup(server.Close)
}
