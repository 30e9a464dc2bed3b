package e2e

// These tests hold today's code to the two promises of docs/operations.md: what was written against
// a release keeps working, and what a release stored still opens.

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"oncegate/internal/signing"
	"oncegate/internal/testserver"
)

const firstReleaseCommit = "707b9d6"

var buildFirstRelease = sync.OnceValue(func() string {
	source := filepath.Join(binFolder, firstReleaseCommit)
	must(0, os.Mkdir(source, 0o700))
	for _, command := range [][]string{
		{"git", "-C", "..", "archive", "--output", source + ".tar", firstReleaseCommit},
		{"tar", "-C", source, "-xf", source + ".tar"},
		{"go", "build", "-C", source, "-buildvcs=false", "-o", "oncegate", "."},
	} {
		if output, err := exec.Command(command[0], command[1:]...).CombinedOutput(); err != nil {
			panic(fmt.Sprintf("%v: %v: %s", command, err, output))
		}
	}
	return source
})

// firstRelease returns the folder with that release's source and its program.
func firstRelease(t testing.TB) string {
	t.Helper()
	if exec.Command("git", "cat-file", "-e", firstReleaseCommit+"^{commit}").Run() != nil {
		t.Skip("this copy has no git history, so the first release cannot be built")
	}
	return buildFirstRelease()
}

// asFirstRelease has the same folder and settings, and runs the first release's program.
func (s setup) asFirstRelease() setup {
	s.binary = filepath.Join(firstRelease(s.t), "oncegate")
	return s
}

func (c *sidecar) admin(method, route, body string) reply {
	return send(method, "http://"+c.address+"/admin/"+route, body, adminHeader)
}

func (c *sidecar) revoke(body string) {
	c.t.Helper()
	expect(c.t, "revoking "+body, c.admin("POST", "revoke/default", body).status, 204)
}

func (c *sidecar) issueFor(subject string) string {
	c.t.Helper()
	token, r := c.issue(`{"subject":"` + subject + `"}`)
	expect(c.t, "issuing", r.status, 201)
	return token
}

// viaNginx asks as nginx does, with a request id.
func (c *sidecar) viaNginx(token, requestID string) string {
	return send("GET", "http://"+c.address+"/auth/nginx/default/"+requestID, "", "X-Original-Method: GET", "X-Original-Uri: /?token="+token).result()
}

// newRequestID looks like nginx's $request_id.
func newRequestID() string { return idOf(rand.Text())[:32] }

func idOf(token string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(token))) }

// onEveryStoreAndMode gives test the settings for an empty store.
func onEveryStoreAndMode(t *testing.T, test func(t *testing.T, s setup, store, mode string)) {
	t.Parallel()
	firstRelease(t)
	for _, name := range []string{"redis blacklist", "sqlite blacklist", "sqlite registry", "postgres blacklist", "postgres registry"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			store, mode, _ := strings.Cut(name, " ")
			test(t, newSetup(t, "store="+stores[store](t), "mode="+mode, adminSetting), store, mode)
		})
	}
}

var stores = map[string]func(testing.TB) (url string){
	"redis":  func(t testing.TB) string { return testserver.StartRedis(t).URL() },
	"sqlite": databases["sqlite"], "postgres": databases["postgres"],
}

func TestWhatTheFirstReleaseStoredStillOpens(t *testing.T) {
	onEveryStoreAndMode(t, func(t *testing.T, s setup, store, mode string) {
		old := s.asFirstRelease().start()
		spent, unspent, requestID := old.issueFor("1"), old.issueFor("1"), newRequestID()
		signed := old.run(0, "sign", `{"user_id":1}`)
		expect(t, "first use", old.viaNginx(spent, requestID), "ok")
		byToken, byID, bySubject := old.issueFor("2"), old.issueFor("2"), old.issueFor("3")
		old.revoke(`{"token":"` + byToken + `"}`)
		old.revoke(`{"token_id":"` + idOf(byID) + `"}`)
		old.revoke(`{"subject":"3","wait":false}`)
		history := old.admin("GET", "history/default?subject=1", "").body
		var usedTwice string
		if mode == "blacklist" {
			usedTwice = newToken()
			expect(t, "two of three uses", race(usedTwice, 2, old.with("max_uses=3").start()), "map[ok:2]")
		}
		old.Stop(syscall.SIGTERM)

		s.run(0, "check")
		c := s.start()
		if store != "redis" {
			expectIn(t, history, idOf(spent))
			expect(t, "the history", c.admin("GET", "history/default?subject=1", "").body, history)
		}
		expect(t, "the spent token", c.spend(spent), "replayed")
		expect(t, "the gateway's repeat of the request that spent it", c.viaNginx(spent, requestID), "ok")
		for _, token := range []string{unspent, signed} {
			expect(t, "a token that was issued and not used", race(token, 2, c), "map[ok:1 replayed:1]")
		}
		for _, token := range []string{byToken, byID, bySubject} {
			expect(t, "a revoked token", c.spend(token), "revoked")
		}
		if usedTwice != "" {
			expect(t, "the third of three uses", race(usedTwice, 3, s.with("max_uses=3").start()), "map[ok:1 replayed:2]")
		}
		expect(t, "losses", c.metric("store_losses_total"), 0)
	})
}

func TestBothReleasesRunSideBySide(t *testing.T) {
	onEveryStoreAndMode(t, func(t *testing.T, s setup, _, _ string) {
		elsewhere := s
		elsewhere.dir = t.TempDir()
		old := s.asFirstRelease().start()
		expect(t, "before the upgrade", old.spend(old.issueFor("1")), "ok")
		today := elsewhere.start()
		old.kill() // an old sidecar must also be able to restart in the middle of the upgrade
		old = old.start()
		for i, both := range [][2]*sidecar{{old, today}, {today, old}} {
			one, other := both[0], both[1]
			for range 20 {
				expect(t, "a race", race(one.issueFor("1"), 8, one, other), "map[ok:1 replayed:7]")
			}
			token, requestID := one.issueFor("1"), newRequestID()
			expect(t, "a gateway's request and its repeat", one.viaNginx(token, requestID)+" "+other.viaNginx(token, requestID), "ok ok")
			expect(t, "another request", other.viaNginx(token, newRequestID()), "replayed")

			subject := fmt.Sprint("revoked ", i)
			byToken, bySubject := other.issueFor("1"), other.issueFor(subject)
			one.revoke(`{"token":"` + byToken + `"}`)
			one.revoke(`{"subject":"` + subject + `","wait":false}`)
			expect(t, "revoked by the other release", other.spend(byToken)+" "+other.spend(bySubject), "revoked revoked")
		}
		expect(t, "losses", old.metric("store_losses_total")+today.metric("store_losses_total"), 0)
	})
}

func TestBothReleasesShareRepeats(t *testing.T) {
	onEveryStoreAndMode(t, func(t *testing.T, s setup, _, mode string) {
		for setting, want := range map[string]string{"reuse_window=1h": "map[ok:7]", "max_uses=3": "map[ok:2 replayed:5]"} {
			if mode == "registry" && setting == "max_uses=3" {
				continue
			}
			both := []*sidecar{s.asFirstRelease().with(setting).start(), s.with(setting).start()}
			for _, first := range both {
				token := first.issueFor("1")
				expect(t, "first use", first.spend(token), "ok")
				expect(t, setting, race(token, 7, both...), want)
			}
		}
	})
}

func TestTheFirstReleasesTablesAreNoEmptyStore(t *testing.T) {
	t.Parallel()
	for name, database := range databases {
		s, unspent := newSetup(t, "store="+database(t), "trust_empty_store=false"), newToken()
		expect(t, "first use", s.asFirstRelease().start().spend(newToken()), "ok")
		expect(t, name, s.start().spend(unspent), "ok")
	}
}

func TestBothReleasesShareTheFence(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	s := newSetup(t, "store="+redis.URL(), adminSetting)
	old, spent := s.asFirstRelease().start(), newToken()
	expect(t, "first use", old.spend(spent), "ok")
	old.kill()
	redis.Do("FLUSHALL")
	today := s.start()
	expect(t, "after a loss that only the old state_dir shows", today.spend(spent), "state_lost")

	old = newSetup(t, "store="+redis.URL(), adminSetting).asFirstRelease().start()
	expect(t, "on an old sidecar that never saw that loss", old.spend(spent), "state_lost")
	for _, both := range [][2]*sidecar{{old, today}, {today, old}} {
		one, other := both[0], both[1]
		unspent := newToken()
		other.Signal(syscall.SIGSTOP)
		redis.Do("FLUSHALL")
		expect(t, "on the sidecar that raises the fence", one.spend(unspent), "state_lost")
		other.Signal(syscall.SIGCONT)
		expect(t, "on the other", other.spend(unspent), "state_lost")
		expectIn(t, other.admin("GET", "fence/default", "").body, `"active":true`, `"cause":"emptied"`)
		for range 3 { // one for each flush so far
			today.awaitReady()
			expect(t, "lifting it", other.admin("DELETE", "fence/default", "").status, 204)
		}
		expect(t, "once it is lifted", race(unspent, 2, one, other), "map[ok:1 replayed:1]")
	}
}

func TestATokenSpentByTheFirstReleaseStaysSpentWhenMaxAgeIsRaised(t *testing.T) {
	onEveryStoreAndMode(t, func(t *testing.T, s setup, _, _ string) {
		old := s.asFirstRelease().with("max_age=4s", "clock_skew=0", "history=0").start()
		token := old.issueFor("1")
		expect(t, "first use", old.spend(token), "ok")
		today := s.start()
		var result string
		testserver.Eventually(t, "the record of that use to go", func() bool { result = today.spend(token); return result != "replayed" })
		expect(t, "then "+result, result == "state_lost" || result == "unknown", true)
	})
}

func TestTheFirstReleasesGatewayFilesStillWork(t *testing.T) {
	t.Parallel()
	source := firstRelease(t)
	for name := range gateways {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, link := startSite(t, name, source), "/reset?token="+newToken()
			expect(t, "HEAD", s.send("HEAD", link, "").result(), "probe")
			expect(t, "first use", s.get(link, "X-Token-Subject: forged").status, 200)
			expectIn(t, s.get(link, "Accept: text/html").body, "<h1>", "already been used")
			if seen := s.seen(); len(seen) != 1 || seen[0].Header.Get("X-Token-Subject") != "123" {
				t.Errorf("the application saw %v", seen)
			}

			s = startSite(t, name, source, "spend_on=confirm")
			expectIn(t, s.get(link).body, "Continue")
			cookie, _, _ := strings.Cut(s.send("POST", link, "").header.Get("Set-Cookie"), ";")
			expect(t, "after the click", s.get(link, "Cookie: "+cookie).status, 200)
		})
	}
}

// Today's answers may have more headers and fields than the first release's, and never fewer.
func TestTheFirstReleasesAnswersStay(t *testing.T) {
	t.Parallel()
	config := writeFile(t, filepath.Join(t.TempDir(), "config.yaml"),
		"policies: {default: {}, form: {spend_on: submit}, button: {spend_on: confirm}, bound: {path_field: p}}")
	old := newSetup(t, "config="+config, adminSetting).asFirstRelease().start()
	today := newSetup(t, "config="+config, adminSetting).start()
	dated := func(d time.Duration) string { return must(signer.Sign("1", time.Now().Add(d))) }
	token, form := newToken(), newToken()
	traefik := func(method, token string) []string {
		return []string{"X-Forwarded-Method: " + method, "X-Forwarded-Uri: /?token=" + token}
	}
	for _, c := range []struct {
		line    string
		headers []string
	}{
		{"GET /peek?token=" + token, nil}, {"HEAD /verify?token=" + token, nil}, {"PUT /verify?token=" + token, nil},
		{"GET /verify?token=" + token, nil}, {"GET /verify/default?token=" + token, nil},
		{"GET /verify", nil}, {"GET /verify?token=x", nil}, {"GET /verify/none", nil}, {"GET /auth", nil},
		{"GET /verify?token=" + must(must(signing.New(signing.Options{Secrets: []string{"x"}})).Sign("1", time.Now())), nil},
		{"GET /verify?token=" + dated(-time.Hour), nil}, {"GET /verify?token=" + dated(time.Hour), nil},
		{"GET /verify?token=" + strings.Repeat("a", 9000), nil},
		{"GET /verify/bound?token=" + newToken(), nil}, {"GET /verify/bound?path=/b&token=" + tokenFor(`{"p":"/a"}`), nil},
		{"GET /auth/traefik/form", traefik("GET", form)}, {"GET /auth/caddy/form", traefik("POST", form)},
		{"GET /auth/traefik/button", append(traefik("GET", newToken()), "Accept: application/json")},
		{"GET /auth/envoy/default/a?token=" + newToken(), nil}, {"GET /auth/nginx/default", nil},
		{"GET /auth/ingress-nginx/default", []string{"X-Original-Method: GET", "X-Original-Url: http://a/?token=" + newToken()}},
		{"GET /page/nginx/default", []string{"X-Token-Result: expired"}},
		{"GET /healthz", nil}, {"GET /readyz", nil},
		{"GET /admin/fence/default", nil}, {"DELETE /admin/fence/default", []string{adminHeader}},
		{"POST /admin/revoke/default", []string{adminHeader}}, {"GET /admin/history/default?subject=none", []string{adminHeader}},
	} {
		method, path, _ := strings.Cut(c.line, " ")
		was, is := send(method, "http://"+old.address+path, "", c.headers...), send(method, "http://"+today.address+path, "", c.headers...)
		what := c.line[:min(len(c.line), 40)]
		expect(t, what+": status", is.status, was.status)
		for name := range was.header {
			if name != "Date" && name != "Content-Length" {
				expect(t, what+": "+name, is.header.Get(name), was.header.Get(name))
			}
		}
		if was.status != http.StatusBadRequest && was.status != http.StatusNotFound { // whose text is advice
			expectIn(t, is.body, strings.Split(strings.Trim(was.body, "{}\n"), ",")...)
		}
	}
}

func TestTheFirstReleasesSettingsCommandsAndMetricsStay(t *testing.T) {
	t.Parallel()
	s := newSetup(t, "config="+filepath.Join(firstRelease(t), "config.example.yaml"), "store="+stores["redis"](t))
	old := s.asFirstRelease()
	for _, command := range []string{"", "serve", "sign", "inspect", "check", "purge", "healthcheck", "version"} {
		args := strings.Fields(command + " --help")
		expectIn(t, s.run(0, args...), regexp.MustCompile(`--[a-z-]+ `).FindAllString(old.run(0, args...), -1)...)
	}
	series := regexp.MustCompile(`(?m)^oncegate_\w+(\{.*\})? `).FindAllString(old.start().get("/metrics").body, -1)
	expect(t, "the first release has series", len(series) > 50, true)
	metrics := s.start().get("/metrics").body
	for _, name := range series {
		if !strings.Contains(name, "build_info") && !strings.Contains(metrics, name) {
			t.Errorf("the series %s is gone", name)
		}
	}
}
