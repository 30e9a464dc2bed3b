// Package signing reads and writes signed tokens. It does no I/O and reads no clock.
package signing

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"time"

	"github.com/tidwall/gjson"
)

// Limits on a token, and on its payload once inflated.
const (
	MaxToken   = 8 << 10
	MaxPayload = 64 << 10
)

// The ways in which a token fails. None of them quotes the token.
var (
	ErrMalformed    = errors.New("the token is not in this format")
	ErrTooLarge     = errors.New("the token is over 8 KiB, or its payload over 64 KiB")
	ErrBadSignature = errors.New("the signature does not match")
	ErrBadPayload   = errors.New("the payload is not what the policy expects")
)

// Token is what a valid signature vouches for.
type Token struct {
	ID      string // lower-case hex SHA-256
	Signer  string // which of the format's Signers made it
	Payload json.RawMessage
	// Any of these may be zero, but not both of the first two.
	IssuedAt, Expires, NotBefore time.Time
}

// Format is one way to sign tokens, with its keys.
type Format interface {
	// Verify checks the signature, and leaves the age to the caller.
	Verify(raw string) (Token, error)
	// Sign makes a token from JSON, or from plain text where Options.Text is set.
	Sign(payload string, now time.Time) (string, error)
	// Signers has a fingerprint of each key that verifies.
	// Two formats that share one accept the same tokens.
	Signers() []string
}

// Issued is the time of issue. For a token that has only an expiry, it is maxAge before that,
// so that its marker outlives it.
func (t Token) Issued(maxAge time.Duration) time.Time {
	if t.IssuedAt.IsZero() {
		return t.Expires.Add(-maxAge)
	}
	return t.IssuedAt
}

// Valid is the span in which the token passes.
func (t Token) Valid(maxAge time.Duration) (from, until time.Time) {
	from, until = t.Issued(maxAge), t.Issued(maxAge).Add(maxAge)
	if t.NotBefore.After(from) {
		from = t.NotBefore
	}
	if !t.Expires.IsZero() && t.Expires.Before(until) {
		until = t.Expires
	}
	return from, until
}

// Subject says whose token it is: the named field of an object, or a string or number payload itself.
func (t Token) Subject(field string) string {
	value := gjson.ParseBytes(t.Payload)
	if value.IsObject() {
		value = member(value, field)
	}
	return scalar(value)
}

// Field is a string field of the payload, or "".
func (t Token) Field(name string) string {
	if name == "" {
		return ""
	}
	return member(gjson.ParseBytes(t.Payload), name).Str
}

// Scalar is the text of a JSON string or number, or "".
func Scalar(value json.RawMessage) string { return scalar(gjson.ParseBytes(value)) }

func scalar(value gjson.Result) string {
	if value.Type == gjson.Number {
		return value.Raw // every digit
	}
	return value.Str
}

// member takes the last of two with one name, as Python does.
func member(object gjson.Result, name string) (found gjson.Result) {
	object.ForEach(func(key, value gjson.Result) bool {
		if key.Str == name {
			found = value
		}
		return true
	})
	return found
}

func tokenID(canonical string) string {
	scratch := make([]byte, 0, 256) // on the stack
	sum := sha256.Sum256(append(scratch, canonical...))
	return string(hex.AppendEncode(scratch, sum[:]))
}

// fingerprint names a key. Stores hold it, so it must stay the same from release to release.
func fingerprint(key []byte, use string) string {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte("oncegate signer " + use))
	return hex.EncodeToString(mac.Sum(nil)[:6])
}

func withinLimit(token string) (string, error) {
	if len(token) > MaxToken {
		return "", ErrTooLarge
	}
	return token, nil
}
