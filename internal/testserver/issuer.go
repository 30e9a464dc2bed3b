package testserver

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"

	"oncegate/internal/expect"
)

// Issuer serves whatever Document it is given as its JWK set.
type Issuer struct {
	URL      string
	Document atomic.Value
	Fetches  atomic.Int32
}

// StartIssuer returns an issuer that has no keys yet.
func StartIssuer(t testing.TB) *Issuer {
	i := &Issuer{}
	i.Document.Store("not yet")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		i.Fetches.Add(1)
		fmt.Fprint(w, i.Document.Load())
	}))
	t.Cleanup(server.Close)
	i.URL = server.URL + "/" + rand.Text() // A later test may get the same port, and keys are kept by their URL.
	return i
}

// Publish replaces the issuer's keys.
func (i *Issuer) Publish(keys ...IssuerKey) {
	var set jose.JSONWebKeySet
	for _, k := range keys {
		set.Keys = append(set.Keys, jose.JSONWebKey{Key: k.private.Public(), KeyID: k.id})
	}
	i.Document.Store(string(expect.Must(json.Marshal(set))))
}

// IssuerKey is a key for the algorithm EdDSA.
type IssuerKey struct {
	id      string
	private ed25519.PrivateKey
}

// NewIssuerKey returns a random key.
func NewIssuerKey() IssuerKey {
	_, private, _ := ed25519.GenerateKey(nil)
	return IssuerKey{rand.Text(), private}
}

// Sign returns a new JWT.
func (k IssuerKey) Sign(subject string) string {
	claims := jwt.MapClaims{"sub": subject, "iat": time.Now().Unix(), "jti": rand.Text()}
	token := jwt.NewWithClaims(jwt.SigningMethodEdDSA, claims)
	token.Header["kid"] = k.id
	return expect.Must(token.SignedString(k.private))
}
