package signing

import (
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

func TestARotationUnderAFloodOfUnknownKeys(t *testing.T) {
	t.Parallel()
	i, old, next, start := testserver.StartIssuer(t), testserver.NewIssuerKey(), testserver.NewIssuerKey(), time.Now()
	i.Publish(old)
	format := open(t, Options{Format: "jwt", Values: Values{"algorithm": "EdDSA", "jwks_url": i.URL}})
	read := func(token string) error {
		_, err := Read(format, token, alone)
		return err
	}
	var flood sync.WaitGroup
	var done atomic.Bool
	for range 4 {
		flood.Go(func() {
			for ; !done.Load(); time.Sleep(time.Millisecond) {
				expect.Equal(t, "a forged token", read(testserver.NewIssuerKey().Sign("1")), ErrBadSignature)
				expect.Equal(t, "one of the old key", read(old.Sign("1")), nil)
			}
		})
	}
	testserver.Eventually(t, "the first fetch", func() bool { return read(old.Sign("1")) == nil })
	i.Publish(old, next)
	time.Sleep(2100 * time.Millisecond) // the pause between two fetches
	expect.Equal(t, "one of the new key", read(next.Sign("1")), nil)
	done.Store(true)
	flood.Wait()
	if most := 1 + int32(time.Since(start)/(2*time.Second)); i.Fetches.Load() > most { //nolint:gosec // It is a few seconds.
		t.Errorf("%d fetches, where %d are allowed", i.Fetches.Load(), most)
	}
}

func TestATokenForAnotherAudienceWaitsForNoKeys(t *testing.T) {
	i := testserver.StartIssuer(t)
	format := open(t, Options{Format: "jwt", Values: Values{"algorithm": "EdDSA", "jwks_url": i.URL, "audience": "links"}})
	session := testserver.NewIssuerKey().Sign("1")
	for _, text := range []string{session, session + ")."} {
		_, found := Recognise(format, text, alone, true)
		expect.Equal(t, "it counts as a token", found, false)
	}
	expect.Equal(t, "fetches", i.Fetches.Load(), 0)
}

func TestJWKsAsIssuersWriteThem(t *testing.T) {
	private := expect.Must(rsa.GenerateKey(rand.Reader, 2048))
	token := signJWT(t, jwt.SigningMethodRS256, private, `{"iat":1}`)
	key := func(encoding *base64.Encoding, more string) string {
		return `{"kty":"RSA","e":"AQAB","n":"` + encoding.EncodeToString(private.N.Bytes()) + `"` + more + "}"
	}
	for _, text := range []string{
		key(base64.URLEncoding, ""), key(base64.StdEncoding, ""), key(base64.RawURLEncoding, `,"x5t":"AB=="`),
		key(base64.RawURLEncoding, `,"x5c":["junk"],"x5t#S256":1,"x5u":"%","kid":7`),
	} {
		_, err := open(t, Options{Format: "jwt", Values: Values{"algorithm": "RS256", "public_key_file": text}}).Verify(token, alone)
		expect.Equal(t, text, err, nil)
	}

	var log strings.Builder
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(slog.New(slog.NewTextHandler(&log, nil)))
	i := testserver.StartIssuer(t)
	i.Document.Store(`{"keys":[` + key(base64.RawURLEncoding, `,"kid":"a","use":"enc"`) + `,{"kid":"b","kty":"RSA"},` +
		`{"kid":"c","kty":"RSA","e":"AQAB","n":"AQAB"},` + key(base64.StdEncoding, "") + "]}")
	for range 2 { // as after a reload
		open(t, Options{Format: "jwt", Values: Values{"algorithm": "RS256", "jwks_url": i.URL}}).(Fetching).KeepFresh()
	}
	expect.In(t, log.String(), `\"a\" is skipped, since its use`, `\"b\" is skipped, since it cannot be read: invalid RSA key`, "fewer than 2048 bits")
	expect.Equal(t, "lines", strings.Count(log.String(), "is skipped"), 3)
}
