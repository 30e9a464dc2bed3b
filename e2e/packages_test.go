package e2e

// This file describes the real packages that the recipes are tested on, and starts their sites.

import (
	"encoding/json"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

// realPackage is one recipe's package.
type realPackage struct {
	recipe   string
	command  func(t *testing.T, s *packageSite) *exec.Cmd
	links    []packageLink
	pages    []string // that have no token
	mailPage string   // whose form asks for a mail
}

// packageLink is one kind of link that a package mails.
type packageLink struct {
	kind  string
	shape string // finds the token in the link

	// A link leads to a form, or is used by a script, or both. With neither, opening it is the action.
	hasForm bool
	script  func(v *visitor, m mailed, password string) scriptCall
	// scriptSince is set if only some versions take the script's call.
	scriptSince string

	sessionForm   string // is set if the link moves its token into the session, and leads to a path like this
	takesPassword bool
	needsSignIn   bool
	expired       string // what the package says of a link that has expired, or "" if it never does
}

const djangoShape = `[0-9a-z]+-[0-9a-f]{32}`

var realPackages = []realPackage{
	{
		recipe: "django-auth", command: djangoSite("django"),
		links:    []packageLink{{kind: "reset", shape: djangoShape, hasForm: true, takesPassword: true, expired: "link was invalid", sessionForm: "/accounts/reset/MQ/set-password/"}},
		pages:    []string{"/accounts/password_reset/done/", "/accounts/reset/done/", "/accounts/reset/MQ/set-password/"},
		mailPage: "/accounts/password_reset/",
	},
	{
		recipe: "django-allauth", command: djangoSite("allauth"),
		links: []packageLink{
			{
				kind: "reset", shape: `[0-9a-f]{32}`, hasForm: true, takesPassword: true, expired: "Bad Token", scriptSince: " 65.",
				sessionForm: "/accounts/password/reset/key/1-set-password/",
				script: func(v *visitor, m mailed, password string) scriptCall {
					v.cookies["csrftoken"] = strings.Repeat("a", 32)
					return scriptCall{"POST", m.Link, url.Values{"csrfmiddlewaretoken": {v.cookies["csrftoken"]}, "password1": {password}, "password2": {password}}}
				},
			},
			{kind: "confirm", shape: `[\w-]{43}`, hasForm: true, expired: "expired or is invalid"},
		},
		pages: []string{
			"/accounts/login/", "/accounts/confirm-email/", "/accounts/password/reset/done/",
			"/accounts/password/reset/key/done/", "/accounts/password/reset/key/1-set-password/",
		},
		mailPage: "/accounts/password/reset/",
	},
	{
		recipe: "django-registration", command: djangoSite("django_registration"),
		links: []packageLink{{kind: "activate", shape: `[\w-]{43}`, expired: "has expired"}},
		pages: []string{"/accounts/register/", "/accounts/register/complete/", "/accounts/activate/complete/"},
	},
	{
		recipe: "djoser", command: djangoSite("djoser"),
		links: []packageLink{
			{kind: "activate", shape: djangoShape, script: djoserCall("activation"), expired: "Invalid token"},
			{kind: "reset", shape: djangoShape, script: djoserCall("reset_password_confirm"), takesPassword: true, expired: "Invalid token"},
			{kind: "username", shape: djangoShape, script: djoserCall("reset_username_confirm"), expired: "Invalid token"},
		},
		pages: []string{"/auth/users/me.json", "/auth/users/activation.json", "/auth/users/reset_password_confirm.json"},
	},
	{
		recipe: "flask-security", command: flaskSite,
		links: []packageLink{
			{
				kind: "reset", shape: `[\w-]{27}$`, hasForm: true, takesPassword: true, expired: "New instructions have been sent",
				script: func(v *visitor, m mailed, password string) scriptCall {
					return scriptCall{"POST", m.Link, map[string]string{"csrf_token": v.hidden("/login", "csrf_token"), "password": password, "password_confirm": password}}
				},
			},
			{kind: "confirm", shape: `[\w-]{27}$`, expired: "New instructions to confirm"},
		},
		pages:    []string{"/login", "/confirm"},
		mailPage: "/reset",
	},
	{
		recipe: "devise", command: deviseSite,
		links: []packageLink{
			{
				kind: "reset", shape: `[\w-]{20}$`, hasForm: true, takesPassword: true, expired: "has expired",
				script: func(v *visitor, m mailed, password string) scriptCall {
					return scriptCall{"PUT", "/users/password.json", map[string]any{
						"authenticity_token": v.hidden("/users/password/edit?reset_password_token="+m.token, "authenticity_token"),
						"user":               map[string]string{"reset_password_token": m.token, "password": password, "password_confirmation": password},
					}}
				},
			},
			{kind: "confirm", shape: `[\w-]{20}$`, expired: "needs to be confirmed within"},
			{kind: "unlock", shape: `[\w-]{20}$`},
		},
		pages:    []string{"/users/sign_in", "/users/password/edit", "/users/confirmation", "/users/confirmation/new", "/users/unlock/new"},
		mailPage: "/users/password/new",
	},
	{
		recipe: "laravel", command: laravelSite,
		links: []packageLink{
			{
				kind: "reset", shape: `[0-9a-f]{64}`, hasForm: true, takesPassword: true, expired: "passwords.token",
				script: func(v *visitor, m mailed, password string) scriptCall {
					return scriptCall{"POST", "/reset-password", map[string]string{
						"_token": v.hidden("/login", "_token"), "token": m.token, "email": m.User, "password": password, "password_confirmation": password,
					}}
				},
			},
			{kind: "verify", shape: `[0-9a-f]{64}`, needsSignIn: true, expired: "Invalid signature"},
		},
		pages:    []string{"/login", "/index.php/login", "/email/verify/1/a"},
		mailPage: "/forgot-password",
	},
	{
		recipe: "better-auth", command: betterAuthSite,
		links: []packageLink{
			{kind: "sign-in", shape: `[A-Za-z]{32}`, expired: "INVALID_TOKEN"},
			{kind: "verify", shape: `[\w-]{43}&`, expired: "TOKEN_EXPIRED"},
			{
				kind: "reset", shape: `[A-Za-z0-9]{24}`, takesPassword: true, expired: "INVALID_TOKEN",
				script: func(_ *visitor, m mailed, password string) scriptCall {
					return scriptCall{"POST", "/api/auth/reset-password", map[string]string{"token": m.token, "newPassword": password}}
				},
			},
		},
		pages: []string{"/api/auth/ok", "/api/auth/get-session", "/api/auth/verify-email"},
	},
}

func djoserCall(action string) func(*visitor, mailed, string) scriptCall {
	return func(_ *visitor, m mailed, password string) scriptCall {
		uid := strings.Split(m.Link, "/")[3]
		name := strings.ReplaceAll(password, " ", "") + uid
		return scriptCall{"POST", "/auth/users/" + action + "/", map[string]string{"uid": uid, "token": m.token, "new_password": password, "new_username": name}}
	}
}

// hidden is the value of a field of a page's form. The visitor asks for it only once.
func (v *visitor) hidden(page, name string) string {
	if v.csrfToken == "" {
		_, form := v.get(page).filledForm("")
		v.csrfToken = expect.Must(url.ParseQuery(form)).Get(name)
	}
	return v.csrfToken
}

var packagesFolder = expect.Must(filepath.Abs("testdata/packages"))

func gunicorn(python, module string, s *packageSite) *exec.Cmd {
	return exec.Command(python, "-B", "-m", "gunicorn", "--threads", "10", "--timeout", "0", "--bind", s.alone, "--chdir", packagesFolder, module)
}

// djangoSite runs on the Python that the tests were given, unless only Debian has the package.
func djangoSite(module string) func(*testing.T, *packageSite) *exec.Cmd {
	return func(t *testing.T, s *packageSite) *exec.Cmd {
		python := debianPython
		if module == "django" || module == "allauth" {
			python = needPython(t)
		}
		needs(t, "the package for "+s.recipe, python, "-c", "import gunicorn, "+module)
		return gunicorn(python, "django_site", s)
	}
}

func flaskSite(t *testing.T, s *packageSite) *exec.Cmd {
	needs(t, "Debian's Flask-Security", debianPython, "-c", "import gunicorn, flask_security, flask_sqlalchemy, flask_mail, bcrypt")
	return gunicorn(debianPython, "flask_site", s)
}

func deviseSite(t *testing.T, _ *packageSite) *exec.Cmd {
	ruby := testserver.Program(t, "ruby")
	needs(t, "Devise", ruby, "-e", `%w[devise actionmailer activerecord puma pg].each { |name| gem name }`)
	cmd := exec.Command(ruby, filepath.Join(packagesFolder, "devise_site.rb"))
	cmd.Env = []string{"RAILS_ENV=production", "DATABASE_URL=" + withOption(testserver.NewDatabase(t), "pool=12")}
	return cmd
}

func withOption(link, option string) string {
	if strings.Contains(link, "?") {
		return link + "&" + option
	}
	return link + "?" + option
}

func laravelSite(t *testing.T, s *packageSite) *exec.Cmd {
	php, public := testserver.Program(t, "php"), t.TempDir()
	needs(t, "Laravel with SQLite", php, "-r", `require "Illuminate/autoload.php"; new PDO("sqlite::memory:");`)
	writeFile(t, filepath.Join(public, "index.php"), "<?php require '"+filepath.Join(packagesFolder, "laravel_site.php")+"';")
	cmd := exec.Command(php, "-q", "-d", "error_reporting=E_ALL&~E_DEPRECATED", "-d", "opcache.file_update_protection=0", "-S", s.alone, "-t", public)
	cmd.Env = []string{"PHP_CLI_SERVER_WORKERS=10"}
	return cmd
}

func nodeScript(t *testing.T, name string, args ...string) *exec.Cmd {
	node := testserver.Program(t, "node")
	for _, module := range []string{"better-auth", "stripe"} {
		if _, err := os.Stat(filepath.Join(packagesFolder, "node_modules", module)); err != nil {
			testserver.Missing(t, module+" (npm ci --prefix e2e/testdata/packages)")
		}
	}
	return exec.Command(node, append([]string{filepath.Join(packagesFolder, name)}, args...)...)
}

func betterAuthSite(t *testing.T, s *packageSite) *exec.Cmd {
	cmd := nodeScript(t, "better_auth_site.mjs")
	cmd.Env = []string{"ORIGIN=http://" + s.guarded, "DATABASE_URL=" + testserver.NewDatabase(t)}
	return cmd
}

func needs(t *testing.T, what, program string, args ...string) {
	t.Helper()
	if exec.Command(program, args...).Run() != nil {
		testserver.Missing(t, what)
	}
}

// packageSite is a package's site, which can be reached with oncegate and without.
type packageSite struct {
	realPackage
	t              *testing.T
	alone, guarded string
	version        string
	sidecar        *sidecar
	redis          *testserver.Redis
}

// startPackage guards the site with what oncegate init prints, and names only the addresses.
func startPackage(t *testing.T, p realPackage, settings ...string) *packageSite {
	s := &packageSite{realPackage: p, t: t, alone: testserver.Address(t), guarded: testserver.Address(t)}
	cmd := p.command(t, s)
	_, port, _ := strings.Cut(s.alone, ":")
	cmd.Dir = t.TempDir()
	cmd.Env = append(cmd.Env, "PATH="+os.Getenv("PATH"), "PACKAGE="+p.recipe, "FOLDER="+cmd.Dir, "PORT="+port)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	server := testserver.Start(t, cmd)
	t.Cleanup(func() { _ = syscall.Kill(-server.PID(), syscall.SIGKILL) }) // Its workers would outlive it.

	s.redis = testserver.StartRedis(t)
	setup := newSetup(t)
	config := setup.run(0, "init", p.recipe, "--upstream", "http://"+s.alone, "--proxy-listen", s.guarded, "--store", s.redis.URL())
	// A busy test machine is no reason for a racer to give up.
	s.sidecar = setup.with("config="+writeFile(t, filepath.Join(setup.dir, "oncegate.yaml"), config), "max_wait=25s").with(settings...).start()
	testserver.Eventually(t, "the site", func() bool {
		home := send("GET", "http://"+s.guarded+"/", "")
		s.version = strings.TrimSpace(home.body)
		return home.status == 200
	})
	return s
}

// mailed is a link that the package has just mailed to a new user.
type mailed struct {
	Link, User string
	token      string
}

func (s *packageSite) mail(address string, l packageLink, options string) (m mailed) {
	s.t.Helper()
	answer := send("GET", "http://"+address+"/test/link?kind="+l.kind+options, "")
	if json.Unmarshal([]byte(answer.body), &m) != nil || m.Link == "" {
		s.t.Fatalf("no link: %d %.200q", answer.status, answer.body)
	}
	m.token = strings.TrimSuffix(regexp.MustCompile(l.shape).FindString(m.Link), "&")
	return m
}

func (s *packageSite) actions(m mailed) int {
	return expect.Must(strconv.Atoi(send("GET", "http://"+s.alone+"/test/actions?user="+url.QueryEscape(m.User), "").body))
}

// owner is a browser of the person whom the link was sent to.
func (l packageLink) owner(address string, m mailed) *visitor {
	v := newVisitor(address)
	if l.needsSignIn {
		v.submit(v.get("/login"), m.User)
	}
	return v
}

// use goes all the way, as that person would.
func (l packageLink) use(v *visitor, m mailed, password string) reply {
	switch {
	case l.hasForm:
		page := v.open(m.Link)
		if strings.Contains(page.body, l.expired) {
			return page.reply
		}
		return v.submit(page, password).reply
	case l.script != nil:
		return v.call(l.script(v, m, password))
	}
	return v.open(m.Link).reply
}
