package main

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/result"
	"oncegate/internal/testserver"
)

func TestKeysFromAURL(t *testing.T) {
	t.Parallel()
	i, key := testserver.StartIssuer(t), testserver.NewIssuerKey()
	yaml := "format: jwt\nalgorithm: EdDSA\nsecret: ''\npaths: [/link]\njwks_url: " + i.URL + "\n" + withAdmin
	g := newWorld(t).gate(yaml)
	p := g.byDefault()
	p.now = time.Now
	token := key.Sign("1")
	expect.Equal(t, "with no keys yet", p.use(token), result.StoreUnavailable)
	expect.Equal(t, "on a path that is not listed", site("GET", "/x?token={T}").result(g, token), "store_unavailable")
	expect.Equal(t, "a page with no token", site("GET", "/x").result(g, ""), "unguarded")
	expect.In(t, fmt.Sprint(g.Ping(t.Context())), "not a JWK set")

	i.Publish(key)
	testserver.Eventually(t, "readiness", func() bool { return get("/readyz").send(g, "").Code == 200 })
	expect.Equal(t, "first use, with text joined on", p.use(token+"Thanks"), result.OK)

	for _, broken := range []string{"<html>", `{"keys": [], "a": "` + strings.Repeat("a", 1<<20) + `"}`} {
		i.Document.Store(broken)
		before := i.Fetches.Load()
		testserver.Eventually(t, "a fetch", func() bool { p.use(testserver.NewIssuerKey().Sign("1")); return i.Fetches.Load() > before })
		expect.Equal(t, "while the issuer is broken", p.use(key.Sign("1")), result.OK)
	}
	expect.Equal(t, "after a reload meanwhile", newWorld(t).gate(yaml).Ping(t.Context()), nil)

	next := testserver.NewIssuerKey()
	revoked := next.Sign("2")
	g.revoke(t, `{"subject":"2","wait":false}`)
	i.Publish(next)
	testserver.Eventually(t, "the rotation", func() bool { return p.use(next.Sign("1")) == result.OK })
	expect.Equal(t, "a revocation from before it", p.use(revoked), result.Revoked)
	expect.Equal(t, "the key that was withdrawn", p.use(key.Sign("1")), result.BadSignature)
}

func TestATokenWaitsWhileASecondOneCannotBeChecked(t *testing.T) {
	t.Parallel()
	issuer := testserver.StartIssuer(t)
	g := newWorld(t).gate(fmt.Sprintf(`policies:
  default: {secret: s, paths: [/link]}
  api: {format: jwt, algorithm: EdDSA, secret: '', jwks_url: '%s', paths: [/api], token_from: [bearer]}`, issuer.URL))
	token := g.byDefault().fresh()
	ask := func() string {
		return get("/verify?token={T}", "Authorization: Bearer "+testserver.NewIssuerKey().Sign("1")).result(g, token)
	}
	expect.Equal(t, "with no keys yet", ask(), "store_unavailable")

	issuer.Publish(testserver.NewIssuerKey())
	testserver.Eventually(t, "readiness", func() bool { return get("/readyz").send(g, "").Code == 200 })
	expect.Equal(t, "once the second is known to be forged", ask(), "ok")
}
