package e2e

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

const (
	adminSetting = "admin_token=an-admin-token-of-some-length"
	adminHeader  = "Authorization: Bearer an-admin-token-of-some-length"
	// A name that means something else unless it is quoted.
	table = "One-Time Token; order"
)

var databases = map[string]func(testing.TB) (url string){
	"sqlite":   func(t testing.TB) string { return "sqlite:" + filepath.Join(t.TempDir(), "db.sqlite3") },
	"postgres": func(t testing.TB) string { return testserver.NewDatabase(t) },
}

// onDjangosTable runs test with oncegate's settings for a table that Django made, which has the user 42.
func onDjangosTable(t *testing.T, test func(t *testing.T, s setup, django func(args ...string) string)) {
	t.Parallel()
	for name, database := range databases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			url := database(t)
			django := func(args ...string) string {
				return python(t, "registry_app.py", append([]string{url, table}, args...)...)
			}
			django("migrate", "42")
			test(t, newSetup(t, "store="+url, "mode=registry", "registry_table="+table, adminSetting), django)
		})
	}
}

func (c *sidecar) issue(body string) (token string, r reply) {
	r = send("POST", "http://"+c.address+"/admin/tokens/default", body, adminHeader)
	var answer struct{ Token string }
	_ = json.Unmarshal([]byte(r.body), &answer)
	return answer.Token, r
}

func TestDjangoAndOncegateShareATable(t *testing.T) {
	onDjangosTable(t, func(t *testing.T, s setup, django func(...string) string) {
		schema := django("describe", "")
		tokens := strings.Fields(django("issue", "42", "42", "42"))
		expect.In(t, s.run(0, "inspect", tokens[0]), "subject:  42", "unspent")
		a, b := s.start(), s.start()

		expect.In(t, a.get("/verify?token="+tokens[0]).body, `"result":"ok"`, `"subject":"42"`)
		expect.Equal(t, "again", b.spend(tokens[0]), "replayed")
		expect.Equal(t, "Django uses a token", django("use", tokens[1], tokens[0]), "1\n0")
		expect.Equal(t, "which is then", a.spend(tokens[1]), "replayed")
		expect.Equal(t, "a race", race(tokens[2], 8, a, b), "map[ok:1 replayed:7]")

		issued, _ := a.issue(`{"subject":"42"}`)
		signed := s.run(0, "sign", `{"user_id": 42}`)
		expect.Equal(t, "what Django sees", django("show", tokens[0], issued, signed),
			"user=42 used=True recent=True\nuser=42 used=False recent=True\nuser=42 used=False recent=True")
		expect.Equal(t, "a token that oncegate issued", race(signed, 8, a, b), "map[ok:1 replayed:7]")
		history := send("GET", "http://"+b.address+"/admin/history/default?subject=42", "", adminHeader).body
		expect.Equal(t, "uses in the history", strings.Count(history, "token_id"), 3)

		for _, subject := range []string{`"43"`, `"abc"`, `"42; --"`, `1e30`} {
			_, r := a.issue(`{"subject":` + subject + `}`)
			expect.Equal(t, subject, r.status, 422)
			expect.In(t, r.body, "rejects that subject: ")
		}
		expect.In(t, strings.ToLower(s.run(1, "sign", "43")), "foreign key")
		expect.Equal(t, "after those", a.spend(issued), "ok")
		expect.Equal(t, "the table's schema", django("describe", ""), schema)
	})
}

func TestCheckNamesAMissingTableOrColumn(t *testing.T) {
	onDjangosTable(t, func(t *testing.T, s setup, django func(...string) string) {
		s.run(0, "check")
		expect.In(t, s.with(`registry_table=no"such`).run(1, "check"), `registry_table "no""such" must exist`)
		django("execute", `ALTER TABLE "`+table+`" RENAME COLUMN created_at TO made_at`)
		_, cause, _ := strings.Cut(s.run(1, "check"), "and used: ")
		expect.In(t, cause, "created_at")
		expect.Equal(t, "/readyz", s.launch().get("/readyz").status, 503)
	})
}

func TestOnlyPurgeCleansTheApplicationsTable(t *testing.T) {
	onDjangosTable(t, func(t *testing.T, s setup, django func(...string) string) {
		live := django("issue", "42")
		django("backfill", "700,100,1", "600,100,0", "5,30,0")
		s = s.with("history=0", "config="+writeFile(t, filepath.Join(s.dir, "c.yaml"), "policies: {default: {}, long: {salt: long, max_age: 2d}}"))
		c := s.start()
		expect.Equal(t, "rows that purge deleted", s.run(0, "purge", "--policy", "default"), "1300")
		expect.Equal(t, "a second time", s.run(0, "purge"), "0")
		expect.Equal(t, "the live token", c.spend(live), "ok")
		expect.Equal(t, "rows left", django("execute", `SELECT COUNT(*) FROM "`+table+`"`), "6")
		if strings.Contains(s.settings[2], "sqlite:") {
			expect.Equal(t, "the file's journal mode", django("execute", "PRAGMA journal_mode"), "delete")
			django("backfill", "1,8,0") // as a new row looks in a time zone west of UTC
			expect.Equal(t, "rows deleted, of those 8 and 30 hours old", s.with("config=").run(0, "purge"), "5")
		}
	})
}

func TestPostgresCrashesUnderLoad(t *testing.T) {
	t.Parallel()
	// With this setting a crash loses the latest commits, unless oncegate overrides it.
	lossy := []string{"-c", "synchronous_commit=off", "-c", "wal_writer_delay=10s"}
	server := testserver.StartPostgres(t, lossy...)
	for _, mode := range []string{"blacklist", "registry"} {
		p := startPair(t, server.NewDatabase(t), "mode="+mode, adminSetting)
		var group sync.WaitGroup
		var passes sync.Map
		var passed, refused atomic.Int32
		var stop atomic.Bool
		spend := func(c *sidecar, token string) {
			switch result := c.spend(token); result {
			case "ok":
				if _, twice := passes.LoadOrStore(token, true); twice {
					t.Errorf("%s: a token passed twice", mode)
				}
				passed.Add(1)
			case "store_unavailable":
				refused.Add(1)
			case "replayed":
			default:
				t.Errorf("%s: got %q", mode, result)
			}
		}
		var tokens []string
		for range 600 {
			token, _ := p.at(0).issue(`{"subject":1}`)
			tokens = append(tokens, token)
		}
		for client := range 8 {
			group.Go(func() {
				for i := 0; !stop.Load() && t.Context().Err() == nil; i++ {
					spend(p.at(client), tokens[i%len(tokens)])
				}
			})
		}
		testserver.Eventually(t, "passes", func() bool { return passed.Load() > 50 })
		server.Crash()
		testserver.Eventually(t, "503s", func() bool { return refused.Load() > 20 })
		server.Start(lossy...)
		p.awaitReady()
		stop.Store(true)
		group.Wait()
		for _, token := range tokens {
			spend(p.at(0), token)
		}
		token, _ := p.at(1).issue(`{"subject":1}`)
		expect.Equal(t, "a new token", p.at(0).answer(token), "ok")
	}
}

func TestPostgresOverTLS(t *testing.T) {
	t.Parallel()
	server := testserver.StartPostgres(t)
	certificate, key := tlsFiles(t)
	s := newSetup(t, "store=postgres://app:"+secret+"@"+server.Address+"/postgres", "store_ca_file="+certificate)
	expect.In(t, s.run(1, "check"), "TLS")
	for name, source := range map[string]string{"server.crt": certificate, "server.key": key} {
		server.Own(writeFile(t, filepath.Join(server.Dir, name), string(expect.Must(os.ReadFile(source)))))
	}
	server.Crash()
	server.Start("-l")
	expect.Equal(t, "results", race(newToken(), 2, s.start()), "map[ok:1 replayed:1]")
}
