package main

// These tests change a setting, or lift a fence, between a token's use and its replay.

import (
	"database/sql"
	"encoding/json"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"oncegate/internal/result"
	"oncegate/internal/web/admin"
)

func TestStoreKeepsALastUseTheLast(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		lax := start("max_uses: 5\nreuse_window: 1h")
		lax.now = func() time.Time { return time.Now().Add(time.Minute) }
		for yaml, c := range map[string]struct{ before, after int }{
			"max_uses: 1":       {1, 0},
			"reuse_window: 10s": {1, 0},
			"max_uses: 2":       {2, 0},
			"max_uses: 3":       {2, 3}, // It was not used up, so the higher limit applies.
		} {
			strict := start(yaml)
			token := strict.fresh()
			expect(t, yaml+": passes at first", race(token, c.before, strict)[result.OK], c.before)
			expect(t, yaml+": a peek under the laxer policy", lax.peek(token).Passes(), c.after > 0)
			expect(t, yaml+": passes under it", race(token, 8, lax)[result.OK], c.after)
		}
	})
}

func TestAFenceAllowsForTheLargestClockSkewOfAnySidecar(t *testing.T) {
	w := newWorld(t)
	lax, strict, unrelated := w.policy("clock_skew: 1m"), w.policy("clock_skew: 1s"), w.policy("salt: other\nclock_skew: 1s")
	token := lax.aged(-50 * time.Second)
	expect(t, "first use", lax.use(token), result.OK)
	expect(t, "ping", strict.opened.Ping(t.Context()), nil)
	w.FlushAll()
	expect(t, "ping", strict.opened.Ping(t.Context()), nil)
	w.wait(50 * time.Second)
	expect(t, "on the stricter sidecar", strict.use(token), result.StateLost)
	expect(t, "what its admin route says", strict.knownFence().RefusesIssuedUntil.Sub(strict.knownFence().LostAt), time.Minute)
	expect(t, "a token of another key", unrelated.use(unrelated.fresh()), result.OK)
}

func TestALossBringsBackNoRevokedTokenThatIsDatedAhead(t *testing.T) {
	w := newWorld(t)
	g := w.gate(withAdmin)
	p := g.byDefault()
	token := p.aged(-time.Hour)
	g.revoke(t, `{"token":"`+token+`"}`)
	w.FlushAll()
	expect(t, "ping", p.opened.Ping(t.Context()), nil)
	w.wait(time.Hour - time.Second)
	expect(t, "a token issued meanwhile", p.use(p.fresh()), result.OK)
	expect(t, "once it is valid, on a new sidecar", w.policy("").use(token), result.StateLost)
}

func TestStoreKeepsARevocationWhenSubjectFieldChanges(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		old := start(withAdmin)
		sign := func(payload string) string { return must(old.sign(payload, time.Now())) }
		theirs, others := sign(`{"user_id":7,"account":8}`), sign(`{"user_id":8,"account":9}`)
		old.gate.revoke(t, `{"subject":7,"wait":false}`)
		changed := start(withAdmin + "subject_field: account")
		expect(t, "under the new field", changed.use(theirs), result.Revoked)

		// In a rolling deployment, the old sidecar must obey the new one too.
		token := sign(`{"user_id":1,"account":8}`)
		expect(t, "ping", old.opened.Ping(t.Context()), nil)
		changed.gate.revoke(t, `{"subject":8,"wait":false}`)
		expect(t, "under the old field", old.use(token), result.Revoked)
		expect(t, "a token with that value in the other field", changed.use(others), result.OK)
	})
}

func TestARevocationOutlastsAChangeOfMode(t *testing.T) {
	onSQLStores(t, func(t *testing.T, start func(string) sidecar) {
		registry := start(withAdmin + "mode: registry")
		token := registry.gate.issueFor(t, `{"subject":7}`).Token
		registry.gate.revoke(t, `{"subject":7}`)
		blacklist := start("")
		expect(t, "as a blacklist, with another state_dir", blacklist.use(token), result.StateLost)
		expect(t, "a new token", blacklist.use(blacklist.fresh()), result.OK)
	})
}

func TestTheLogSaysThatARevocationMissesTokensWithNoSubject(t *testing.T) {
	g, log := newWorld(t).gate(withAdmin+"subject_field: uid"), captureLog(t)
	p := g.byDefault()
	p.use(p.fresh())
	p.use(p.fresh())
	expect(t, "warnings after two such tokens", strings.Count(log.String(), "has no subject"), 1)
	g.revoke(t, `{"subject":123,"wait":false}`)
	expect(t, "warnings after the revocation", strings.Count(log.String(), "has no subject"), 2)
}

func TestLiftingUndoesOneFence(t *testing.T) {
	w := newWorld(t)
	g := w.gate(withAdmin + "clock_skew: 0")
	p := g.byDefault()
	spent := p.fresh()
	expect(t, "first use", p.use(spent), result.OK)
	show := func() (fence admin.Fence) {
		must(0, json.Unmarshal(g.admin("GET /admin/fence/default", "").Body.Bytes(), &fence))
		return fence
	}
	w.FlushAll()
	first := show()
	expect(t, "what would remain of one fence", *first.AfterLift, admin.FenceState{Cause: "emptied", LostAt: first.LostAt, Lifted: true})

	time.Sleep(time.Until(first.LostAt.Truncate(time.Second).Add(time.Second)))
	w.now = time.Now()
	unspent := p.fresh()
	w.FlushAll() // Nothing was spent since the first, and this also takes the record of that one.
	expect(t, "what would remain of two", *show().AfterLift, first.FenceState)
	expect(t, "a token from between the two", p.use(unspent), result.StateLost)

	expect(t, "lifting", g.admin("DELETE /admin/fence/default", "").Code, 204)
	other := w.policy("clock_skew: 0")
	expect(t, "that token, afterwards", other.use(unspent), result.OK)
	expect(t, "the spent token", other.use(spent), result.StateLost)
	expect(t, "what remains", show().FenceState, first.FenceState)
}

func TestAChangeOfStoreBringsBackNoRevokedTokenThatIsDatedAhead(t *testing.T) {
	w, shared := newWorld(t), "state_dir: "+t.TempDir()+"\n"
	g := w.gate(withAdmin + shared)
	token := g.byDefault().aged(-time.Hour)
	g.revoke(t, `{"token":"`+token+`"}`)
	w.wait(time.Hour)
	expect(t, "with another prefix", w.policy(shared+"key_prefix: other").use(token), result.StateLost)
}

func TestARestoredSQLiteFileReturnsToItsLogUnlessItIsTheApplications(t *testing.T) {
	for want, table := range map[string]string{"wal": "oncegate_other", "delete": "users"} {
		path := filepath.Join(t.TempDir(), "db")
		p := startGate(t, "sqlite:"+path, "").byDefault()
		p.use(p.fresh())
		run := func(path, statement string) (answer string) {
			db := must(sql.Open("sqlite", path))
			defer db.Close()
			_ = db.QueryRow(statement).Scan(&answer) // Only the last statement has one.
			return answer
		}
		run(path, "VACUUM INTO '"+path+".backup'")
		run(path+".backup", "CREATE TABLE "+table+" (a)")
		p = startGate(t, "sqlite:"+path+".backup", "").byDefault()
		expect(t, "a token", p.use(p.fresh()), result.OK)
		expect(t, "its journal mode", run(path+".backup", "PRAGMA journal_mode"), want)
	}
}
