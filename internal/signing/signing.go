// Package signing reads and writes signed tokens.
// It does no I/O and reads no clock, and leaves the fetching of keys to jwks.
package signing

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"oncegate/internal/client"
)

// Limits on a token, and on its payload once inflated.
const (
	MinToken   = 28 // the shortest signature, which is SHA-1's in base64, and a separator
	MaxToken   = 8 << 10
	MaxPayload = 64 << 10
)

// The ways in which a token fails. None of them quotes the token.
var (
	ErrMalformed    = errors.New("the token is not in this format")
	ErrTooLarge     = errors.New("the token is over 8 KiB, or its payload over 64 KiB")
	ErrBadSignature = errors.New("the signature does not match")
	ErrBadPayload   = errors.New("the payload is not what the policy expects")
	ErrNoKeys       = errors.New("jwks_url has given no key")
)

// Token is what a valid signature vouches for.
type Token struct {
	Text    string // a spelling that the library accepts; Read sets it if the format has not
	ID      string // lower-case hex SHA-256
	Signer  string // which of the format's Signers made it
	Payload json.RawMessage
	// Any of these may be zero, but both of the first two only if the format is Undated.
	IssuedAt, Expires, NotBefore time.Time

	startsWithSubject bool // a payload that is an array has the subject first
}

// Format is one way to sign tokens, with its keys.
type Format interface {
	// Verify checks the signature, and leaves the age to the caller. from is the request that carried the token,
	// as far as the entry point has read it. It is empty if the token came alone, as in a revocation.
	Verify(raw string, from client.Request) (Token, error)
	// Sign makes a token from JSON, or from plain text under payload: text.
	Sign(payload string, now time.Time) (string, error)
	// Signers has a fingerprint of each key that verifies.
	// Two formats that share one accept the same tokens.
	Signers() []string
	Shape() Shape
}

// Fetching is a Format whose keys come from a URL.
type Fetching interface {
	// Ready fails while there are no keys. KeepFresh fetches them again if that is due.
	Ready() error
	KeepFresh()
}

// Shape is what a format's tokens look like, which is all that a repair needs to know.
type Shape struct {
	Separator string // comes before the signature
	Lengths   []int  // that a signature can have, in characters
	Hex       bool   // the signature is hex, and not base64url
	Others    string // the characters of a token, besides those of base64url and the separator
	// HoldsSlashes is set if a token may run over several segments of a path.
	HoldsSlashes bool

	// lenient spells a token as it was signed, if the library accepts spellings that Verify does not.
	lenient func(text string) string
	// repairs replaces the usual guesses at a damaged token.
	repairs func(text string) []string
}

var beyondRepair = Shape{repairs: func(string) []string { return nil }}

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

// Subject says whose token it is: the named field of an object, the
// numbered item of a list, or a string or number payload itself.
func (t Token) Subject(field string) string {
	value := gjson.ParseBytes(t.Payload)
	switch {
	case value.IsObject(), value.IsArray() && isIndex(field):
		value = member(value, field)
	case value.IsArray() && t.startsWithSubject:
		value = member(value, "0")
	}
	return scalar(value)
}

func isIndex(field string) bool { return field != "" && strings.Trim(field, "0123456789") == "" }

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

// member takes the last of two with one name, as Python does. The members of a list are named 0, 1 and so on.
func member(object gjson.Result, name string) (found gjson.Result) {
	if object.IsArray() && isIndex(name) {
		return object.Get(name)
	}
	object.ForEach(func(key, value gjson.Result) bool {
		if key.Str == name {
			found = value
		}
		return true
	})
	return found
}

// PlainID is the id that a token of Django or itsdangerous has, and most opaque ones, if it is spelt as it was issued.
func PlainID(text string) string { return tokenID(text) }

func tokenID(canonical string) string {
	scratch := make([]byte, 0, 256) // on the stack
	sum := sha256.Sum256(append(scratch, canonical...))
	return string(hex.AppendEncode(scratch, sum[:]))
}

// fingerprint names a key. Stores hold it, so it must never change.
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
