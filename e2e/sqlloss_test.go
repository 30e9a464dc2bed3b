package e2e

import (
	"context"
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"modernc.org/sqlite"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

// A loss prepares a database. It returns its URL, and what takes a backup, which returns what loses all that came after.
type loss func(t *testing.T) (url string, backUp func() (lose func()))

func onPostgres(backUp func(*testing.T, *testserver.Postgres) func()) loss {
	return func(t *testing.T) (string, func() func()) {
		server := testserver.StartPostgres(t)
		return server.URL("postgres"), func() func() { return backUp(t, server) }
	}
}

func bySQL(statement string) loss {
	return func(t *testing.T) (string, func() func()) {
		url := testserver.NewDatabase(t)
		lose := func() { expect.Must(0, testserver.Exec(url, statement)) }
		return url, func() func() { return lose }
	}
}

func onSQLite(lose func(path, backup string)) loss {
	return func(t *testing.T) (string, func() func()) {
		path, backup := filepath.Join(t.TempDir(), "db"), filepath.Join(t.TempDir(), "backup")
		return "sqlite:" + path, func() func() {
			execSQLite(path, "PRAGMA wal_checkpoint(TRUNCATE)")
			copyFile(path, backup)
			return func() { lose(path, backup) }
		}
	}
}

func execSQLite(path, statement string) {
	db := expect.Must(sql.Open("sqlite", path+"?_pragma=busy_timeout(20000)"))
	defer db.Close()
	expect.Must(db.Exec(statement))
}

// restoreSQLite is what .restore does in SQLite's shell.
func restoreSQLite(path, backup string) {
	db := expect.Must(sql.Open("sqlite", path+"?_pragma=busy_timeout(20000)"))
	defer db.Close()
	conn := expect.Must(db.Conn(context.Background()))
	defer conn.Close()
	expect.Must(0, conn.Raw(func(driver any) error {
		restore := expect.Must(driver.(interface {
			NewRestore(string) (*sqlite.Backup, error)
		}).NewRestore(backup))
		expect.Must(restore.Step(-1))
		return restore.Finish()
	}))
}

func copyFile(from, to string) {
	expect.Must(0, os.WriteFile(to, expect.Must(os.ReadFile(from)), 0o600))
}

func removeLog(path string) { _, _ = os.Remove(path+"-wal"), os.Remove(path+"-shm") }

func TestASpentTokenStaysSpentInASQLStore(t *testing.T) {
	t.Parallel()
	const tables = "oncegate_schema, oncegate_uses, oncegate_registry, oncegate_cutoffs, oncegate_guard, oncegate_heartbeats"
	for name, c := range map[string]struct {
		cause string
		loss
	}{
		"PostgreSQL's files are put back": {"rollback", onPostgres(func(_ *testing.T, server *testserver.Postgres) func() {
			backup := server.Backup()
			return func() { server.Restore(backup) }
		})},
		"pg_restore": {"rollback", onPostgres(func(t *testing.T, server *testserver.Postgres) func() {
			dump := filepath.Join(t.TempDir(), "dump")
			server.Tool("pg_dump", "-Fc", "-f", dump, "postgres")
			return func() { server.Tool("pg_restore", "--clean", "--single-transaction", "-d", "postgres", dump) }
		})},
		"a replica that lagged is promoted": {"rollback", func(t *testing.T) (string, func() func()) {
			primary := testserver.StartPostgres(t)
			proxy := testserver.StartProxy(t, primary.Address)
			return "postgres://app@" + proxy.Address + "/postgres", func() func() {
				replica := primary.Backup("-R")
				return func() {
					primary.Crash()
					replica.Start()
					expect.Must(0, replica.Exec("postgres", "SELECT pg_promote()"))
					proxy.Point(replica.Address)
				}
			}
		}},
		"the tables are dropped":   {"emptied", bySQL("DROP TABLE " + tables)},
		"the tables are emptied":   {"emptied", bySQL("TRUNCATE " + tables)},
		"only the uses are gone":   {"emptied", bySQL("DELETE FROM oncegate_uses")},
		"SQLite's file is deleted": {"emptied", onSQLite(func(path, _ string) { expect.Must(0, os.Remove(path)) })},
		"all its files are":        {"emptied", onSQLite(func(path, _ string) { expect.Must(0, os.RemoveAll(filepath.Dir(path))) })},
		"a backup is moved there":  {"rollback", onSQLite(func(path, backup string) { removeLog(path); expect.Must(0, os.Rename(backup, path)) })},
		"SQLite's own restore":     {"rollback", onSQLite(restoreSQLite)},
		"a backup is copied there": {"rollback", onSQLite(func(path, backup string) { removeLog(path); copyFile(backup, path) })},
	} {
		for _, restart := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", restart ", restart), func(t *testing.T) {
				t.Parallel()
				url, backUp := c.loss(t)
				p := startPair(t, url)
				p.spendSome()
				lose := backUp()
				p.spendSome()
				switch {
				case restart:
					p.restart(syscall.SIGKILL, lose)
				case strings.HasPrefix(url, "sqlite:") && !strings.Contains(name, "own restore"): // so that they do not see files that are half written
					p.unseen(lose)
				default:
					lose()
				}
				p.expectLoss(c.cause)
			})
		}
	}
}

// The log has the latest heartbeat, and the main file lacks the markers from before the log.
func TestAnOlderSQLiteFileBesideANewerLog(t *testing.T) {
	t.Parallel()
	url, backUp := onSQLite(func(path, backup string) { copyFile(backup, path) })(t)
	p := startPair(t, url)
	lose := backUp()
	token := newToken()
	expect.Equal(t, "first use", p.at(0).spend(token), "ok")
	execSQLite(strings.TrimPrefix(url, "sqlite:"), "PRAGMA wal_checkpoint(TRUNCATE)")
	revoker := p.at(0).with(adminSetting).start()
	expect.Equal(t, "a revocation, which writes no marker", revoker.admin("POST", "revoke/default", `{"subject":1,"wait":false}`).status, 204)
	revoker.kill() // Otherwise it may notice the loss first, and the pair would not count it.
	p.awaitReady()
	p.restart(syscall.SIGKILL, lose)
	expect.Equal(t, "the replay", p.at(1).answer(token), "state_lost")
	expect.Equal(t, "counted as a rollback", p.losses("rollback") > 0, true)
}

func TestASQLStoresFenceIsRunLikeRediss(t *testing.T) {
	t.Parallel()
	for name, database := range databases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, tokens := newSetup(t, "store="+database(t), "trust_empty_store=false", adminSetting), []string{newToken(), newToken()}
			c := s.start()
			expect.Equal(t, "an empty store that is not trusted", c.spend(tokens[0]), "state_lost")
			expect.In(t, c.admin("GET", "fence/default", "").body, `"active":true`, `"cause":"emptied"`, `"after_lift":{"active":false`)
			expect.In(t, s.run(0, "check"), "lost data (emptied)")
			expect.In(t, s.run(1, "inspect", tokens[0]), "state_lost")
			expect.Equal(t, "with on_loss: allow", race(tokens[1], 2, s.with("on_loss=allow").start()), "map[ok:1 replayed:1]")
			expect.Equal(t, "lifting it", c.admin("DELETE", "fence/default", "").status, 204)
			expect.Equal(t, "afterwards", race(tokens[0], 2, c), "map[ok:1 replayed:1]")
		})
	}
}

func TestAChangeOfStoreRevivesNothing(t *testing.T) {
	t.Parallel()
	redis, other := "store="+testserver.StartRedis(t).URL(), "store="+testserver.StartRedis(t).URL()
	for name, steps := range map[string][][]string{
		"Redis, SQLite and back":  {{redis, "key_prefix=1"}, {}, {redis, "key_prefix=1"}},
		"another prefix and back": {{redis, "key_prefix=a"}, {redis, "key_prefix=b"}, {redis, "key_prefix=a"}},
		"another Redis":           {{redis, "key_prefix=2"}, {other, "key_prefix=2"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSetup(t, "clock_skew=0")
			var spent string
			for i, settings := range steps {
				expect.Equal(t, "a warning from check", strings.Contains(s.with(settings...).run(0, "check"), "will raise a fence"), i > 0)
				c := s.with(settings...).start()
				if i > 0 {
					expect.Equal(t, fmt.Sprint("after change ", i), c.spend(spent), "state_lost")
					expect.Equal(t, "losses", c.metric(`store_losses_total{cause="moved`), 1)
				}
				testserver.Eventually(t, "a new token to pass", func() bool { spent = newToken(); return c.spend(spent) == "ok" })
				c.kill()
			}
		})
	}
}

func TestAnotherURLOfTheSameStoreRaisesNoFence(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"redis", "postgres"} {
		url, token := stores[name](t), newToken()
		s := newSetup(t, "store="+url)
		s.start().kill()
		expect.Equal(t, name, s.with("store="+strings.Replace(url, "127.0.0.1", "localhost", 1)).start().spend(token), "ok")
	}
}

func TestANewSQLiteFileDrawsAWarning(t *testing.T) {
	t.Parallel()
	s := newSetup(t)
	expect.In(t, s.start().Output(), "made a new, empty store", filepath.Join(expect.Must(filepath.EvalSymlinks(s.dir)), "oncegate-data", "oncegate.db"))
	expect.Equal(t, "a warning at the next start", strings.Contains(s.start().Output(), "empty store"), false)
}
