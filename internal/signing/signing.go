// Package signing reads and writes signed tokens. It does no I/O and reads no clock.
package signing

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"time"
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
	ID       string // lower-case hex SHA-256
	Signer   string // which of the format's Signers made it
	IssuedAt time.Time
	Payload  json.RawMessage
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

// Options are a policy's signing settings. An empty string means the format's default.
type Options struct {
	Secrets   []string // the first one signs
	Salt      string
	Algorithm string
	Separator string
	Text      bool // the payload is a plain string, not JSON
}

// Subject says whose token it is: the named field of an object, or a string or number payload itself.
func (t Token) Subject(field string) string {
	value := t.Payload
	var object map[string]json.RawMessage
	if json.Unmarshal(value, &object) == nil {
		value = object[field]
	}
	var text string
	if json.Unmarshal(value, &text) == nil {
		return text
	}
	var number json.Number
	if json.Unmarshal(value, &number) == nil {
		return number.String()
	}
	return ""
}

// Field is a string field of the payload, or "".
func (t Token) Field(name string) (text string) {
	var object map[string]json.RawMessage
	if name != "" && json.Unmarshal(t.Payload, &object) == nil {
		_ = json.Unmarshal(object[name], &text)
	}
	return text
}

func tokenID(canonical string) string {
	sum := sha256.Sum256([]byte(canonical))
	return hex.EncodeToString(sum[:])
}
