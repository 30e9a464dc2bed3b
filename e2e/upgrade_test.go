package e2e

// These tests hold today's code to the two promises of docs/reference/upgrading.md: what was written against
// a release keeps working, and what a release stored still opens.

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/signing"
	"oncegate/internal/testserver"
)

// release is a version of oncegate that users may run, which the tests build from the repository's history.
type release struct {
	commit string
	build  func() (source string)
}

var (
	// legacyRelease keeps no roster, and has no proxy, no /site/ routes and no receipts.
	legacyRelease = newRelease("707b9d6")
	// releases are all of them, oldest first.
	releases = []release{legacyRelease, newRelease("4317bad")}
)

func newRelease(commit string) release {
	return release{commit, sync.OnceValue(func() string { return buildOnce(commit) })}
}

// buildOnce keeps a release in the user's cache, since a commit never changes and its build is slow.
func buildOnce(commit string) (source string) {
	cache := filepath.Join(expect.Must(os.UserCacheDir()), "oncegate")
	source = filepath.Join(cache, strings.Join([]string{"release", commit, runtime.Version(), runtime.GOARCH}, "-"))
	if isFile(filepath.Join(source, "oncegate")) {
		return source
	}

	expect.Must(0, os.MkdirAll(cache, 0o700))
	scratch := expect.Must(os.MkdirTemp(cache, "building-"))
	defer os.RemoveAll(scratch)
	for _, command := range [][]string{
		{"git", "-C", "..", "archive", "--output", filepath.Join(scratch, "source.tar"), commit},
		{"tar", "-C", scratch, "-xf", filepath.Join(scratch, "source.tar")},
		{"go", "build", "-C", scratch, "-buildvcs=false", "-o", "oncegate", "."},
	} {
		cmd := exec.Command(command[0], command[1:]...)
		cmd.Env = append(os.Environ(), quickLinking())
		output, err := cmd.CombinedOutput()
		if err != nil {
			panic(fmt.Sprintf("%v: %v: %s", command, err, output))
		}
	}
	err := os.Rename(scratch, source)
	if !isFile(filepath.Join(source, "oncegate")) { // Another run of the tests may have built it meanwhile.
		panic(err)
	}
	return source
}

func isFile(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// source returns the folder with the release's source and its program.
func (r release) source(t testing.TB) string {
	t.Helper()
	if exec.Command("git", "cat-file", "-e", r.commit+"^{commit}").Run() != nil {
		t.Skipf("this copy has no git history, so the release %s cannot be built", r.commit)
	}
	return r.build()
}

// as has the same folder and settings, and runs a release's program.
func (s setup) as(r release) setup {
	s.binary = filepath.Join(r.source(s.t), "oncegate")
	return s
}

func onReleases(t *testing.T, releases []release, test func(*testing.T, release)) {
	t.Parallel()
	for _, r := range releases {
		t.Run(r.commit, func(t *testing.T) {
			t.Parallel()
			test(t, r)
		})
	}
}

// onEveryStoreAndMode gives test the settings for an empty store, once for each release.
func onEveryStoreAndMode(t *testing.T, releases []release, test func(t *testing.T, r release, s setup, store, mode string)) {
	onReleases(t, releases, func(t *testing.T, r release) {
		for _, name := range []string{"redis blacklist", "sqlite blacklist", "sqlite registry", "postgres blacklist", "postgres registry"} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				store, mode, _ := strings.Cut(name, " ")
				test(t, r, newSetup(t, "store="+stores[store](t), "mode="+mode, adminSetting), store, mode)
			})
		}
	})
}

func (c *sidecar) admin(method, route, body string) reply {
	return send(method, "http://"+c.address+"/admin/"+route, body, adminHeader)
}

func (c *sidecar) revoke(body string) {
	c.t.Helper()
	expect.Equal(c.t, "revoking "+body, c.admin("POST", "revoke/default", body).status, 204)
}

func (c *sidecar) issueFor(subject string) string {
	c.t.Helper()
	token, r := c.issue(`{"subject":"` + subject + `"}`)
	expect.Equal(c.t, "issuing", r.status, 201)
	return token
}

// viaNginx asks as nginx does, with a request id.
func (c *sidecar) viaNginx(token, requestID string) string {
	return send("GET", "http://"+c.address+"/auth/nginx/default/"+requestID, "", "X-Original-Method: GET", "X-Original-Uri: /?token="+token).result()
}

// newRequestID looks like nginx's $request_id.
func newRequestID() string { return idOf(rand.Text())[:32] }

func idOf(token string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(token))) }

var stores = map[string]func(testing.TB) (url string){
	"redis":  func(t testing.TB) string { return testserver.StartRedis(t).URL() },
	"sqlite": databases["sqlite"], "postgres": databases["postgres"],
}

func TestWhatAReleaseStoredStillOpens(t *testing.T) {
	onEveryStoreAndMode(t, releases, func(t *testing.T, r release, s setup, store, mode string) {
		old := s.as(r).start()
		spent, unspent, requestID := old.issueFor("1"), old.issueFor("1"), newRequestID()
		signed := old.run(0, "sign", `{"user_id":1}`)
		expect.Equal(t, "first use", old.viaNginx(spent, requestID), "ok")
		byToken, byID, bySubject := old.issueFor("2"), old.issueFor("2"), old.issueFor("3")
		old.revoke(`{"token":"` + byToken + `"}`)
		old.revoke(`{"token_id":"` + idOf(byID) + `"}`)
		old.revoke(`{"subject":"3","wait":false}`)
		history := old.admin("GET", "history/default?subject=1", "").body
		var usedTwice string
		if mode == "blacklist" {
			usedTwice = newToken()
			expect.Equal(t, "two of three uses", race(usedTwice, 2, old.with("max_uses=3").start()), "map[ok:2]")
		}
		old.Stop(syscall.SIGTERM)

		s.run(0, "check")
		c := s.start()
		if store != "redis" {
			expect.In(t, history, idOf(spent))
			expect.Equal(t, "the history", c.admin("GET", "history/default?subject=1", "").body, history)
		}
		expect.Equal(t, "the spent token", c.spend(spent), "replayed")
		expect.Equal(t, "the gateway's repeat of the request that spent it", c.viaNginx(spent, requestID), "ok")
		for _, token := range []string{unspent, signed} {
			expect.Equal(t, "a token that was issued and not used", race(token, 2, c), "map[ok:1 replayed:1]")
		}
		for _, token := range []string{byToken, byID, bySubject} {
			expect.Equal(t, "a revoked token", c.spend(token), "revoked")
		}
		if usedTwice != "" {
			expect.Equal(t, "the third of three uses", race(usedTwice, 3, s.with("max_uses=3").start()), "map[ok:1 replayed:2]")
		}
		expect.Equal(t, "losses", c.metric("store_losses_total"), 0)
	})
}

func TestAReleaseRunsBesideTodaysCode(t *testing.T) {
	onEveryStoreAndMode(t, releases, func(t *testing.T, r release, s setup, _, _ string) {
		elsewhere := s
		elsewhere.dir = t.TempDir()
		old := s.as(r).start()
		expect.Equal(t, "before the upgrade", old.spend(old.issueFor("1")), "ok")
		today := elsewhere.start()
		old.kill() // an old sidecar must also be able to restart in the middle of the upgrade
		old = old.start()
		for i, both := range [][2]*sidecar{{old, today}, {today, old}} {
			one, other := both[0], both[1]
			for range 20 {
				expect.Equal(t, "a race", race(one.issueFor("1"), 8, one, other), "map[ok:1 replayed:7]")
			}
			token, requestID := one.issueFor("1"), newRequestID()
			expect.Equal(t, "a gateway's request and its repeat", one.viaNginx(token, requestID)+" "+other.viaNginx(token, requestID), "ok ok")
			expect.Equal(t, "another request", other.viaNginx(token, newRequestID()), "replayed")

			subject := fmt.Sprint("revoked ", i)
			byToken, bySubject := other.issueFor("1"), other.issueFor(subject)
			one.revoke(`{"token":"` + byToken + `"}`)
			one.revoke(`{"subject":"` + subject + `","wait":false}`)
			expect.Equal(t, "revoked by the other release", other.spend(byToken)+" "+other.spend(bySubject), "revoked revoked")
		}
		expect.Equal(t, "losses", old.metric("store_losses_total")+today.metric("store_losses_total"), 0)
	})
}

func TestAReleaseSharesRepeats(t *testing.T) {
	onEveryStoreAndMode(t, releases, func(t *testing.T, r release, s setup, _, mode string) {
		for setting, want := range map[string]string{"reuse_window=1h": "map[ok:7]", "max_uses=3": "map[ok:2 replayed:5]"} {
			if mode == "registry" && setting == "max_uses=3" {
				continue
			}
			both := []*sidecar{s.as(r).with(setting).start(), s.with(setting).start()}
			for _, first := range both {
				token := first.issueFor("1")
				expect.Equal(t, "first use", first.spend(token), "ok")
				expect.Equal(t, setting, race(token, 7, both...), want)
			}
		}
	})
}

func TestTheLegacyTablesAreNoEmptyStore(t *testing.T) {
	t.Parallel()
	for name, database := range databases {
		s, unspent := newSetup(t, "store="+database(t), "trust_empty_store=false"), newToken()
		expect.Equal(t, "first use", s.as(legacyRelease).start().spend(newToken()), "ok")
		expect.Equal(t, name, s.start().spend(unspent), "ok")
	}
}

func TestAReleaseSharesTheFence(t *testing.T) {
	onReleases(t, releases, func(t *testing.T, r release) {
		redis := testserver.StartRedis(t)
		s := newSetup(t, "store="+redis.URL(), adminSetting)
		old, spent := s.as(r).start(), newToken()
		expect.Equal(t, "first use", old.spend(spent), "ok")
		old.kill()
		redis.Do("FLUSHALL")
		today := s.start()
		expect.Equal(t, "after a loss that only the old state_dir shows", today.spend(spent), "state_lost")

		old = newSetup(t, "store="+redis.URL(), adminSetting).as(r).start()
		expect.Equal(t, "on an old sidecar that never saw that loss", old.spend(spent), "state_lost")
		for _, both := range [][2]*sidecar{{old, today}, {today, old}} {
			one, other := both[0], both[1]
			unspent := newToken()
			other.Signal(syscall.SIGSTOP)
			redis.Do("FLUSHALL")
			expect.Equal(t, "on the sidecar that raises the fence", one.spend(unspent), "state_lost")
			other.Signal(syscall.SIGCONT)
			expect.Equal(t, "on the other", other.spend(unspent), "state_lost")
			expect.In(t, other.admin("GET", "fence/default", "").body, `"active":true`, `"cause":"emptied"`)
			for range 3 { // one for each flush so far
				today.awaitReady()
				expect.Equal(t, "lifting it", other.admin("DELETE", "fence/default", "").status, 204)
			}
			expect.Equal(t, "once it is lifted", race(unspent, 2, one, other), "map[ok:1 replayed:1]")
		}
	})
}

func TestATokenSpentByAReleaseStaysSpentWhenMaxAgeIsRaised(t *testing.T) {
	onEveryStoreAndMode(t, releases, func(t *testing.T, r release, s setup, _, _ string) {
		old := s.as(r).with("max_age=4s", "clock_skew=0", "history=0").start()
		token := old.issueFor("1")
		expect.Equal(t, "first use", old.spend(token), "ok")
		today := s.start()
		var result string
		testserver.Eventually(t, "the record of that use to go", func() bool { result = today.spend(token); return result != "replayed" })
		expect.Equal(t, "then "+result, result == "state_lost" || result == "unknown", true)
	})
}

func TestAReleasesGatewayFilesStillWork(t *testing.T) {
	onReleases(t, releases, func(t *testing.T, r release) {
		source := r.source(t)
		for name := range gateways {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				s, link := startSite(t, name, source), "/reset?token="+newToken()
				expect.Equal(t, "HEAD", s.send("HEAD", link, "").result(), "probe")
				expect.Equal(t, "first use", s.get(link, "X-Token-Subject: forged").status, 200)
				expect.In(t, s.get(link, "Accept: text/html").body, "<h1>", "already been used")
				if seen := s.seen(); len(seen) != 1 || seen[0].Header.Get("X-Token-Subject") != "123" {
					t.Errorf("the application saw %v", seen)
				}

				s = startSite(t, name, source, "spend_on=confirm")
				expect.In(t, s.get(link).body, "Continue")
				cookie, _, _ := strings.Cut(s.send("POST", link, "").header.Get("Set-Cookie"), ";")
				expect.Equal(t, "after the click", s.get(link, "Cookie: "+cookie).status, 200)
			})
		}
	})
}

// Today's answers may have more headers and fields than a release's, and never fewer.
func TestAReleasesAnswersStay(t *testing.T) {
	onReleases(t, releases, func(t *testing.T, r release) {
		config := writeFile(t, filepath.Join(t.TempDir(), "config.yaml"),
			"policies: {default: {}, form: {spend_on: submit}, button: {spend_on: confirm}, bound: {path_field: p}}")
		old := newSetup(t, "config="+config, adminSetting).as(r).start()
		today := newSetup(t, "config="+config, adminSetting).start()
		dated := func(d time.Duration) string { return expect.Must(signer.Sign("1", time.Now().Add(d))) }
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
			{"GET /verify?token=" + expect.Must(expect.Must(signing.New(signing.Options{Secrets: []string{"x"}})).Sign("1", time.Now())), nil},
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
			expect.Equal(t, what+": status", is.status, was.status)
			for name := range was.header {
				if name != "Date" && name != "Content-Length" {
					expect.Equal(t, what+": "+name, is.header.Get(name), was.header.Get(name))
				}
			}
			if was.status != http.StatusBadRequest && was.status != http.StatusNotFound { // whose text is advice
				expect.In(t, is.body, strings.Split(strings.Trim(was.body, "{}\n"), ",")...)
			}
		}
	})
}

func TestAReleasesSettingsCommandsAndMetricsStay(t *testing.T) {
	onReleases(t, releases, func(t *testing.T, r release) {
		s := newSetup(t, "config="+filepath.Join(r.source(t), "config.example.yaml"), "store="+stores["redis"](t))
		old := s.as(r)
		for _, command := range []string{"", "serve", "sign", "inspect", "check", "purge", "healthcheck", "version"} {
			args := strings.Fields(command + " --help")
			expect.In(t, s.run(0, args...), regexp.MustCompile(`--[a-z-]+ `).FindAllString(old.run(0, args...), -1)...)
		}
		series := regexp.MustCompile(`(?m)^oncegate_\w+(\{.*\})? `).FindAllString(old.start().get("/metrics").body, -1)
		expect.Equal(t, "the release has series", len(series) > 50, true)
		metrics := s.start().get("/metrics").body
		for _, name := range series {
			if !strings.Contains(name, "build_info") && !strings.Contains(metrics, name) {
				t.Errorf("the series %s is gone", name)
			}
		}
	})
}

func TestBesideALegacySidecarItsRuleHolds(t *testing.T) {
	t.Parallel()
	t.Run("it spends and dies within the lost writes", func(t *testing.T) {
		t.Parallel()
		redis := testserver.StartRedis(t)
		today, token := newSetup(t, "store="+redis.URL()).start(), newToken()
		old := newSetup(t, "store="+redis.URL()).as(legacyRelease).start()
		redis.Do("SAVE")
		expect.Equal(t, "first use", old.spend(token), "ok")
		old.kill()
		redis.Kill()
		redis.Start()
		expect.Equal(t, "the replay", today.answer(token), "state_lost")
	})
	t.Run("a durable restart", func(t *testing.T) {
		t.Parallel()
		redis := testserver.StartRedis(t, durable...)
		old, unused := newSetup(t, "store="+redis.URL()).as(legacyRelease).start(), []string{newToken(), newToken()}
		today := newSetup(t, "store="+redis.URL()).start()
		redis.Kill()
		redis.Start()
		expect.Equal(t, "unused links", today.answer(unused[0])+" "+old.answer(unused[1]), "ok ok")
	})
	t.Run("once it has stopped", func(t *testing.T) {
		t.Parallel()
		redis, unused := testserver.StartRedis(t), newToken()
		old := newSetup(t, "store="+redis.URL()).as(legacyRelease).start()
		today := newSetup(t, "store="+redis.URL()).start()
		old.Stop(syscall.SIGTERM)
		testserver.Eventually(t, "that to be noticed", func() bool {
			guard := redis.Do("GET", "used_token:oncegate:guard").(string)
			return strings.Contains(guard, "roster") && !strings.Contains(guard, "first_release")
		})
		redis.Restart()
		expect.Equal(t, "an unused link", today.answer(unused), "ok")
	})
}

// The tests below are about what the legacy release does not have.

func TestAReleaseSharesReceipts(t *testing.T) {
	onEveryStoreAndMode(t, releases[1:], func(t *testing.T, r release, s setup, _, _ string) {
		s = s.with("release_on=asked", "max_releases=2")
		elsewhere := s
		elsewhere.dir = t.TempDir()
		old, today := s.as(r).start(), elsewhere.start()
		token := old.issueFor("1")
		useAndRelease := func(user, releaser *sidecar) reply {
			var answer struct{ Receipt string }
			expect.Must(0, json.Unmarshal([]byte(user.get("/verify?token="+token).body), &answer))
			expect.Equal(t, "while it is held", releaser.spend(token), "replayed")
			return send("POST", "http://"+releaser.address+"/release", "receipt="+answer.Receipt)
		}
		expect.Equal(t, "an old receipt", useAndRelease(old, today).status, 204)
		expect.Equal(t, "a new receipt, on the old sidecar", useAndRelease(today, old).status, 204)
		expect.In(t, useAndRelease(old, today).body, "max_releases")
		expect.Equal(t, "losses", old.metric("store_losses_total")+today.metric("store_losses_total"), 0)
	})
}

func TestAReleaseAnswersTheSameRollCall(t *testing.T) {
	onReleases(t, releases[1:], func(t *testing.T, r release) {
		// mixed puts the release in the place of one of the pair, and then lets something happen.
		mixed := func(oldOne int, happen redisEvent, args ...string) func(*testing.T) *fleet {
			return quietly(func(f *fleet, redis *testserver.Redis) {
				f.at(oldOne).Stop(syscall.SIGTERM)
				f.sidecars[oldOne].Store(f.at(oldOne).as(r).start())
				f.spendSome()
				happen(f, redis)
			}, args...)
		}
		for oldOne := range 2 {
			t.Run(fmt.Sprint("a clean restart ", oldOne), restartCase{
				rollCall: "harmless",
				happen:   mixed(oldOne, func(_ *fleet, r *testserver.Redis) { r.Restart() }),
			}.run)
			t.Run(fmt.Sprint("the other dies with a durable Redis ", oldOne), restartCase{
				rollCall: "harmless",
				happen: mixed(oldOne, func(f *fleet, r *testserver.Redis) {
					f.replace(1, syscall.SIGKILL, func() { crash(r) })
				}, durable...),
			}.run)
			t.Run(fmt.Sprint("only the other has lost a pass ", oldOne), restartCase{
				cause: "server_changed", rollCall: "write_lost",
				happen: mixed(oldOne, func(f *fleet, r *testserver.Redis) {
					r.Do("SAVE")
					expect.Equal(f.t, "first use", f.click(1), "ok")
					crash(r)
				}),
			}.run)
		}
	})
}

func TestAReleasesSiteRoutesAndProxyAnswerAsBefore(t *testing.T) {
	onReleases(t, releases[1:], func(t *testing.T, r release) {
		// The application's answer shows what it was given.
		app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_ = json.NewEncoder(w).Encode([]any{r.RequestURI, r.Header})
		}))
		t.Cleanup(app.Close)
		config := writeFile(t, filepath.Join(t.TempDir(), "config.yaml"), `policies:
  link: {token_from: ["query:token", "path:/r/{token}/"], paths: [/link]}
  form: {salt: form, paths: [/form], spend_on: submit}`)
		start := func(s setup) (routes, proxy string) {
			proxy = testserver.Address(t)
			return s.with("config="+config, "upstream="+app.URL, "proxy_listen="+proxy).start().address, proxy
		}
		oldRoutes, oldProxy := start(newSetup(t).as(r))
		routes, proxy := start(newSetup(t))

		for _, line := range []string{
			"GET /", "GET /link", "HEAD /link?token={T}", "GET /link?token={T}", "GET /elsewhere?a=1&token=3D{T}).", "GET /r/{T}Thanks",
			"GET /form?token={T}", "GET /link?token={T};token=" + newToken(), "GET /link/../form",
		} {

			method, uri, _ := strings.Cut(line, " ")
			viaGateway, viaProxy := strings.ReplaceAll(uri, "{T}", newToken()), strings.ReplaceAll(uri, "{T}", newToken())
			ask := func(routes, proxy string) (all string) {
				for range 2 { // The second time, the token may be spent.
					for _, answer := range []reply{
						send("GET", "http://"+routes+"/site/traefik", "", "X-Forwarded-Method: "+method, "X-Forwarded-Uri: "+viaGateway),
						send(method, "http://"+proxy+viaProxy, "", "X-Forwarded-Host: site.example"),
					} {
						answer.header.Del("Date")
						all += fmt.Sprintln(answer)
					}
				}
				return all
			}
			expect.Equal(t, line, ask(routes, proxy), ask(oldRoutes, oldProxy))
		}
	})
}

// A sidecar of a release knows nothing of running uses, and must refuse their tokens.
func TestAReleaseRefusesWhatIsRunningOrDone(t *testing.T) {
	onEveryStoreAndMode(t, releases, func(t *testing.T, r release, s setup, _, _ string) {
		arrived, letGo := make(chan bool), make(chan bool)
		app := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { arrived <- true; <-letGo }))
		defer app.Close()
		old := s.as(r).start()
		for releaseOn, afterwards := range map[string]string{"422": "replayed", "always": "ok"} {
			today, address := s, testserver.Address(t)
			today.dir = t.TempDir()
			today.with("upstream="+app.URL, "proxy_listen="+address, "spend_on=submit", "release_on="+releaseOn).start()
			token, answered := old.issueFor("1"), make(chan int)
			go func() { answered <- send("POST", "http://"+address+"/?token="+token, "").status }()
			<-arrived
			expect.Equal(t, "while it runs", old.spend(token), "replayed")
			letGo <- true
			expect.Equal(t, "its answer", <-answered, 200)
			expect.Equal(t, "after release_on: "+releaseOn, old.spend(token), afterwards)
			expect.Equal(t, "and then in today's proxy", send("POST", "http://"+address+"/?token="+token, "").result(), "replayed")
		}
		expect.Equal(t, "losses", old.metric("store_losses_total"), 0)
	})
}
