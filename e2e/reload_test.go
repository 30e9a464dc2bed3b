package e2e

import (
	"crypto/rand"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/signing"
	"oncegate/internal/testserver"
)

// reload sends SIGHUP, and returns what the sidecar logged up to its verdict.
func (c *sidecar) reload() (log string) {
	c.t.Helper()
	before := len(c.Output())
	c.Signal(syscall.SIGHUP)
	testserver.Eventually(c.t, "the reload", func() bool {
		log = c.Output()[before:]
		return strings.Contains(log, "msg=reloaded") || strings.Contains(log, "the reload failed")
	})
	return log
}

func withFile(t *testing.T, yaml string) (s setup, rewrite func(string)) {
	path := writeFile(t, filepath.Join(t.TempDir(), "config.yaml"), yaml)
	return newBareSetup(t).with("config=" + path), func(yaml string) { writeFile(t, path, yaml) }
}

func TestRotatingTheSecretUnderLoad(t *testing.T) {
	t.Parallel()
	for name, store := range stores {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			secretFile := writeFile(t, filepath.Join(t.TempDir(), "secret"), secret)
			base := "store: " + store(t) + "\nsecret_file: " + secretFile
			s, rewrite := withFile(t, base)
			c := s.start()
			newer := expect.Must(signing.New(signing.Options{Secrets: []string{"newer"}}))
			newerToken := func() string { return expect.Must(newer.Sign(`"`+rand.Text()+`"`, time.Now())) }
			spent := newToken()
			expect.Equal(t, "before", c.spend(spent)+" "+c.spend(newerToken()), "ok bad_signature")

			var group sync.WaitGroup
			var passes atomic.Int64
			var stop atomic.Bool
			for range 4 {
				group.Go(func() {
					for ; !stop.Load() && t.Context().Err() == nil; passes.Add(1) {
						expect.Equal(t, "during the reloads", race(newToken(), 2, c), "map[ok:1 replayed:1]")
					}
				})
			}
			writeFile(t, secretFile, "newer")
			rewrite(base + "\nfallback_secrets: " + secret)
			for range 10 {
				expect.In(t, c.reload(), "reloaded")
				expect.Equal(t, "under the new secret", race(newerToken(), 2, c), "map[ok:1 replayed:1]")
			}
			stop.Store(true)
			group.Wait()
			expect.Equal(t, "a token spent before", c.spend(spent), "replayed")
			expect.Equal(t, "passes counted", c.metric(`verifications_total.*"ok"`), float64(1+10+passes.Load()))
			expect.Equal(t, "losses", c.metric("store_losses_total"), 0)

			rewrite(base)
			c.reload()
			expect.Equal(t, "once the old secret is gone", c.spend(newToken()), "bad_signature")
		})
	}
}

func TestAReloadThatCannotBeDoneChangesNothing(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	good := "secret: " + secret + "\nstore: " + redis.URL()
	s, rewrite := withFile(t, good)
	c, spent := s.start(), newToken()
	c.spend(spent)
	for yaml, why := range map[string]string{
		good + "\nmaxage: 1":                              "did you mean max_age",
		good + "\nkey_prefix: x":                          "need a restart",
		good + "\nstate_dir: new":                         "state_dir needs a restart",
		good + "\npolicies: {slow: {store_timeout: 1m}}":  "store_timeout needs a restart",
		"secret: " + secret:                               "need a restart",
		strings.Replace(good, "//", "//nobody:wrong@", 1): "WRONGPASS",
	} {
		rewrite(yaml)
		expect.In(t, c.reload(), "the old settings stay", why)
		expect.Equal(t, "results", c.spend(spent)+" "+c.spend(newToken()), "replayed ok")
		expect.Equal(t, "oncegate_last_reload_successful", c.metric("last_reload_successful"), 0)
	}
	rewrite("secret: mistyped")
	expect.In(t, c.reload(), "reloaded")
	rewrite("secret: " + secret)
	expect.In(t, c.reload(), "need a restart")

	rewrite(good + "\nmetrics_listen: 127.0.0.1:1\npolicies: {added: {}}")
	expect.In(t, c.reload(), "metrics_listen need a restart", "reloaded")
	expect.Equal(t, "under a new name", c.get("/verify/added?token="+spent).result(), "replayed")
	expect.Equal(t, "oncegate_last_reload_successful", c.metric("last_reload_successful"), 1)
	redis.Kill()
	expect.In(t, c.reload(), "reloaded") // The store is unchanged, so it is handed on while it is down.
	rewrite(good + "\npolicies: {added: {store_timeout: 11s}}")
	expect.In(t, c.reload(), "the old settings stay")
	redis.Start()
	testserver.Eventually(t, "the fence", func() bool { return c.get("/verify/added?token="+spent).result() == "state_lost" })
}

func TestAStoreThatAReloadReplacedStillVouchesForItsWrites(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t, "--enable-debug-command", "local")
	base := "secret: " + secret + "\nstore: " + redis.URL()
	s, rewrite := withFile(t, base)
	c, token := s.start(), newToken()
	redis.Do("SAVE")
	expect.Equal(t, "first use", c.spend(token), "ok")
	rewrite(base + "\ntrust_empty_store: false")
	expect.In(t, c.reload(), "reloaded")
	redis.Do("DEBUG", "RELOAD", "NOSAVE")
	testserver.Eventually(t, "the fence", func() bool { return c.get("/peek?token="+token).result() == "state_lost" })
}
