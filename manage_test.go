package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"oncegate/internal/client"
	"oncegate/internal/expect"
	"oncegate/internal/result"
	"oncegate/internal/signing"
	"oncegate/internal/store"
	"oncegate/internal/web/admin"
)

const withAdmin = "admin_token: an-admin-token-of-some-length\n"

func (g *testGate) admin(line, body string) *httptest.ResponseRecorder {
	return call{line, []string{"Authorization: Bearer an-admin-token-of-some-length"}, body}.send(g, "")
}

func (g *testGate) issueFor(t *testing.T, body string) (token admin.Issued) {
	t.Helper()
	w := g.admin("POST /admin/tokens/default", body)
	if err := json.Unmarshal(w.Body.Bytes(), &token); err != nil || w.Code != 201 {
		t.Fatalf("issuing %s: %d %s", body, w.Code, w.Body)
	}
	return token
}

func (g *testGate) revoke(t *testing.T, body string) {
	t.Helper()
	if w := g.admin("POST /admin/revoke/default", body); w.Code != 204 {
		t.Fatalf("revoking %s: %d %s", body, w.Code, w.Body)
	}
}

func TestStoreObeysRevocations(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		a, b := start(withAdmin+"clock_skew: 1s"), start("clock_skew: 1s\nsecret: newer\nfallback_secrets: "+testSecret)
		operator, unrelated := a.gate, start("salt: other")
		issue := func(subject string) admin.Issued { return operator.issueFor(t, `{"subject":"`+subject+`"}`) }
		check := func(what string, token admin.Issued, want result.Result) {
			t.Helper()
			expect.Equal(t, what+", peeked at", b.peek(token.Token), want)
			expect.Equal(t, what, b.use(token.Token), want)
		}
		check("before any", issue("1"), result.OK)

		byToken, byID, spared := issue("1"), issue("1"), issue("1")
		operator.revoke(t, `{"token":"`+byToken.Token+`"}`)
		operator.revoke(t, `{"token_id":"`+strings.ToUpper(byID.TokenID)+`"}`)
		check("by token", byToken, result.Revoked)
		check("by token, again", byToken, result.Revoked)
		check("by id", byID, result.Revoked)
		check("another of that subject", spared, result.OK)

		theirs, others, old := issue("7"), issue("77"), issue("8")
		a.now = func() time.Time { return time.Now().Add(time.Second) }
		ahead := issue("7")
		a.now = time.Now
		operator.revoke(t, `{"subject":7}`)
		check("by subject", theirs, result.Revoked)
		check("from a clock that is ahead", ahead, result.Revoked)
		check("of another subject", others, result.OK)
		check("issued straight afterwards", issue("7"), result.OK)

		other := unrelated.fresh()
		operator.revoke(t, `{"all":true}`)
		check("all", old, result.Revoked)
		check("issued straight afterwards", issue("8"), result.OK)
		expect.Equal(t, "of another policy", unrelated.use(other), result.OK)
	})
}

func TestStoreRevivesNoRevokedTokenWhenMaxAgeIsRaised(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		short := start(withAdmin + "max_age: 1m")
		short.now = func() time.Time { return time.Now().Add(-10 * time.Minute) }
		token := short.fresh()
		short.gate.revoke(t, `{"token":"`+token+`"}`)
		short.now = time.Now
		short.gate.revoke(t, `{"subject":"someone else","wait":false}`) // which folds the first away
		expect.Equal(t, "under a longer max_age", start("max_age: 1h").use(token), result.StateLost)
	})
}

func TestALossBringsNoRevokedTokenBack(t *testing.T) {
	w := newWorld(t)
	g := w.gate(withAdmin)
	token := g.issueFor(t, `{"subject":"1"}`).Token
	g.revoke(t, `{"token":"`+token+`"}`)
	w.FlushAll()
	expect.Equal(t, "after a flush", g.byDefault().use(token), result.StateLost)
}

func TestCleanUpKeepsTheRowOfATokenThatCouldPass(t *testing.T) {
	onSQLStores(t, func(t *testing.T, start func(string) sidecar) {
		p := start("mode: registry\nhistory: 1h")
		issued := time.Now() // The clock stands still, so that a slow store does not age the rows.
		p.now = func() time.Time { return issued }
		spent, unspent := p.fresh(), p.fresh()
		expect.Equal(t, "first use", p.use(spent), result.OK)
		cleanAfter := func(d time.Duration) int64 {
			p.now = func() time.Time { return issued.Add(d) }
			defer func() { p.now = func() time.Time { return issued } }()
			return expect.Must(p.Purge(t.Context()))
		}
		expect.Equal(t, "rows deleted within history", cleanAfter(90*time.Minute), 0)
		expect.Equal(t, "the unspent token", p.peek(unspent), result.OK)
		expect.Equal(t, "rows deleted after it", cleanAfter(91*time.Minute), 3)
		expect.Equal(t, "the spent token", p.use(spent), result.Unknown)
	})
}

func TestHistory(t *testing.T) {
	onSQLStores(t, func(t *testing.T, start func(string) sidecar) {
		p := start(withAdmin)
		g, base := p.gate, time.Now().Truncate(time.Second)
		var tokens []admin.Issued
		for i := range 7 {
			p.now = func() time.Time { return base.Add(time.Duration(i/3) * time.Second) } // some in one instant
			tokens = append(tokens, g.issueFor(t, `{"subject":"a b"}`))
			p.use(tokens[i].Token)
			p.use(tokens[i].Token)
			p.use(g.issueFor(t, `{"subject":"other"}`).Token)
		}
		var page struct {
			Uses []store.Use
			Next string
		}
		var uses []store.Use
		for pages := 0; pages == 0 || page.Next != "" && pages < 10; pages++ {
			body := g.admin("GET /admin/history/default?subject=a+b&limit=2&next="+page.Next, "").Body
			page.Next, page.Uses = "", nil
			expect.Must(0, json.Unmarshal(body.Bytes(), &page))
			uses = append(uses, page.Uses...)
		}
		seen := map[string]bool{}
		for i, use := range uses {
			seen[use.TokenID] = true
			expect.Equal(t, "newest first", use.UsedAt, base.Add(time.Duration((6-i)/3)*time.Second).UTC())
		}
		expect.Equal(t, "uses, and different tokens", fmt.Sprint(len(uses), len(seen)), "7 7")
		expect.Equal(t, "by token id", g.admin("GET /admin/history/default?token_id="+tokens[0].TokenID, "").Body.String(),
			`{"uses":[{"token_id":"`+tokens[0].TokenID+`","subject":"a b","used_at":"`+base.UTC().Format(time.RFC3339)+`"}],"next":null}`+"\n")
		expect.Equal(t, "of no one", g.admin("GET /admin/history/default?subject=%00%ff'", "").Body.String(), `{"uses":[],"next":null}`+"\n")
		for _, query := range []string{"", "token_id=1", "subject=a&limit=0", "subject=a&next=x"} {
			expect.Equal(t, query, g.admin("GET /admin/history/default?"+query, "").Code, 400)
		}
	})
}

func TestWrongAdminCalls(t *testing.T) {
	w := newWorld(t)
	g := w.gate(withAdmin)
	for route, bodies := range map[string][]string{
		"tokens": {``, `{}`, `[]`, `{"subject":""}`, `{"subject":{"":1}}`, `{"subject":1,"payload":{}}`, `{"payload":"` + strings.Repeat("a", 9000) + `"}`},
		"revoke": {`{}`, `{"all":false}`, `{"all":"yes"}`, `{"subject":null}`, `{"subjekt":1}`, `{"all":true,"subject":1}`, `{"token":"hunter2"}`, `{"token_id":"hunter2"}`, `{"all":true} x`},
	} {
		for _, body := range bodies {
			if got := g.admin("POST /admin/"+route+"/default", body); got.Code != 400 || strings.Contains(got.Body.String(), "hunter2") {
				t.Errorf("%s %.40s: %d %s", route, body, got.Code, got.Body)
			}
		}
		expect.Equal(t, "without the admin token", call{"POST /admin/" + route + "/default", nil, `{"subject":1}`}.send(g, "").Code, 401)
	}
	expect.Equal(t, "history on Redis", g.admin("GET /admin/history/default?subject=1", "").Code, 400)
	w.Close()
	expect.Equal(t, "revoking with no store", g.admin("POST /admin/revoke/default", `{"all":true}`).Code, 503)
}

func TestRevokingAnIDCoversATokenDatedAhead(t *testing.T) {
	w := newWorld(t)
	g := w.gate(withAdmin)
	p := g.byDefault()
	token := p.aged(-time.Minute)
	g.revoke(t, `{"token_id":"`+expect.Must(signing.Read(p.Format, token, client.Request{})).ID+`"}`)
	w.wait(time.Minute)
	expect.Equal(t, "once it is valid", p.use(token), result.Revoked)
}

func TestALossBringsBackNoRevokedTokenThatIsDatedAhead(t *testing.T) {
	w := newWorld(t)
	g := w.gate(withAdmin)
	p := g.byDefault()
	token := p.aged(-time.Hour)
	g.revoke(t, `{"token":"`+token+`"}`)
	w.FlushAll()
	expect.Equal(t, "ping", p.opened.Ping(t.Context()), nil)
	w.wait(time.Hour - time.Second)
	expect.Equal(t, "a token issued meanwhile", p.use(p.fresh()), result.OK)
	expect.Equal(t, "once it is valid, on a new sidecar", w.policy("").use(token), result.StateLost)
}

func TestStoreKeepsARevocationWhenSubjectFieldChanges(t *testing.T) {
	onBlacklists(t, func(t *testing.T, start func(string) sidecar) {
		old := start(withAdmin)
		sign := func(payload string) string { return expect.Must(old.sign(payload, time.Now())) }
		theirs, others := sign(`{"user_id":7,"account":8}`), sign(`{"user_id":8,"account":9}`)
		old.gate.revoke(t, `{"subject":7,"wait":false}`)
		changed := start(withAdmin + "subject_field: account")
		expect.Equal(t, "under the new field", changed.use(theirs), result.Revoked)

		// In a rolling deployment, the old sidecar must obey the new one too.
		token := sign(`{"user_id":1,"account":8}`)
		expect.Equal(t, "ping", old.opened.Ping(t.Context()), nil)
		changed.gate.revoke(t, `{"subject":8,"wait":false}`)
		expect.Equal(t, "under the old field", old.use(token), result.Revoked)
		expect.Equal(t, "a token with that value in the other field", changed.use(others), result.OK)
	})
}

func TestARevocationOutlastsAChangeOfMode(t *testing.T) {
	onSQLStores(t, func(t *testing.T, start func(string) sidecar) {
		registry := start(withAdmin + "mode: registry")
		token := registry.gate.issueFor(t, `{"subject":7}`).Token
		registry.gate.revoke(t, `{"subject":7}`)
		blacklist := start("")
		expect.Equal(t, "as a blacklist, with another state_dir", blacklist.use(token), result.StateLost)
		expect.Equal(t, "a new token", blacklist.use(blacklist.fresh()), result.OK)
	})
}

func TestTheLogSaysThatARevocationMissesTokensWithNoSubject(t *testing.T) {
	g, log := newWorld(t).gate(withAdmin+"subject_field: uid"), captureLog(t)
	p := g.byDefault()
	p.use(p.fresh())
	p.use(p.fresh())
	expect.Equal(t, "warnings after two such tokens", strings.Count(log.String(), "has no subject"), 1)
	g.revoke(t, `{"subject":123,"wait":false}`)
	expect.Equal(t, "warnings after the revocation", strings.Count(log.String(), "has no subject"), 2)
}

func TestLiftingUndoesOneFence(t *testing.T) {
	w := newWorld(t)
	g := w.gate(withAdmin + "clock_skew: 0")
	p := g.byDefault()
	spent := p.fresh()
	expect.Equal(t, "first use", p.use(spent), result.OK)
	show := func() (fence admin.Fence) {
		expect.Must(0, json.Unmarshal(g.admin("GET /admin/fence/default", "").Body.Bytes(), &fence))
		return fence
	}
	w.FlushAll()
	first := show()
	expect.Equal(t, "what would remain of one fence", *first.AfterLift, admin.FenceState{Cause: "emptied", LostAt: first.LostAt, Lifted: true})

	time.Sleep(time.Until(first.LostAt.Truncate(time.Second).Add(time.Second)))
	w.now = time.Now()
	unspent := p.fresh()
	w.FlushAll() // Nothing was spent since the first, and this also takes the record of that one.
	expect.Equal(t, "what would remain of two", *show().AfterLift, first.FenceState)
	expect.Equal(t, "a token from between the two", p.use(unspent), result.StateLost)

	expect.Equal(t, "lifting", g.admin("DELETE /admin/fence/default", "").Code, 204)
	other := w.policy("clock_skew: 0")
	expect.Equal(t, "that token, afterwards", other.use(unspent), result.OK)
	expect.Equal(t, "the spent token", other.use(spent), result.StateLost)
	expect.Equal(t, "what remains", show().FenceState, first.FenceState)
}

func TestAChangeOfStoreBringsBackNoRevokedTokenThatIsDatedAhead(t *testing.T) {
	w, shared := newWorld(t), "state_dir: "+t.TempDir()+"\n"
	g := w.gate(withAdmin + shared)
	token := g.byDefault().aged(-time.Hour)
	g.revoke(t, `{"token":"`+token+`"}`)
	w.wait(time.Hour)
	expect.Equal(t, "with another prefix", w.policy(shared+"key_prefix: other").use(token), result.StateLost)
}

// The subject of a signed_id is the record's id, so user 1 and document 1 have the same one.
func TestARailsRevocationStaysWithinItsPurpose(t *testing.T) {
	w := newWorld(t)
	g := w.gate(withAdmin + twoPurposes)
	login, file := g.named("login"), g.named("file")
	old, document := expect.Must(login.Format.Sign("1", w.now)), expect.Must(file.Format.Sign("1", w.now))
	expect.Equal(t, "revoking", g.admin("POST /admin/revoke/login", `{"subject": "1", "wait": false}`).Code, http.StatusNoContent)
	w.wait(5 * time.Second)
	expect.Equal(t, "the user's old link", login.use(old), result.Revoked)
	expect.Equal(t, "their new link", login.use(expect.Must(login.Format.Sign("1", w.now))), result.OK)
	expect.Equal(t, "the document's link", file.use(document), result.OK)
}
