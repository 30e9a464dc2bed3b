package e2e

// These tests follow the README, and the guides to guarding a link.

import (
	"fmt"
	"html"
	"net"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

const withAllauth = `
INSTALLED_APPS += ["django.contrib.sites", "allauth", "allauth.account", "allauth.socialaccount"]
SITE_ID = 1
from importlib.metadata import version
if not version("django-allauth").startswith("0."):
    MIDDLEWARE += ["allauth.account.middleware.AccountMiddleware"]
`

// startStockDjango gives the reader a site as startproject makes it, with one user. It returns a way to get a reset link by mail.
func (p *page) startStockDjango(urls, settings, resetPage string) (askForLink func() string) {
	django, _ := p.serve("8000", `python3 -m django startproject stock .
		echo 'from django.urls import include; urlpatterns += [path("accounts/", include("`+urls+`"))]' >> stock/urls.py
		echo 'EMAIL_BACKEND = "django.core.mail.backends.console.EmailBackend"`+"\n"+settings+`' >> stock/settings.py
		python3 manage.py migrate
		python3 manage.py shell -c 'from django.contrib.auth.models import User; User.objects.create(username="demo", email="demo@example.com", password="x")'
		python3 -u manage.py runserver --noreload `+p.address["8000"])
	return func() string {
		v := newVisitor(p.address["8000"])
		v.submit(v.get(resetPage), "demo@example.com")
		link := regexp.MustCompile(`(/accounts/\S*reset/\S+-\S+/)\n`)
		mail := func() string { return strings.ReplaceAll(django.Output(), "=\n", "") }
		testserver.Eventually(p.t, "the mail", func() bool { return link.MatchString(mail()) })
		return link.FindStringSubmatch(mail())[1]
	}
}

// expectOneReset follows a link of Django's reset with a double click, and then tries it in another browser.
func (p *page) expectOneReset(link, donePage string) {
	v := newVisitor(p.address["8080"])
	action, form := v.open(link).filledForm(goodPassword)
	expect.Equal(p.t, "the form's answer", v.step("POST", action, form).header.Get("Location"), donePage)
	expect.Equal(p.t, "a second click", v.step("POST", action, form).result(), "repeated")
	expect.Equal(p.t, "another browser", newVisitor(v.address).open(link).result(), "replayed")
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

	link := p.startStockDjango("django.contrib.auth.urls", "", "/accounts/password_reset/")()
	stop = p.serveOncegate("8080", p.block("oncegate init"))
	p.expectOneReset(link, "/accounts/reset/done/")
	stop()

	p.run("rm -r oncegate-data")
	p.save("oncegate.yaml", p.block("policies:"))
	p.serve("6379", p.changes.Replace("redis-server --bind 127.0.0.1 --port 6379"))
	p.serveOncegate("9180", p.block("ONCEGATE_SECRET="), "DJANGO_SECRET_KEY="+secret)
	p.startNginx()
	p.run(p.block("nginx -s reload"))
	testserver.Eventually(t, "the site", func() bool { return send("GET", p.url("8080", "/admin/login/"), "").status == 200 })
	link = p.url("8080", "/reset/?token="+strings.TrimSpace(p.run(`python3 -c 'from django.conf import settings; settings.configure(SECRET_KEY="`+secret+`")
from django.core import signing; print(signing.dumps({"user_id": 1}, salt="reset"))'`)))
	expect.In(t, send("GET", link, "").body, "Django tried these URL patterns") // The stock site has no such view.
	expect.Equal(t, "the second request", send("GET", link, "").status, 403)
	expect.In(t, send("GET", p.url("9180", "/metrics"), "").body, `oncegate_verifications_total{policy="reset",result="replayed"} 1`)
}

func TestTheGuideToTheExampleSite(t *testing.T) {
	t.Parallel()
	p := openGuide(t, "example-site")
	p.serveOncegate("8080", p.block("examples/django/run"), "ONCEGATE_UPSTREAM="+p.url("8000", ""))
	p.awaitSite()
	s := &site{t: t, address: p.address["8080"]}
	p.expectOneReset(s.link("own-reset"), "/accounts/reset/done/")
	activation := s.link("activate")
	expect.Equal(t, "the activation", fmt.Sprint(s.follow(activation), s.follow(activation)), "[302 200] [403]")
}

func TestTheGuideToARecipe(t *testing.T) {
	t.Parallel()
	p := openGuide(t, "recipe")
	if exec.Command(needPython(t), "-c", "import allauth").Run() != nil {
		testserver.Missing(t, "django-allauth")
	}
	link := p.startStockDjango("allauth.urls", withAllauth, "/accounts/password/reset/")()
	expect.In(t, p.run(p.block("oncegate init")), "devise")
	p.run(p.block("SECRET_KEY"))
	p.env = append(p.env, "LINK=https://example.com"+link)
	p.follow(p.block("oncegate inspect"))
	p.serveOncegate("8080", p.block("oncegate serve"))
	p.expectOneReset(link, "/accounts/password/reset/key/done/")
	p.follow(p.block("/metrics"))

	// Only the confirmation needs the secret.
	key := p.run(`python3 manage.py shell -v 0 -c 'from django.core import signing; print(signing.dumps(1, salt="account"), end="")'`)
	expect.In(t, p.run("oncegate inspect --config oncegate.yaml https://example.com/accounts/confirm-email/"+key+"/"), "django-allauth-confirm")
}

func TestTheGuideToALinkOfOnesOwn(t *testing.T) {
	t.Parallel()
	p := openGuide(t, "own-link")
	p.run(p.block("> secret.txt"))
	p.save("mysite.py", p.block("def new_link"))
	p.serve("8000", p.block("mysite.py runserver"))
	p.follow(p.block(`"http://127.0.0.1:8000$LINK"`))
	p.save("oncegate.yaml", p.block("policies:"))
	p.follow(p.block("oncegate inspect"))
	p.serveOncegate("8080", p.block("oncegate serve"))
	p.follow(p.block(`"http://127.0.0.1:8080$LINK"`))
}

func TestTheGuideToForwardAuth(t *testing.T) {
	t.Parallel()
	p := openGuide(t, "forward-auth")
	p.serve("6380", p.block("redis-server"))
	p.save("sign.py", "from django.conf import settings\nsettings.configure(SECRET_KEY='"+secret+"')\n"+p.block("signing.dumps")+"print(link)")
	p.save("oncegate.yaml", p.block("policies:"))
	p.serveOncegate("9180", p.block("oncegate serve"), "DJANGO_SECRET_KEY="+secret)
	serveApplication(t, p.address["8000"])
	newLink := func() string {
		return strings.Replace(strings.TrimSpace(p.run("python3 sign.py")), "localhost", "127.0.0.1", 1)
	}
	passesOnceUntil := func(stop func()) {
		p.awaitSite()
		p.env = append(p.env, "LINK="+newLink())
		p.follow(p.block("/metrics"))
		expect.Equal(t, "the subject", send("GET", newLink(), "").body, "123")
		stop()
	}

	stopNginx := p.startNginx()
	p.run(p.block("nginx -s reload"))
	passesOnceUntil(stopNginx)
	for _, gateway := range []string{"traefik ", "caddy "} {
		_, stop := p.serve("8080", p.block(gateway))
		passesOnceUntil(stop)
	}
	p.env = append(p.env, "ONCEGATE_SECRET="+secret)
	p.run(strings.Replace(p.inline("oncegate inspect --config oncegate.yaml LINK"), "LINK", newLink(), 1))
}

func TestTheGuideToTheDjangoDecorator(t *testing.T) {
	t.Parallel()
	needPip(t)
	p := openGuide(t, "django-decorator")
	p.run(p.block("pip install"))
	p.run(p.block("> secret.txt"))
	p.save("mysite.py", strings.Replace(p.block("@single_use"), "configure(", "configure(ONCEGATE_TIMEOUT=30, ", 1))
	p.save("oncegate.yaml", p.block("policies:"))
	p.serveOncegate("9180", p.block("oncegate serve"))
	p.serve("8000", p.block("mysite.py runserver"))
	p.follow(p.block("$LINK"))
}

func TestTheGuideToASinglePageApplication(t *testing.T) {
	t.Parallel()
	p := openGuide(t, "single-page-app")
	runGunicorn(t, p.address["8000"], expect.Must(filepath.Abs("testdata")), "spa_app")
	post := func(token string) reply {
		return send("POST", p.url("8080", "/api/accept/"), `{"token": "`+token+`"}`, "Content-Type: application/json", "Origin: https://app.example.com")
	}

	p.save("secret.txt", secret)
	p.save("oncegate.yaml", p.block("salt: invite")+p.block("allow_origins"))
	token := strings.TrimSpace(p.run(`oncegate sign --config oncegate.yaml '{"user_id": 1}'`))
	p.env = append(p.env, "TOKEN="+token)
	p.follow(p.block("oncegate inspect"))
	stop := p.serveOncegate("8080", p.block("oncegate serve"))
	p.follow(p.block("accept()"))
	expect.Equal(t, "who may read a refusal", post(token).header.Get("Access-Control-Allow-Origin"), "https://app.example.com")
	stop()

	p.save("oncegate.yaml", p.block("format: opaque"))
	token = p.run(`python3 -c 'import secrets; print(secrets.token_urlsafe(), end="")'`)
	p.env = append(p.env, "TOKEN="+token)
	p.follow(p.block("oncegate inspect"))
	p.serveOncegate("8080", p.block("oncegate serve"))
	post(token)
	post(token)
	expect.In(t, send("GET", p.url("9180", "/metrics"), "").body, `oncegate_releases_total{policy="invite",reason="always"} 2`)
	expect.Equal(t, "another spelling", post(token+"=").result(), "malformed")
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
