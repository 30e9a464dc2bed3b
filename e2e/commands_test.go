package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

func TestTheLineThatDevPrintsPassesOnce(t *testing.T) {
	t.Parallel()
	address := testserver.Address(t)
	_, port, _ := strings.Cut(address, ":")
	// What is set for a real deployment must not be used.
	s := newSetup(t, "listen=0.0.0.0:"+port, "store=redis://"+testserver.Address(t), "config=none.yaml")
	dev := testserver.Start(t, s.command("serve", "--dev"))
	var line []string
	testserver.Eventually(t, "the curl line", func() bool {
		line = regexp.MustCompile(`(?m)^curl '(.*)'$`).FindStringSubmatch(dev.Output())
		return line != nil
	})
	expect.In(t, line[1], "http://"+address+"/verify")
	expect.Equal(t, "a token of the real secret", send("GET", "http://"+address+"/verify?token="+newToken(), "").result(), "bad_signature")
	expect.Equal(t, "first use", send("GET", line[1], "").result(), "ok")
	expect.Equal(t, "second use", send("GET", line[1], "").result(), "replayed")
	expect.Equal(t, "status", dev.Stop(syscall.SIGTERM), 0)
	expect.Equal(t, "files left", len(expect.Must(os.ReadDir(s.dir))), 0)
}

func TestWrongCallsExitWith2(t *testing.T) {
	t.Parallel()
	s := newSetup(t)
	bare := setup{t: t, dir: s.dir}
	expect.In(t, bare.run(2), "secret")
	expect.In(t, s.with("secret=").run(2, "serve"), "secret")
	expect.In(t, bare.run(2, "--config", expect.Must(filepath.Abs("../config.example.yaml"))), "ONCEGATE_SECRET")
	expect.In(t, s.with("config=none.yaml").run(2, "check"), "none.yaml")
	expect.In(t, s.run(2, "serv"), "did you mean serve")
	expect.In(t, s.run(2, "sign"), "PAYLOAD")
	expect.In(t, s.run(2, "sign", "hello"), "not JSON")
	expect.In(t, s.run(2, "sign", "1", "--policy", "x"), "default")
	expect.In(t, s.run(2, "serve", "--dev", "--store", "sqlite:x"), "--store")
	s.run(2, "--secret="+secret)
	s.run(2, "inspect", "-"+secret)
	s.run(2, secret)
	expect.Equal(t, "files made", len(expect.Must(os.ReadDir(s.dir))), 0)
	expect.In(t, bare.run(0, "version"), "oncegate ")
	expect.In(t, bare.run(0, "sign", "--help"), "nonce")
}

func TestSignAndInspect(t *testing.T) {
	t.Parallel()
	s := newSetup(t)
	c := s.start()
	token := s.run(0, "sign", `{"user_id": 7}`)
	expect.In(t, s.run(0, "inspect", "https://example.com/a?token="+strings.ReplaceAll(token, ":", "%3A")+"#top"), `"user_id":7`, "unspent")
	expect.Equal(t, "after inspect", c.spend(token), "ok")
	expect.Equal(t, "the same payload again", c.spend(s.run(0, "sign", `{"user_id": 7}`)), "ok")
	expect.In(t, s.run(1, "inspect", token), "replayed", "spent at")
	expect.In(t, s.with("algorithm=sha1").run(1, "inspect", token), "bad_signature", "algorithm: sha256")
	named := s.with("config=" + writeFile(t, filepath.Join(s.dir, "c.yaml"), "policies: {a: {salt: a}, b: {salt: b}}"))
	expect.In(t, named.run(1, "inspect", "--policy=a", named.run(0, "sign", "--policy=b", "{}")), "--policy b")
}

func TestCheckAndHealthcheck(t *testing.T) {
	t.Parallel()
	s := newSetup(t)
	expect.In(t, s.run(0, "check"), "warning: salt", "ok: policy default")
	expect.Equal(t, "files made", len(expect.Must(os.ReadDir(s.dir))), 0)
	down := s.with("store=redis://user:" + secret + "@" + testserver.Address(t))
	expect.In(t, down.run(1, "check"), "refused")
	c := down.launch()
	probe := setup{t: t, dir: s.dir, settings: []string{"listen=" + c.address}}
	probe.run(0, "healthcheck")
	probe.run(1, "healthcheck", "--ready")
	c.kill()
	probe.run(1, "healthcheck")
}

func TestAUnixSocketAndASeparateMetricsPort(t *testing.T) {
	t.Parallel()
	metrics := testserver.Address(t)
	s := newSetup(t, "listen=unix:gate.sock", "metrics_listen="+metrics)
	for range 2 { // the second finds the socket that the first left
		p := testserver.Start(t, s.command())
		testserver.Eventually(t, "the socket", func() bool { return s.command("healthcheck").Run() == nil })
		expect.In(t, s.with("metrics_listen=").run(1), "listen: ", "in use", "give this setting another address")
		expect.Equal(t, "/metrics", send("GET", "http://"+metrics+"/metrics", "").status, 200)
		expect.Equal(t, "/verify", send("GET", "http://"+metrics+"/verify", "").status, 404)
		p.Stop(syscall.SIGKILL)
	}
}

func TestMetricsPassPromtool(t *testing.T) {
	t.Parallel()
	cmd := exec.Command(testserver.Program(t, "promtool"), "check", "metrics")
	cmd.Stdin = strings.NewReader(newSetup(t).start().get("/metrics").body)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, output)
	}
}

func TestDjangoReadsWhatOncegateSigns(t *testing.T) {
	t.Parallel()
	s := newSetup(t, "salt=reset")
	for _, algorithm := range []string{"sha1", "sha256", "sha384", "sha512"} {
		token := s.with("algorithm="+algorithm).run(0, "sign", `{"name": "é😀", "n": 123456789012345678901234567890}`)
		expect.In(t, python(t, "signing_app.py", "loads", token, "reset", algorithm), `{"name": "é😀", "n": 123456789012345678901234567890, "nonce"`)
	}
	token := s.with("payload=text", "separator=/").run(0, "sign", "a/b é")
	expect.Equal(t, "text", python(t, "signing_app.py", "unsign", token, "reset", "/"), "a/b é")
}

func TestItsdangerousAndPyJWTReadWhatOncegateSigns(t *testing.T) {
	t.Parallel()
	flask := newSetup(t, "format=itsdangerous")
	expect.In(t, python(t, "signing_app.py", "flask_loads", flask.run(0, "sign", `{"name":"é😀"}`)), `{"name": "é😀", "nonce"`)
	expect.Equal(t, "text", python(t, "signing_app.py", "flask_unsign", flask.with("payload=text").run(0, "sign", "a.b é")), "a.b é")
	theirs := python(t, "signing_app.py", "flask_dumps", `{"user_id":1}`)
	expect.Equal(t, "results", race(theirs, 2, flask.start()), "map[ok:1 replayed:1]")
	expect.In(t, newSetup(t).run(1, "inspect", theirs), "set format: itsdangerous")

	token := newSetup(t, "format=jwt", "algorithm=HS384", "issuer=us", "audience=reset").run(0, "sign", `{"sub":"é"}`)
	expect.In(t, python(t, "signing_app.py", "jwt_decode", token), `"sub": "é"`)
}

func TestDjangosCacheSharesTheBlacklist(t *testing.T) {
	t.Parallel()
	url := testserver.StartRedis(t).URL()
	c := newSetup(t, "store="+url, "key_prefix=:1:used_token:").start()
	ours, theirs := newToken(), newToken()
	expect.Equal(t, "oncegate first", c.spend(ours), "ok")
	expect.Equal(t, "then Django", python(t, "signing_app.py", "spend", ours, url), "replayed")
	expect.Equal(t, "Django first", python(t, "signing_app.py", "spend", theirs, url), "ok")
	expect.Equal(t, "then oncegate", c.spend(theirs), "replayed")
}

func TestAForgottenConfigFlagIsNamed(t *testing.T) {
	t.Parallel()
	s := newBareSetup(t)
	first, rest, _ := strings.Cut(s.run(2, "check"), "\n")
	expect.In(t, first, "name it with --config")
	expect.In(t, rest, "secret: ")
	named := s.run(2, "check", "--config", writeFile(t, filepath.Join(s.dir, "config.yaml"), "salt: a"))
	expect.Equal(t, "the hint, when a file was named", strings.Contains(named, "--config"), false)
}
