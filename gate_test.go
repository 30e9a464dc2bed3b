package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"

	"oncegate/internal/result"
	"oncegate/internal/testserver"
)

// issuer publishes whatever document it is given.
type issuer struct {
	document atomic.Value
	fetches  atomic.Int32
	yaml     string
}

func startIssuer(t *testing.T) *issuer {
	i := &issuer{}
	i.document.Store("not yet")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		i.fetches.Add(1)
		fmt.Fprint(w, i.document.Load())
	}))
	t.Cleanup(server.Close)
	// A later test may get the same port, and keys are kept by their URL.
	i.yaml = "format: jwt\nalgorithm: EdDSA\nsecret: ''\npaths: [/link]\njwks_url: " + server.URL + "/" + rand.Text() + "\n" + withAdmin
	return i
}

type issuerKey struct {
	id      string
	private ed25519.PrivateKey
}

func newIssuerKey() issuerKey {
	_, private, _ := ed25519.GenerateKey(nil)
	return issuerKey{rand.Text(), private}
}

func (k issuerKey) sign(subject string) string {
	token := jwt.NewWithClaims(jwt.SigningMethodEdDSA, jwt.MapClaims{"sub": subject, "iat": time.Now().Unix(), "jti": rand.Text()})
	token.Header["kid"] = k.id
	return must(token.SignedString(k.private))
}

func (i *issuer) publish(keys ...issuerKey) {
	var set jose.JSONWebKeySet
	for _, k := range keys {
		set.Keys = append(set.Keys, jose.JSONWebKey{Key: k.private.Public(), KeyID: k.id})
	}
	i.document.Store(string(must(json.Marshal(set))))
}

func TestKeysFromAURL(t *testing.T) {
	t.Parallel()
	i, key := startIssuer(t), newIssuerKey()
	g := newWorld(t).gate(i.yaml)
	p := g.byDefault()
	p.now = time.Now
	token := key.sign("1")
	expect(t, "with no keys yet", p.use(token), result.StoreUnavailable)
	expect(t, "on a path that is not listed", site("GET", "/x?token={T}").result(g, token), "store_unavailable")
	expect(t, "a page with no token", site("GET", "/x").result(g, ""), "unguarded")
	expectIn(t, fmt.Sprint(g.Ping(t.Context())), "not a JWK set")

	i.publish(key)
	testserver.Eventually(t, "readiness", func() bool { return get("/readyz").send(g, "").Code == 200 })
	expect(t, "first use, with text joined on", p.use(token+"Thanks"), result.OK)

	for _, broken := range []string{"<html>", `{"keys": [], "a": "` + strings.Repeat("a", 1<<20) + `"}`} {
		i.document.Store(broken)
		before := i.fetches.Load()
		testserver.Eventually(t, "a fetch", func() bool { p.use(newIssuerKey().sign("1")); return i.fetches.Load() > before })
		expect(t, "while the issuer is broken", p.use(key.sign("1")), result.OK)
	}
	expect(t, "after a reload meanwhile", newWorld(t).gate(i.yaml).Ping(t.Context()), nil)

	next := newIssuerKey()
	revoked := next.sign("2")
	g.revoke(t, `{"subject":"2","wait":false}`)
	i.publish(next)
	testserver.Eventually(t, "the rotation", func() bool { return p.use(next.sign("1")) == result.OK })
	expect(t, "a revocation from before it", p.use(revoked), result.Revoked)
	expect(t, "the key that was withdrawn", p.use(key.sign("1")), result.BadSignature)
}

func TestARotationUnderAFloodOfUnknownKeys(t *testing.T) {
	t.Parallel()
	i, old, next, start := startIssuer(t), newIssuerKey(), newIssuerKey(), time.Now()
	i.publish(old)
	p := newWorld(t).policy(i.yaml)
	p.now = time.Now
	var flood sync.WaitGroup
	var done atomic.Bool
	for range 4 {
		flood.Go(func() {
			for ; !done.Load(); time.Sleep(time.Millisecond) {
				expect(t, "a forged token", p.use(newIssuerKey().sign("1")), result.BadSignature)
				expect(t, "one of the old key", p.use(old.sign("1")), result.OK)
			}
		})
	}
	testserver.Eventually(t, "the first fetch", func() bool { return p.use(old.sign("1")) == result.OK })
	i.publish(old, next)
	time.Sleep(2100 * time.Millisecond) // the pause between two fetches
	expect(t, "one of the new key", p.use(next.sign("1")), result.OK)
	done.Store(true)
	flood.Wait()
	if most := 1 + int32(time.Since(start)/(2*time.Second)); i.fetches.Load() > most { //nolint:gosec // It is a few seconds.
		t.Errorf("%d fetches, where %d are allowed", i.fetches.Load(), most)
	}
}

func TestWrongSettingsOfTheLaterFormats(t *testing.T) {
	const remote = "format: jwt\nalgorithm: RS256\njwks_url: "
	for yaml, want := range map[string]string{ //nolint:gosec // These are no credentials.
		remote + "http://example.com/keys": "jwks_url: must be an https://", remote + "https://me:hunter2@example.com": "no login",
		remote + "https://a\npublic_key_file: b": "keep one", "secret: s\njwks_url: https://a": "jwks_url: does not apply",
		"secret: s\nformat: laravel\nbase_url: example.com": "base_url: must be", "secret: s\nformat: laravel\nbase_url: https://a/b": "no path",
		"secret: s\nformat: laravel\nsalt: a": "salt: does not apply", "secret: s\nformat: laravel\ntoken_from: [bearer]": "token_from: does not apply",
		"secret: s\nformat: rails": "salt: must be active_record/signed_id", "secret: s\npurpose: a": "purpose: does not apply",
		"secret: s\nformat: rails\nsalt: a\nkey_derivation: hmac": "pbkdf2-sha256, pbkdf2-sha1", "secret: s\nformat: itsdangerous\nkey_derivation: pbkdf2-sha1": "django-concat",
	} {
		if _, err := load(t, yaml); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want %q", yaml, err, want)
		}
	}
}
