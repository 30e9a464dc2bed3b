package signing

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"oncegate/internal/client"
	"oncegate/internal/signing/jwks"

	"github.com/golang-jwt/jwt/v5"
)

// jsonWebToken is a signed JWT in its compact form.
var jsonWebToken = Kind{
	Name:         "jwt",
	SubjectField: "sub",
	ObjectsOnly:  true,
	open:         openJWT,
	explain:      explainJWT,
}

var jwtAlgorithms = []string{
	"HS256", "HS384", "HS512", "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA",
}

const year10000 = 253402300800 // in Unix seconds

type jwtFormat struct {
	issuer, audience string
	maxAge           time.Duration

	method  jwt.SigningMethod
	signers []string
	keys    atomic.Pointer[keySet]
	remote  *jwks.Source // nil unless the keys come from a URL
}

func openJWT(r *reader) Format {
	algorithm := r.choice("algorithm", "", jwtAlgorithms...) // It has no default, since a guess could be unsafe.
	f := &jwtFormat{
		issuer:   r.text("issuer", ""),
		audience: r.text("audience", ""),
		maxAge:   r.read.MaxAge,
		method:   jwt.GetSigningMethod(algorithm),
	}
	if f.audience == "" {
		r.WarnUnset("audience", "it accepts every JWT of that key; give each purpose its own")
	}

	var keys []jwtKey
	switch {
	case algorithm == "" || f.sharesASecret():
		keys = readSecretKeys(r)
	case r.either("jwks_url", "public_key_file") == "jwks_url":
		return openRemoteJWT(r, f)
	default:
		keys = readPublicKeys(r, f.method)
	}
	if algorithm == "" || keys == nil {
		return nil
	}
	for _, key := range keys {
		f.signers = append(f.signers, key.signer)
	}
	f.keys.Store(newKeySet(keys, f.method))
	return f
}

func (f *jwtFormat) sharesASecret() bool {
	_, isHMAC := f.method.(*jwt.SigningMethodHMAC)
	return isHMAC
}

func (f *jwtFormat) Signers() []string { return f.signers }
func (f *jwtFormat) Shape() Shape      { return f.keys.Load().shape }

// Some issuers pad the parts with =, and sign them so. A token's id does not depend on how its signature is spelt.
var jwtParser = jwt.NewParser(jwt.WithStrictDecoding(), jwt.WithPaddingAllowed())

func (f *jwtFormat) Verify(raw string, _ client.Request) (Token, error) {
	if len(raw) > MaxToken {
		return Token{}, ErrTooLarge
	}
	header, parts := jwtHeader(raw)
	if header == nil || header["crit"] != nil { // an extension that must be understood
		return Token{}, ErrMalformed
	}
	signature, err := jwtParser.DecodeSegment(parts[2])
	if err != nil || strings.ContainsAny(raw, "\r\n") { // which base64 skips
		return Token{}, ErrMalformed
	}
	signed := parts[0] + "." + parts[1]
	kid, _ := header["kid"].(string)
	// The policy's algorithm checks the signature. The header must agree, and never chooses.
	if header["alg"] != f.method.Alg() {
		return Token{}, ErrBadSignature
	}
	verifies := func(key jwtKey) bool { return f.method.Verify(signed, signature, key.key) == nil }
	key, err := f.findKey(kid, parts[1], verifies)
	if err != nil {
		return Token{}, err
	}
	return f.readClaims(signed, parts[1], key.signer)
}

// jwtHeader is nil unless raw has a JWT's three parts.
func jwtHeader(raw string) (header map[string]any, parts []string) {
	parts = strings.SplitN(raw, ".", 4)
	if len(parts) != 3 {
		return nil, nil
	}
	data, err := jwtParser.DecodeSegment(parts[0])
	if err != nil || json.Unmarshal(data, &header) != nil {
		return nil, nil
	}
	return header, parts
}

func (f *jwtFormat) readClaims(signed, encoded, signer string) (Token, error) {
	// The id leaves out the signature, since ECDSA has a second one that anyone can compute.
	token := Token{Signer: signer, ID: tokenID(signed)}
	var claims map[string]json.RawMessage
	var err error
	token.Payload, err = jwtParser.DecodeSegment(encoded)
	if err != nil || !utf8.Valid(token.Payload) || json.Unmarshal(token.Payload, &claims) != nil {
		return Token{}, ErrBadPayload
	}
	times := map[string]*time.Time{"iat": &token.IssuedAt, "exp": &token.Expires, "nbf": &token.NotBefore}
	for name, into := range times {
		if claims[name] == nil {
			continue
		}
		seconds, err := strconv.ParseFloat(string(claims[name]), 64)
		if err != nil || seconds < 0 || seconds >= year10000 {
			return Token{}, fmt.Errorf("%w: %s is not a time in seconds", ErrBadPayload, name)
		}
		*into = time.Unix(int64(seconds), 0)
	}
	issuer, id := token.Subject("iss"), token.Subject("jti")
	switch {
	case token.IssuedAt.IsZero() && token.Expires.IsZero():
		return Token{}, fmt.Errorf("%w: it has neither iat nor exp", ErrBadPayload)
	case f.issuer != "" && token.Field("iss") != f.issuer:
		return Token{}, fmt.Errorf("%w: iss is not the policy's issuer", ErrBadPayload)
	case f.audience != "" && !namesAudience(claims["aud"], f.audience):
		return Token{}, fmt.Errorf("%w: aud does not name the policy's audience", ErrBadPayload)
	case id != "":
		token.ID = tokenID(fmt.Sprintf("%d:%s:%s", len(issuer), issuer, id)) // no JWT holds a colon
	}
	return token, nil
}

func namesAudience(claim json.RawMessage, audience string) bool {
	var named jwt.ClaimStrings
	return json.Unmarshal(claim, &named) == nil && slices.Contains(named, audience)
}

// Sign adds the registered claims that the payload lacks.
func (f *jwtFormat) Sign(payload string, now time.Time) (string, error) {
	if !f.sharesASecret() {
		return "", errors.New("oncegate has no private key, so it can verify this policy's tokens but not sign them")
	}
	claims := AsObject(payload)
	if claims == nil {
		return "", errors.New("a JWT's payload must be a JSON object")
	}
	registered := []struct {
		name  string
		value any
	}{
		{"iss", f.issuer},
		{"aud", f.audience},
		{"iat", now.Unix()},
		{"exp", now.Add(f.maxAge).Unix()},
		{"jti", rand.Text()},
	}
	for _, claim := range registered {
		if claims[claim.name] == nil && claim.value != "" {
			payload = WithField(payload, claim.name, claim.value)
		}
	}
	body, err := encodePayload(payload, false)
	if err != nil {
		return "", err
	}
	header := fmt.Appendf(nil, `{"alg":%q,"typ":"JWT"}`, f.method.Alg())
	signed := base64.RawURLEncoding.EncodeToString(header) + "." + body
	_, err = f.readClaims(signed, body, "")
	if err != nil {
		return "", err
	}
	signature, err := f.method.Sign(signed, f.keys.Load().keys[0].key)
	if err != nil {
		return "", err
	}
	return withinLimit(signed + "." + base64.RawURLEncoding.EncodeToString(signature))
}

func explainJWT(Options, string, func(Options, string) error) string {
	return "the key differs from the issuer's, its kid is not among the policy's keys, " +
		"or the token was cut short or altered"
}
