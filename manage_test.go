package main

import (
	"encoding/json"
	"fmt"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"oncegate/internal/client"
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
			expect(t, what+", peeked at", b.peek(token.Token), want)
			expect(t, what, b.use(token.Token), want)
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
		expect(t, "of another policy", unrelated.use(other), result.OK)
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
		expect(t, "under a longer max_age", start("max_age: 1h").use(token), result.StateLost)
	})
}

func TestALossBringsNoRevokedTokenBack(t *testing.T) {
	w := newWorld(t)
	g := w.gate(withAdmin)
	token := g.issueFor(t, `{"subject":"1"}`).Token
	g.revoke(t, `{"token":"`+token+`"}`)
	w.FlushAll()
	expect(t, "after a flush", g.byDefault().use(token), result.StateLost)
}

func TestRegistry(t *testing.T) {
	onSQLStores(t, func(t *testing.T, start func(string) sidecar) {
		p := start(withAdmin + "mode: registry")
		g := p.gate
		signed := func(payload string) string { return must(p.Format.Sign(payload, time.Now().Add(-time.Minute))) }
		nonceIn := func(token admin.Issued) string {
			return must(nonceOf(must(p.Format.Verify(token.Token, client.Request{}))))
		}

		token := g.issueFor(t, `{"subject":"o'hara é"}`)
		twin := signed(`"` + strings.ToUpper(strings.ReplaceAll(nonceIn(token), "-", "")) + `"`)
		for _, route := range []string{"/peek", "/verify"} {
			expectIn(t, get(route+"?token={T}").send(g, token.Token).Body.String(), `"subject":"o'hara é","payload":"`+nonceIn(token))
		}
		expect(t, "the same nonce, signed again", p.use(twin), result.Replayed)
		expect(t, "and peeked at", p.peek(twin), result.Replayed)

		token = g.issueFor(t, `{"payload":{"user_id":5,"file":"a.pdf"}}`)
		expectIn(t, get("/verify?token={T}").send(g, token.Token).Body.String(), `"subject":"5"`, `"file":"a.pdf"`)

		token = g.issueFor(t, `{"subject":5}`)
		g.revoke(t, `{"token":"`+token.Token+`"}`)
		expect(t, "a revoked nonce, signed again", p.use(signed(`"`+nonceIn(token)+`"`)), result.Revoked)
		expect(t, "the row of a revoked token stays unused", start("mode: registry\nsalt: b").peek(
			must(must(signing.New(signing.Options{Secrets: []string{testSecret}, Values: signing.Values{"salt": "b"}})).Sign(`"`+nonceIn(token)+`"`, time.Now()))), result.OK)

		expect(t, "no row", p.use(signed(`"`+uuid.NewString()+`"`)), result.Unknown)
		expect(t, "no row, peeked at", p.peek(signed(`"`+uuid.NewString()+`"`)), result.Unknown)
		for _, payload := range []string{`"abc"`, `"\u0000"`, `1`, `null`, `[]`, `{"user_id":1}`, `{"nonce":"' OR 1=1 --"}`} {
			expect(t, payload, p.use(signed(payload)), result.BadPayload)
		}
		expect(t, "a subject that cannot be stored", g.admin("POST /admin/tokens/default", `{"subject":"\u0000"}`).Code, 422)
	})
}

func TestCleanUpKeepsTheRowOfATokenThatCouldPass(t *testing.T) {
	onSQLStores(t, func(t *testing.T, start func(string) sidecar) {
		p := start("mode: registry\nhistory: 1h")
		issued := time.Now() // The clock stands still, so that a slow store does not age the rows.
		p.now = func() time.Time { return issued }
		spent, unspent := p.fresh(), p.fresh()
		expect(t, "first use", p.use(spent), result.OK)
		cleanAfter := func(d time.Duration) int64 {
			p.now = func() time.Time { return issued.Add(d) }
			defer func() { p.now = func() time.Time { return issued } }()
			return must(p.Purge(t.Context()))
		}
		expect(t, "rows deleted within history", cleanAfter(90*time.Minute), 0)
		expect(t, "the unspent token", p.peek(unspent), result.OK)
		expect(t, "rows deleted after it", cleanAfter(91*time.Minute), 3)
		expect(t, "the spent token", p.use(spent), result.Unknown)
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
			must(0, json.Unmarshal(body.Bytes(), &page))
			uses = append(uses, page.Uses...)
		}
		seen := map[string]bool{}
		for i, use := range uses {
			seen[use.TokenID] = true
			expect(t, "newest first", use.UsedAt, base.Add(time.Duration((6-i)/3)*time.Second).UTC())
		}
		expect(t, "uses, and different tokens", fmt.Sprint(len(uses), len(seen)), "7 7")
		expect(t, "by token id", g.admin("GET /admin/history/default?token_id="+tokens[0].TokenID, "").Body.String(),
			`{"uses":[{"token_id":"`+tokens[0].TokenID+`","subject":"a b","used_at":"`+base.UTC().Format(time.RFC3339)+`"}],"next":null}`+"\n")
		expect(t, "of no one", g.admin("GET /admin/history/default?subject=%00%ff'", "").Body.String(), `{"uses":[],"next":null}`+"\n")
		for _, query := range []string{"", "token_id=1", "subject=a&limit=0", "subject=a&next=x"} {
			expect(t, query, g.admin("GET /admin/history/default?"+query, "").Code, 400)
		}
	})
}

func TestIssuing(t *testing.T) {
	w := newWorld(t)
	for _, c := range []struct{ yaml, body, payload string }{
		{"", `{"subject":"123"}`, `{"user_id":"123","nonce":"`},
		{"subject_field: id", `{"subject":12345678901234567890}`, `{"id":12345678901234567890,"nonce":"`},
		{"", `{"payload":{"b":1,"a":2}}`, `{"b":1,"a":2,"nonce":"`},
		{"payload: text", `{"payload":"a:b"}`, `"a:b"`},
		{"payload: text", `{"subject":7}`, `"7"`},
	} {
		g := w.gate(withAdmin + c.yaml)
		token := g.issueFor(t, c.body)
		expect(t, "expires_at", token.ExpiresAt, w.now.Add(30*time.Minute).UTC())
		expectIn(t, get("/verify?token={T}").send(g, token.Token).Body.String(), `"payload":`+c.payload, token.TokenID)
	}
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
		expect(t, "without the admin token", call{"POST /admin/" + route + "/default", nil, `{"subject":1}`}.send(g, "").Code, 401)
	}
	expect(t, "history on Redis", g.admin("GET /admin/history/default?subject=1", "").Code, 400)
	w.Close()
	expect(t, "revoking with no store", g.admin("POST /admin/revoke/default", `{"all":true}`).Code, 503)
}

func TestRevokingAnIDCoversATokenDatedAhead(t *testing.T) {
	w := newWorld(t)
	g := w.gate(withAdmin)
	p := g.byDefault()
	token := p.aged(-time.Minute)
	g.revoke(t, `{"token_id":"`+must(signing.Read(p.Format, token, client.Request{})).ID+`"}`)
	w.wait(time.Minute)
	expect(t, "once it is valid", p.use(token), result.Revoked)
}
