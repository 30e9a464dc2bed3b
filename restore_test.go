package main

import (
	"context"
	"database/sql"
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/result"
	"oncegate/internal/store"
	"oncegate/internal/testserver"
)

// namings are the two ways in which a restore can name a token.
var namings = map[string]func(p sidecar, token string) string{
	"by token": func(_ sidecar, token string) string { return `{"token":"` + token + `"}` },
	"by id":    func(p sidecar, token string) string { return `{"token_id":"` + strings.ToUpper(p.idOf(token)) + `"}` },
}

// restore gives the status, and the reason of a refusal.
func (p sidecar) restore(body string) string {
	w := p.gate.admin("POST /admin/restore/"+p.Name, body)
	return strings.TrimSpace(fmt.Sprint(w.Code, " ", w.Body))
}

func (p sidecar) restoreByToken(token string) string { return p.restore(namings["by token"](p, token)) }

func TestARestoreGivesExactlyOneMoreUse(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		a, b := start(withAdmin+"release_on: [asked]"), start("release_on: [asked]")
		for how, name := range namings {
			token := a.fresh()
			expect.In(t, a.restore(name(a, token)), "409", "not spent")
			receipt := b.ask(question{token: token, gatewayID: "one"}).Receipt
			b.ask(question{token: token, gatewayID: "one"}) // This keeps the marker from any other undo.

			var restored atomic.Int32
			var group sync.WaitGroup
			for range 8 {
				group.Go(func() {
					if a.restore(name(a, token)) == "204" {
						restored.Add(1)
					}
				})
			}
			group.Wait()
			expect.Equal(t, how+": restores that took effect", restored.Load(), 1)
			expect.Equal(t, how, race(token, 16, a, b), [result.Count]int{result.OK: 1, result.Replayed: 15})
			expect.Equal(t, "the first use's receipt", b.gives(receipt), false)
			expect.Equal(t, "a second time", a.restore(name(a, token)), "204")
			expect.Equal(t, "afterwards", fmt.Sprint(b.use(token), a.use(token)), "ok replayed")
		}
	})
}

func TestARestoreErasesOnlyTheUseThatItChecked(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		a := start(withAdmin)
		token := a.fresh()
		look := *a.ask(question{token: token}).Use
		checked := expect.Must(a.inquire(look.TokenID, nil))
		expect.Equal(t, "another operator", a.restoreByToken(token), "204")
		expect.Equal(t, "its use", a.use(token), result.OK)
		err := a.eraseFirstUse(store.Claim{TokenID: look.TokenID, Key: look.Key}, checked)
		expect.In(t, fmt.Sprint(err), "by another call")
		expect.Equal(t, "afterwards", a.use(token), result.Replayed)
	})
}

func TestARestoreGivesOneUseUnderMaxUses(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		single, a := start(""), start(withAdmin+"max_uses: 3")
		for how, name := range namings {
			token := a.fresh()
			expect.Equal(t, "two uses", fmt.Sprint(a.use(token), a.use(token)), "ok ok")
			expect.In(t, a.restore(name(a, token)), "409", "not spent")
			expect.Equal(t, "the third", a.use(token), result.OK)
			expect.Equal(t, how, a.restore(name(a, token)), "204")
			expect.In(t, a.restore(name(a, token)), "409", "not spent")
			expect.Equal(t, how, race(token, 8, a), [result.Count]int{result.OK: 1, result.Replayed: 7})

			token = a.fresh()
			single.use(token)
			expect.In(t, a.restore(name(a, token)), "409", "all of max_uses")
		}
	})
}

func TestARestoreOverridesNothing(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		a := start(withAdmin + "clock_skew: 0")
		spent := func(age time.Duration) string {
			token := a.aged(age)
			expect.Equal(t, "its use", a.use(token), result.OK)
			return token
		}
		refuses := func(token, reason string, afterwards result.Result, namedBy ...string) {
			t.Helper()
			for _, how := range namedBy {
				expect.In(t, how+": "+a.restore(namings[how](a, token)), "409", reason)
			}
			expect.Equal(t, "afterwards", a.use(token), afterwards)
		}
		// With only a token id, Redis knows neither the token's date nor its subject.
		withItsContent := []string{"by token", "by id"}
		if a.Store.IsRedis {
			withItsContent = withItsContent[:1]
		}

		revoked, old, fenced, ofSubject := spent(0), spent(20*time.Minute), spent(0), spent(0)
		a.gate.revoke(t, `{"token":"`+revoked+`"}`)
		refuses(revoked, "revoked", result.Revoked, "by token", "by id")

		a.now = func() time.Time { return time.Now().Add(15 * time.Minute) }
		refuses(old, "expired", result.Expired, withItsContent...)
		a.restore(namings["by id"](a, old))
		expect.Equal(t, "an expired token, by id", a.use(old), result.Expired)
		a.now = time.Now

		ctx, cancel := a.startTimeout(context.Background())
		defer cancel()
		expect.Must(0, a.opened.Amend(ctx, func(n store.Notes) store.Notes { return n.Raise(store.CauseRollback, time.Now()) }))
		refuses(fenced, "state_lost", result.Replayed, "by token", "by id")
		expect.Must(0, a.LiftFence(t.Context()))
		expect.Equal(t, "once the fence is lifted", a.use(fenced), result.Replayed)

		a.gate.revoke(t, `{"subject":123,"wait":false}`)
		refuses(ofSubject, "revoked", result.Revoked, withItsContent...)
		a.restore(namings["by id"](a, ofSubject))
		expect.Equal(t, "a revoked subject's token, by id", a.use(ofSubject), result.Revoked)
	})
}

func TestARestoreRefusesWhileTheUseIsRunning(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		for yaml, usesBefore := range map[string]int{"": 0, "max_uses: 2\n": 1, byForm: 0} {
			t.Run(yaml, func(t *testing.T) {
				t.Parallel()
				site, a, b := behindTwo(t, start, withAdmin+yaml)
				token := a.fresh()
				for range usesBefore {
					a.use(token)
				}
				running := inBackground(func() testserver.Reply { return a.Ask("POST /link?token="+token, "Do-Hold: header") })
				letGo := site.holding()
				b.markers = unhurried{b.markers}
				expect.In(t, b.restoreByToken(token), "409", "still running")
				b.markers = b.opened
				letGo()
				expect.Equal(t, "its answer", running().Status, 200)
				testserver.Eventually(t, "a restore", func() bool { return b.restoreByToken(token) == "204" })
				expect.Equal(t, "then", fmt.Sprint(a.use(token), a.use(token)), "ok replayed")
			})
		}
	})
}

// unhurried looks at a note slowly, so that a busy machine cannot make every new note come too late.
type unhurried struct{ markerStore }

func (s unhurried) Progress(ctx context.Context, q store.Inquiry) (store.Progress, error) {
	if q.AnswerID != "" {
		time.Sleep(noteEvery)
	}
	return s.markerStore.Progress(ctx, q)
}

func TestAUseStillShowsAsRunningAfterTheStoreWasDown(t *testing.T) {
	t.Parallel()
	w, site := newWorld(t), startSlowSite(t)
	a := site.behind(w.policy, withAdmin)
	token := a.fresh()
	running := inBackground(func() testserver.Reply { return a.Ask("POST /link?token="+token, "Do-Hold: header") })
	letGo := site.holding()
	w.SetError("down")
	testserver.Eventually(t, "a note to fail", func() bool {
		return a.gate.metric(`oncegate_store_errors_total{store="`+a.Store.Label+`"}`) != "0"
	})
	w.SetError("")
	b := site.behind(w.policy, withAdmin)
	b.markers = unhurried{b.markers}
	expect.In(t, b.restoreByToken(token), "409", "still running")
	letGo()
	running()
}

func TestTheHistoryShowsARestore(t *testing.T) {
	onSQLStores(t, func(t *testing.T, start func(string) sidecar) {
		signed, opaque := start(withAdmin), start(withAdmin+"format: opaque\ntoken_pattern: '[a-z]+'\npaths: [/a]")
		for p, token := range map[sidecar]string{signed: signed.fresh(), opaque: "invented"} {
			p.use(token)
			expect.Equal(t, "restore", p.restore(namings["by id"](p, token)), "204")
			time.Sleep(2 * time.Millisecond) // The history is ordered by time.
			expect.Equal(t, "uses", fmt.Sprint(p.use(token), p.use(token)), "ok replayed")
			uses := expect.Must(p.History(t.Context(), store.HistoryQuery{TokenID: p.idOf(token), Limit: 10}))
			var flags []string
			for _, use := range uses {
				flags = append(flags, fmt.Sprint(use.Released, use.Restored))
			}
			expect.Equal(t, "released and restored", strings.Join(flags, ", "), "false false, false true")
			expect.In(t, p.gate.admin("GET /admin/history/default?token_id="+p.idOf(token), "").Body.String(), `"restored":true`)
		}
	})
}

func TestARestoreLeavesOtherRecordsAlone(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	a := w.policy(withAdmin)
	token := a.fresh()
	expect.Must(0, w.Set("used_token:"+a.idOf(token), "1"))
	for _, name := range namings {
		expect.In(t, a.restore(name(a, token)), "409", "another program")
	}
	expect.In(t, w.policy(withAdmin+inTurns+"upstream: http://127.0.0.1:1").restoreByToken(token), "409", "only the application knows")

	file := filepath.Join(t.TempDir(), "db")
	g := startGate(t, "sqlite:"+file, withAdmin+"policies: {default: {mode: registry}, other: {salt: other}}")
	registry := g.byDefault()
	cancelled, legacy := registry.fresh(), registry.fresh()
	expect.Equal(t, "a use", registry.use(legacy), result.OK)
	db := expect.Must(sql.Open("sqlite", file))
	defer db.Close()
	expect.Must(db.Exec(`UPDATE oncegate_registry SET used = TRUE; UPDATE oncegate_uses SET nonce = NULL`))
	expect.In(t, registry.restoreByToken(cancelled), "409", "another program")
	expect.In(t, g.named("other").restore(namings["by id"](registry, legacy)), "409", "not a token of this policy")
	expect.In(t, registry.restore(namings["by id"](registry, legacy)), "409", "give the token itself")
	expect.Equal(t, "the first release's use, by token", registry.restoreByToken(legacy), "204")
	expect.Equal(t, "uses", fmt.Sprint(registry.use(cancelled), registry.use(legacy), registry.use(legacy)), "replayed ok replayed")
}

func TestAWrongCallToRestore(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	a := w.policy(withAdmin)
	token := a.fresh()
	a.use(token)
	for body, want := range map[string]string{
		``:                             "not a JSON object",
		`{}`:                           "send one of",
		`{"subject":1}`:                "unknown field",
		`{"token":"a","token_id":"b"}`: "send one of",
		`{"token_id":"` + token + `"}`: "64 hex digits",
		`{"token":"x` + token + `"}`:   "not a token of this policy",
	} {
		answer := a.restore(body)
		expect.In(t, answer, "400", want)
		expect.Equal(t, "the token is quoted", strings.Contains(answer, token), false)
	}
	expect.Equal(t, "with no admin token", call{line: "POST /admin/restore/default", body: `{"token":"{T}"}`}.send(a.gate, token).Code, 401)
	expect.Equal(t, "afterwards", a.use(token), result.Replayed)
	w.SetError("down")
	expect.In(t, a.restoreByToken(token), "503")
}
