package signing

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"
)

func signJWT(t testing.TB, method jwt.SigningMethod, key any, claims string, header ...any) string {
	token := jwt.NewWithClaims(method, jwt.MapClaims(parsed(t, claims).(map[string]any)))
	for pair := range slices.Chunk(header, 2) {
		token.Header[pair[0].(string)] = pair[1]
	}
	signed, err := token.SignedString(key)
	if err != nil {
		t.Fatal(err)
	}
	return signed
}

func TestJWTClaims(t *testing.T) {
	o := Options{Format: "jwt", Secrets: secrets, Values: Values{"algorithm": "HS256", "issuer": "us", "audience": "reset"}}
	hs256 := func(claims string, header ...any) string {
		return signJWT(t, jwt.SigningMethodHS256, []byte(secrets[0]), claims, header...)
	}
	const good = `{"iss":"us","aud":"reset","iat":1}`
	for name, c := range map[string]struct {
		token string
		want  error
	}{
		"good":               {hs256(good), nil},
		"among audiences":    {hs256(`{"iss":"us","aud":["a","reset"],"exp":1.5}`), nil},
		"another audience":   {hs256(`{"iss":"us","aud":"resets","iat":1}`), ErrBadPayload},
		"no audience":        {hs256(`{"iss":"us","iat":1}`), ErrBadPayload},
		"another issuer":     {hs256(`{"iss":"them","aud":"reset","iat":1}`), ErrBadPayload},
		"no time":            {hs256(`{"iss":"us","aud":"reset"}`), ErrBadPayload},
		"a time as text":     {hs256(`{"iss":"us","aud":"reset","iat":1,"exp":"2"}`), ErrBadPayload},
		"milliseconds":       {hs256(`{"iss":"us","aud":"reset","iat":1700000000000}`), ErrBadPayload},
		"none":               {signJWT(t, jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType, good), ErrBadSignature},
		"another algorithm":  {signJWT(t, jwt.SigningMethodHS512, []byte(secrets[0]), good), ErrBadSignature},
		"a header that lies": {hs256(good, "alg", "none"), ErrBadSignature},
		"an extension":       {hs256(good, "crit", []string{"x"}), ErrMalformed},
		"four parts":         {hs256(good) + ".a", ErrMalformed},
		"too large":          {hs256(good, "pad", strings.Repeat("a", MaxToken)), ErrTooLarge},
	} {
		if err := verify(o, c.token); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestJWTIDs(t *testing.T) {
	format := open(t, Options{Format: "jwt", Values: Values{"algorithm": "HS256"}})
	id := func(claims string) string {
		token, err := format.Verify(signJWT(t, jwt.SigningMethodHS256, []byte(secrets[0]), claims), alone)
		if err != nil {
			t.Fatal(err)
		}
		return token.ID
	}
	if id(`{"iss":"a","jti":"b","iat":1}`) != id(`{"iss":"a","jti":"b","iat":2,"sub":"x"}`) {
		t.Error("one issuer and jti gave two ids")
	}
	if got := id(`{"iss":"a","jti":"b","iat":1}`); got != tokenID("1:a:b") {
		t.Errorf("the id is %s: stores hold these, so it must not change", got)
	}
	seen := map[string]bool{}
	for _, claims := range []string{`"iss":"a:b","jti":"c"`, `"iss":"a","jti":"b:c"`, `"iss":"ab","jti":"c"`, `"jti":"abc"`, `"jti":"","n":1`, `"jti":"","n":2`} {
		seen[id(`{"iat":1,`+claims+`}`)] = true
	}
	if len(seen) != 6 {
		t.Errorf("6 tokens have %d ids", len(seen))
	}
}

func TestJWTKeys(t *testing.T) {
	a, b := ed25519.NewKeyFromSeed(make([]byte, 32)), ed25519.NewKeyFromSeed([]byte(strings.Repeat("b", 32)))
	jwks := func(keys ...any) []byte { data, _ := json.Marshal(map[string]any{"keys": keys}); return data }
	der, _ := x509.MarshalPKIXPublicKey(a.Public())
	asPEM := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der})
	o := Options{Format: "jwt", Values: Values{"algorithm": "EdDSA", "public_key_file": string(jwks(
		map[string]string{"kty": "future"}, jose.JSONWebKey{Key: a.Public(), KeyID: "a"}, jose.JSONWebKey{Key: b.Public(), KeyID: "b"}))}}
	for kid, want := range map[string]error{"b": nil, "": nil, "a": ErrBadSignature, "c": ErrBadSignature} {
		if err := verify(o, signJWT(t, jwt.SigningMethodEdDSA, b, `{"iat":1}`, "kid", kid)); !errors.Is(err, want) {
			t.Errorf("b's token with the kid %q: %v", kid, err)
		}
	}
	o = o.with("public_key_file", string(asPEM))
	if err := verify(o, signJWT(t, jwt.SigningMethodHS256, asPEM, `{"iat":1}`)); !errors.Is(err, ErrBadSignature) {
		t.Errorf("signed with the public key as a secret: %v", err)
	}
	if _, err := open(t, o).Sign("{}", signedAt); err == nil || !strings.Contains(err.Error(), "no private key") {
		t.Errorf("signing: %v", err)
	}
	for want, o := range map[string]Options{
		"secret: holds a key pair":          {Secrets: []string{string(asPEM)}, Values: Values{"algorithm": "HS256"}},
		"secret: holds a key pair's":        {Secrets: []string{"ok", string(der)}, Values: Values{"algorithm": "HS256"}},
		"a public key for RS256":            {Values: Values{"algorithm": "RS256", "public_key_file": string(asPEM)}},
		"a public key for EdDSA":            {Values: Values{"algorithm": "EdDSA", "public_key_file": string(jwks(jose.JSONWebKey{Key: a.Public(), Use: "enc"}))}},
		"holds a private key":               {Values: Values{"algorithm": "EdDSA", "public_key_file": string(jwks(jose.JSONWebKey{Key: a}))}},
		"algorithm: must be one of: HS256,": {Values: Values{"algorithm": "none"}},
	} {
		o.Format = "jwt"
		if _, err := New(o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// The input is tried as a token, which passes only if PyJWT made it, and as signed claims.
func FuzzJWT(f *testing.F) {
	genuine := map[string]bool{}
	for _, v := range vectors(f) {
		if genuine[v.Token] = true; v.Options.Format == "jwt" {
			f.Add(v.Token)
		}
	}
	f.Add(`{"iat":1,"exp":2e3,"nbf":0.5,"aud":["a"],"jti":7,"iss":"b"}`)
	format := open(f, Options{Format: "jwt", Values: Values{"algorithm": "HS256"}}).(*jwtFormat)
	f.Fuzz(func(t *testing.T, input string) {
		if _, err := format.Verify(input, alone); err == nil && !genuine[input] {
			t.Fatalf("%q passed", input)
		}
		token, err := format.readClaims("", new(jwt.Token).EncodeSegment([]byte(input)), "")
		if err == nil && (!json.Valid(token.Payload) || token.IssuedAt.IsZero() && token.Expires.IsZero()) {
			t.Fatalf("%q gave %+v", input, token)
		}
	})
}
