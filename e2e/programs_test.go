package e2e

// These tests check what oncegate and its manual assume of other programs.

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

func TestCheckAndTheLogNameTheSchema(t *testing.T) {
	t.Parallel()
	server := testserver.StartPostgres(t)
	for _, role := range []string{"one", "two"} {
		expect.Must(0, server.Exec("postgres", "CREATE ROLE "+role+" LOGIN; CREATE SCHEMA AUTHORIZATION "+role))
		s := newSetup(t, "store="+strings.Replace(server.URL("postgres"), "app@", role+"@", 1))
		expect.In(t, s.run(0, "check"), "schema "+role)
		c := s.start()
		testserver.Eventually(t, "the log line", func() bool { return strings.Contains(c.Output(), "schema="+role) })
	}
}

func TestAnAddressThatLedToAStandbyRecoversAtOnce(t *testing.T) {
	t.Parallel()
	primary := testserver.StartPostgres(t)
	newSetup(t, "store="+primary.URL("postgres")).start().kill()
	standby := primary.Backup("-R")
	standby.Start()
	proxy := testserver.StartProxy(t, standby.Address)
	c, token := newSetup(t, "store=postgres://app@"+proxy.Address+"/postgres").launch(), newToken()
	expect.Equal(t, "on the standby", c.spend(token), "store_unavailable")
	proxy.Point(primary.Address)
	expect.Equal(t, "on the primary", c.answer(token), "ok")
}

func TestPgBouncerInTransactionMode(t *testing.T) {
	t.Parallel()
	s := newSetup(t, "store="+testserver.StartPostgres(t).StartPgBouncer(), "max_uses=2", adminSetting)
	s.run(0, "check")
	a, b := s.start(), s.start()
	for range 20 {
		expect.Equal(t, "a race", race(newToken(), 8, a, b), "map[ok:2 replayed:6]")
	}
	token := newToken()
	a.revoke(`{"token":"` + token + `"}`)
	expect.Equal(t, "a revoked token", b.spend(token), "revoked")
	expect.Equal(t, "faults", a.metric("store_errors_total")+b.metric("store_errors_total"), 0)
}

func TestCheckNamesAMissingRight(t *testing.T) {
	t.Parallel()
	server := testserver.StartPostgres(t)
	expect.Must(0, server.Exec("postgres", "CREATE ROLE reader LOGIN"))
	reader := newSetup(t, "store="+strings.Replace(server.URL("postgres"), "app@", "reader@", 1))
	expect.In(t, reader.run(1, "check"), "the right to CREATE")
	newSetup(t, "store="+server.URL("postgres")).start()
	for _, right := range []string{"SELECT", "INSERT", "UPDATE", "DELETE"} {
		expect.In(t, reader.run(1, "check"), "denied", map[bool]string{false: "the right to " + right}[right == "SELECT"])
		if right == "INSERT" {
			expect.Equal(t, "/readyz", reader.launch().get("/readyz").status, 503)
		}
		expect.Must(0, server.Exec("postgres", "GRANT "+right+" ON ALL TABLES IN SCHEMA public TO reader"))
	}
	expect.Equal(t, "with all four", reader.start().spend(newToken()), "ok")

	for _, denied := range []string{"-eval", "-sadd"} {
		redis := testserver.StartRedis(t)
		addDocumentedUser(redis, denied)
		s := newSetup(t, "store=redis://"+documentedLogin+redis.Address)
		expect.In(t, s.with("max_uses=3").run(1, "check"), "max_uses needs", strings.ToUpper(denied[1:]))
		expect.Equal(t, "a warning with one use", strings.Contains(s.run(0, "check"), "EVAL is denied"), denied == "-eval")
		expect.Equal(t, "a single use", race(newToken(), 2, s.start()), "map[ok:1 replayed:1]")
	}
}

func TestLibpqsOptionsWorkOrAreNamed(t *testing.T) {
	t.Parallel()
	url := "store=" + testserver.NewDatabase(t) + "?"
	for _, options := range []string{"keepalives=1&keepalives_idle=30&keepalives_interval=5&keepalives_count=3", "keepalives=0", "gssencmode=disable&fallback_application_name=a&sslcompression=0"} {
		newSetup(t, url+options).run(0, "check")
	}
	for _, option := range []string{"gssencmode=require", "keepalives=yes", "hostaddr=127.0.0.1", "sslcrl=a", "tcp_user_timeout=5"} {
		name, _, _ := strings.Cut(option, "=")
		expect.In(t, newSetup(t, url+option).run(2, "check"), "option "+name)
	}
}

func TestASentinelPasswordIsTakenAsTyped(t *testing.T) {
	t.Parallel()
	sentinel := testserver.StartSentinel(t, testserver.StartRedis(t), "requirepass ab+c;d=")
	newSetup(t, "store=redis+sentinel://"+sentinel.Address+"/main?sentinel_password=ab+c;d=").run(0, "check")
}

// systemd does not restart exit status 2, and does restart a process that a signal ended.
func TestACrashUnderTheSystemdUnitEndsByASignal(t *testing.T) {
	t.Parallel()
	unit, address := string(expect.Must(os.ReadFile("../deploy/oncegate.service"))), testserver.Address(t)
	expect.In(t, unit, "\nLimitCORE=0\n", "\nRestart=on-failure\n")
	cmd := newSetup(t, "listen="+address).command()
	for _, line := range regexp.MustCompile(`(?m)^Environment=(.*)$`).FindAllStringSubmatch(unit, -1) {
		cmd.Env = append(cmd.Env, line[1])
	}
	cmd.Path, cmd.Args = "/bin/sh", []string{"sh", "-c", `ulimit -c 0; exec "$0"`, cmd.Path}
	process := testserver.Start(t, cmd)
	testserver.Eventually(t, "the sidecar", func() bool { return testserver.Listens(address) })
	process.Signal(syscall.SIGBUS) // Go treats this as it does a fatal error.
	expect.Equal(t, "exit status", process.Wait(), -1)
}

func TestTheManualsViewTakesATokenWithNoSubject(t *testing.T) {
	t.Parallel()
	s := startSite(t, "nginx", "..", "config="+writeFile(t, filepath.Join(t.TempDir(), "config.yaml"), "policies: {reset: {}}"))
	expect.Equal(t, "status", s.get("/?token="+tokenFor(`{"file":"a"}`)).status, 200)
	args := []string{"../docs/reference/django.md"}
	for name := range s.seen()[0].Header {
		args = append(args, name+"="+s.seen()[0].Header.Get(name))
	}
	expect.Equal(t, "the view's answer", python(t, "manual_view.py", args...), `{"user_id": "", "payload": {"file": "a"}}`)
}

func TestAPoolerCannotDropTheSearchPathUnseen(t *testing.T) {
	t.Parallel()
	server := testserver.StartPostgres(t)
	expect.Must(0, server.Exec("postgres", "CREATE SCHEMA og"))
	expect.In(t, newSetup(t, "store="+server.StartPgBouncer()+"?search_path=og").run(1, "check"), "ALTER ROLE")

	const ignoring = "ignore_startup_parameters = search_path, options"
	pooler := server.StartPgBouncer(ignoring)
	for _, option := range []string{"?search_path=og", "?options=-c%20search_path%3Dog"} {
		pooled := newSetup(t, "store="+pooler+option)
		expect.In(t, pooled.run(1, "check"), "a pooler has dropped", "ALTER ROLE")
		expect.Equal(t, option, pooled.launch().spend(newToken()), "store_unavailable")
		expect.In(t, newSetup(t, "store="+server.URL("postgres")+option).run(0, "check"), "schema og")
	}

	expect.Must(0, server.Exec("postgres", "ALTER ROLE app SET search_path = og"))
	direct := newSetup(t, "store="+server.URL("postgres")+"?search_path=og").start()
	pooled := newSetup(t, "store="+server.StartPgBouncer(ignoring)+"?search_path=og").start()
	expect.Equal(t, "after the cure", race(newToken(), 4, direct, pooled), "map[ok:1 replayed:3]")
}

func TestCheckWarnsOfOtherRolesThatCanReviveAToken(t *testing.T) {
	t.Parallel()
	server := testserver.StartPostgres(t)
	s := newSetup(t, "store="+server.URL("postgres"))
	expect.Equal(t, "a warning with no grants", strings.Contains(s.run(0, "check"), "other roles"), false)

	// As on Supabase, whose main role is a member of anon.
	expect.Must(0, server.Exec("postgres", "CREATE ROLE anon; CREATE ROLE reader; GRANT anon TO app; "+
		"ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO anon; ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO reader"))
	expect.In(t, s.run(0, "check"), "revive a spent token: anon;")
	c := s.start()
	testserver.Eventually(t, "the log line", func() bool { return strings.Contains(c.Output(), "revive a spent token: anon;") })

	expect.Must(0, server.Exec("postgres", "REVOKE ALL ON ALL TABLES IN SCHEMA public FROM anon; CREATE ROLE sidecars; "+
		"CREATE ROLE one LOGIN IN ROLE sidecars; GRANT ALL ON ALL TABLES IN SCHEMA public TO sidecars"))
	member := newSetup(t, "store="+strings.Replace(server.URL("postgres"), "app@", "one@", 1))
	expect.Equal(t, "a warning of its own group", strings.Contains(member.run(0, "check"), "other roles"), false)
	expect.Must(0, server.Exec("postgres", "GRANT DELETE ON oncegate_uses TO PUBLIC"))
	expect.In(t, member.run(0, "check"), "token: PUBLIC;")
}
