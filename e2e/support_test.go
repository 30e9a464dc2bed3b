package e2e

// These tests are of the trial, the audit log, and the commands for support.

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"oncegate/internal/audit"
	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

const firefox = "User-Agent: Mozilla/5.0 (X11; Linux x86_64) Firefox/140.0"

// awaitLines reads an audit log once it has a number of lines that hold a text.
func awaitLines(t testing.TB, path, text string, n int) (lines []audit.Line) {
	t.Helper()
	testserver.Eventually(t, fmt.Sprint(n, " lines with ", text), func() bool {
		data, _ := os.ReadFile(path)
		lines = nil
		for each := range strings.Lines(string(data)) {
			var line audit.Line
			if json.Unmarshal([]byte(each), &line) == nil && strings.Contains(each, text) {
				lines = append(lines, line)
			}
		}
		return len(lines) >= n
	})
	return lines
}

func referenceOn(page reply) string {
	return regexp.MustCompile(`Reference for support: <code[^>]*>(\w+)<`).FindStringSubmatch(page.body)[1]
}

func TestATrialAndAReferenceBehindEveryGateway(t *testing.T) {
	config := writeFile(t, filepath.Join(t.TempDir(), "config.yaml"), "policies: {a: {paths: [/a/]}, b: {salt: b, paths: [/b/], enforce: false}}")
	behindEveryGateway(t, func(t *testing.T, s *site) {
		forged := []string{firefox, "Accept: text/html", "X-Token-Decision: 0000000000000000", "X-Token-Subject: admin"}
		if s.front != proxyAlone { // To the proxy, a client on loopback is a trusted one.
			forged = append(forged, "X-Forwarded-For: 203.0.113.5")
		}
		reference := referenceOn(s.get("/a/", forged...))
		onTrial := s.get("/b/?token=x"+newToken(), forged...)
		s.get("/c/", forged...)
		expect.In(t, fmt.Sprint(onTrial.status, onTrial.header["Cache-Control"]), "200", "no-store")

		lines := awaitLines(t, filepath.Join(s.sidecar.dir, "audit.jsonl"), "Firefox", 2)
		expect.Equal(t, "the page's line", lines[0].ID+" "+lines[0].Client, reference+" 127.0.0.1")
		told := func(visit int) string {
			h := s.seen()[visit].Header
			return h.Get("X-Token-Result") + " " + h.Get("X-Token-Decision") + h.Get("X-Token-Subject")
		}
		expect.Equal(t, "what the application is told on trial", told(0), lines[1].Result+" "+lines[1].ID)
		expect.Equal(t, "and of an unguarded page", told(1), "unguarded ")
	}, "config="+config, "audit_log=audit.jsonl")
}

func TestTheCommandsBesideARunningSidecar(t *testing.T) {
	t.Parallel()
	for name, store := range stores {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, _ := withFile(t, "secret: "+secret+"\naudit_log: audit.jsonl\npolicies:\n  default: {paths: [/a]}\n"+
				"  hex: {format: opaque, token_pattern: '[0-9a-f]{64}', paths: [/hex]}")
			s = s.with("store=" + store(t))
			c := s.start()
			token, hex := newToken(), strings.Repeat("ab", 32)
			askHex := func() string { return c.get("/verify/hex?token=" + hex).result() }
			expect.In(t, s.run(2, "revoke", hex), "--as id or --as token")
			expect.In(t, s.run(2, "restore", "--as", "id", hex), "--policy must be")
			expect.Equal(t, "uses", c.spend(token)+" "+askHex(), "ok ok")
			lines := awaitLines(t, filepath.Join(s.dir, "audit.jsonl"), `"ok"`, 2)

			elsewhere := s.with("state_dir=" + filepath.Join(s.dir, "unused"))
			expect.In(t, elsewhere.run(0, "restore", "<https://example.com/a?token="+token+">"), "restored")
			expect.In(t, s.run(0, "restore", lines[1].TokenID), "policy:   hex")
			expect.Equal(t, "afterwards", fmt.Sprint(race(token, 8, c), askHex(), " ", askHex()), "map[ok:1 replayed:7]ok replayed")
			expect.In(t, s.run(2, "revoke", "--policy", "default", lines[1].TokenID), "under policy hex")
			expect.In(t, s.run(1, "revoke", "--policy", "default", hex), "no policy takes")
			expect.In(t, s.run(0, "revoke", hex), "revoked")
			expect.In(t, s.run(1, "restore", hex), "has been revoked")
			expect.In(t, s.run(1, "revoke", "x"+token), "no policy takes")
			expect.In(t, s.run(2, "restore", lines[0].ID), "that is a reference")

			older := expect.Must(signer.Sign(`{"user_id":1}`, time.Now().Add(-time.Minute)))
			s.run(0, "revoke", "--max-age", "1s", newToken())
			expect.Equal(t, "another link, after a revocation under a wrong max_age", c.spend(older), "ok")
			expect.Equal(t, "losses", c.metric("store_losses_total"), 0)
			_, err := os.Stat(filepath.Join(s.dir, "unused"))
			expect.Equal(t, "the command made a state_dir", os.IsNotExist(err), true)
			text := string(expect.Must(os.ReadFile(filepath.Join(s.dir, "audit.jsonl"))))
			expect.Equal(t, "actions, and tokens", fmt.Sprint(strings.Count(text, `"action"`), strings.Contains(text, hex)), "5 false")
		})
	}
}

func TestACommandLeavesARestartToTheSidecars(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	s := newSetup(t, "store="+redis.URL())
	c, unused := s.start(), newToken()
	redis.Do("SAVE")
	redis.Kill()
	c.Stop(syscall.SIGTERM)
	redis.Start()
	expect.In(t, s.run(1, "revoke", newToken()), "start oncegate serve first")
	expect.Equal(t, "a link that was not used", s.start().spend(unused), "ok")
}

func TestACommandThatCannotDoItsWorkSaysSo(t *testing.T) {
	t.Parallel()
	s, token := newSetup(t), newToken()
	expect.In(t, s.run(1, "revoke", token), "use the server's store and state_dir")
	c := s.start()
	noFolder := s.with("audit_log=nowhere/audit.jsonl")
	expect.In(t, s.with("audit_log=new.jsonl").run(1, "revoke", token), "nothing was done")
	expect.Equal(t, "the token", c.spend(token), "ok")
	expect.In(t, s.run(0, "restore", "https://example.com/only/the/application/knows/"+token+"/"), "restored")
	writeFile(t, filepath.Join(s.dir, "empty.db"), "")
	distrusted := s.with("store=sqlite:empty.db", "trust_empty_store=false")
	expect.In(t, distrusted.run(1, "revoke", token), "start oncegate serve first")
	for _, command := range []string{"check", "serve"} {
		expect.In(t, noFolder.with("listen=127.0.0.1:0").run(1, command), "audit_log", "no such file")
	}

	expect.In(t, s.run(2, "report", "audit.jsonl"), "audit.jsonl: no such file")
	expect.Equal(t, "a token for a file", strings.Contains(s.run(2, "report", token), token[len(token)-20:]), false)
	expect.In(t, s.run(2, "report", "--id", "123", os.DevNull), "16 hex digits")
	expect.In(t, s.run(2, "report", "--since", "soon", os.DevNull), "--since must be")
	expect.In(t, s.run(1, "report", "--link", token, os.DevNull), "no line about that")
	expect.In(t, s.run(0, "report", "--config", "nowhere.yaml", os.DevNull), "goes on without the settings", "no guarded request")
	expect.Equal(t, "a policy that no file has is named", strings.Contains(s.run(0, "report", os.DevNull), "default"), false)
}

func TestABlockedOrClosedOutputCostsNoRequest(t *testing.T) {
	t.Parallel()
	address := testserver.Address(t)
	s := newSetup(t, "audit_log=stdout", "listen="+address)
	reader, writer, err := os.Pipe()
	expect.Must(0, err)
	cmd := s.command()
	cmd.ExtraFiles = []*os.File{writer}
	cmd.Path, cmd.Args = "/bin/sh", []string{"sh", "-c", `exec "$0" >&3`, cmd.Path}
	c := &sidecar{testserver.Start(t, cmd), s, address}
	writer.Close()
	c.awaitReady()

	for range 500 { // Their lines are more than a pipe holds.
		expect.Equal(t, "status", c.get("/verify").status, 401)
	}
	expect.Equal(t, "while it is blocked", c.spend(newToken()), "ok")
	reader.Close()
	testserver.Eventually(t, "the drops to be counted and reported", func() bool {
		return c.metric("audit_dropped_total") > 0 && strings.Contains(c.Output(), "broken pipe")
	})
	expect.Equal(t, "once it is closed", c.spend(newToken()), "ok")
	expect.Equal(t, "exit status", c.Stop(syscall.SIGTERM), 0)
}

// The file is changed so that it names this test's user and folder, and signals only this test's sidecar.
func TestLogrotateRotatesTheAuditLog(t *testing.T) {
	t.Parallel()
	logrotate := testserver.Program(t, "logrotate")
	testserver.Program(t, "pkill")
	s := newSetup(t, "audit_log=audit.jsonl")
	c, log := s.start("serve"), filepath.Join(s.dir, "audit.jsonl")
	me := expect.Must(user.Current())
	pidFile := writeFile(t, filepath.Join(s.dir, "pid"), fmt.Sprintln(c.PID()))
	rules := writeFile(t, filepath.Join(s.dir, "rules"), strings.NewReplacer(
		"/var/log/oncegate", s.dir,
		"oncegate oncegate", me.Username+" "+expect.Must(user.LookupGroupId(me.Gid)).Name,
		"--euid oncegate", "--pidfile "+pidFile,
	).Replace(string(expect.Must(os.ReadFile("../deploy/oncegate.logrotate")))))

	for round := range 2 {
		c.spend(newToken())
		awaitLines(t, log, "ok", 1)
		output, err := exec.Command(logrotate, "--force", "--state", filepath.Join(s.dir, "state"), rules).CombinedOutput()
		expect.Equal(t, "logrotate", fmt.Sprint(err, string(output)), "<nil>")
		testserver.Eventually(t, "the signal", func() bool { return strings.Count(c.Output(), "msg=reloaded") > round })
	}
	c.spend(newToken())
	awaitLines(t, log, "ok", 1)
	expect.In(t, s.run(0, "report", log, log+".1", log+".2.gz"), "3 guarded requests")
}

func TestAFullListenerShowsInTheMetrics(t *testing.T) {
	t.Parallel()
	address := testserver.Address(t)
	c := newSetup(t, "max_connections=2", "metrics_listen="+address).launch()
	metrics := &sidecar{address: address}
	testserver.Eventually(t, "connections to wait", func() bool {
		for range 4 { // The listener closes idle ones in time.
			conn := expect.Must(net.Dial("tcp", c.address))
			t.Cleanup(func() { conn.Close() })
		}
		return metrics.metric(`connections\{listener="listen",state="waiting"`) > 0 &&
			metrics.metric(`connections\{listener="listen",state="open"`) == 2
	})
}
