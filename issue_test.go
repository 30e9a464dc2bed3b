package main

import (
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"oncegate/internal/client"
	"oncegate/internal/expect"
	"oncegate/internal/result"
	"oncegate/internal/signing"
	"oncegate/internal/web/admin"
)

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
		expect.Equal(t, "expires_at", token.ExpiresAt, w.now.Add(30*time.Minute).UTC())
		expect.In(t, get("/verify?token={T}").send(g, token.Token).Body.String(), `"payload":`+c.payload, token.TokenID)
	}
}

func TestRegistry(t *testing.T) {
	onSQLStores(t, func(t *testing.T, start func(string) sidecar) {
		p := start(withAdmin + "mode: registry")
		g := p.gate
		signed := func(payload string) string { return expect.Must(p.Format.Sign(payload, time.Now().Add(-time.Minute))) }
		nonceIn := func(token admin.Issued) string {
			return expect.Must(nonceOf(expect.Must(p.Format.Verify(token.Token, client.Request{}))))
		}

		token := g.issueFor(t, `{"subject":"o'hara é"}`)
		twin := signed(`"` + strings.ToUpper(strings.ReplaceAll(nonceIn(token), "-", "")) + `"`)
		for _, route := range []string{"/peek", "/verify"} {
			expect.In(t, get(route+"?token={T}").send(g, token.Token).Body.String(), `"subject":"o'hara é","payload":"`+nonceIn(token))
		}
		expect.Equal(t, "the same nonce, signed again", p.use(twin), result.Replayed)
		expect.Equal(t, "and peeked at", p.peek(twin), result.Replayed)

		token = g.issueFor(t, `{"payload":{"user_id":5,"file":"a.pdf"}}`)
		expect.In(t, get("/verify?token={T}").send(g, token.Token).Body.String(), `"subject":"5"`, `"file":"a.pdf"`)

		token = g.issueFor(t, `{"subject":5}`)
		g.revoke(t, `{"token":"`+token.Token+`"}`)
		expect.Equal(t, "a revoked nonce, signed again", p.use(signed(`"`+nonceIn(token)+`"`)), result.Revoked)
		expect.Equal(t, "the row of a revoked token stays unused", start("mode: registry\nsalt: b").peek(
			expect.Must(expect.Must(signing.New(signing.Options{Secrets: []string{testSecret}, Values: signing.Values{"salt": "b"}})).Sign(`"`+nonceIn(token)+`"`, time.Now()))), result.OK)

		expect.Equal(t, "no row", p.use(signed(`"`+uuid.NewString()+`"`)), result.Unknown)
		expect.Equal(t, "no row, peeked at", p.peek(signed(`"`+uuid.NewString()+`"`)), result.Unknown)
		for _, payload := range []string{`"abc"`, `"\u0000"`, `1`, `null`, `[]`, `{"user_id":1}`, `{"nonce":"' OR 1=1 --"}`} {
			expect.Equal(t, payload, p.use(signed(payload)), result.BadPayload)
		}
		expect.Equal(t, "a subject that cannot be stored", g.admin("POST /admin/tokens/default", `{"subject":"\u0000"}`).Code, 422)
	})
}
