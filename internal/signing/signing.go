// Package signing reads and writes signed tokens. It does no I/O and reads no clock, and leaves the fetching of keys to jwks.
package signing

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"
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
	// Any of these may be zero, but not both of the first two.
	IssuedAt, Expires, NotBefore time.Time

	startsWithSubject bool // a payload that is an array has the subject first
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

	// lenient spells a token as it was signed, if the library accepts spellings that Verify does not.
	lenient func(text string) string
	// repairs replaces the usual guesses at a damaged token.
	repairs func(text string) []string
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
	} else if value.IsArray() && t.startsWithSubject {
		value = value.Get("0")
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

// Kinds are the formats. A new one is a file like django.go, and a name here.
var Kinds = []*Kind{&django, &itsdangerous, &jsonWebToken, &laravel, &rails}

// Kind describes a format.
type Kind struct {
	Name           string
	Algorithms     []string
	SubjectField   string // the default
	ObjectsOnly    bool   // its payload must be a JSON object
	KeyDerivations []string
	IsURL          bool // the whole URL is the token
	OnlyExpiry     bool // its tokens never say when they were issued
	PathSuffixes   bool // its framework routes /a.json, with any ending, to the view of /a

	defaults Options
	salts    []string       // the library's defaults
	shape    *regexp.Regexp // of its usual tokens, for Diagnose
	reads    func(Options) []string
	open     func(Options) (Format, error)
	// explain names the likely cause of a bad signature, where Diagnose's usual guesses do not fit.
	explain func(o Options, raw string, verify func(Options, string) error) string
}

// Options are a policy's signing settings. An empty string means the format's default.
type Options struct {
	Format    string
	Secrets   []string // the first one signs
	Algorithm string

	Salt, Separator, KeyDerivation string
	Text                           bool // the payload is a plain string, not JSON

	PublicKeys       []byte
	KeysURL          string
	BaseURL, Purpose string
	Issuer, Audience string
	MaxAge           time.Duration // for the exp of the tokens that it signs
}

// SettingError is a setting that a format cannot work with.
type SettingError struct{ Key, Problem string }

func (e SettingError) Error() string { return e.Key + ": " + e.Problem }

var errSeparator = SettingError{"separator", "must hold a character other than letters, digits and -_="}

// Kind is the format that the options name, which is the first unless they name another.
func (o Options) Kind() *Kind {
	return Kinds[max(0, slices.IndexFunc(Kinds, func(k *Kind) bool { return k.Name == o.Format }))]
}

// Reads reports whether a setting that only some formats have applies.
func (o Options) Reads(key string) bool { return slices.Contains(o.Kind().reads(o), key) }

func (o Options) withDefaults() Options {
	kind := o.Kind()
	o.Format, o.Algorithm = kind.Name, cmp.Or(o.Algorithm, kind.defaults.Algorithm)
	o.Separator, o.KeyDerivation = cmp.Or(o.Separator, kind.defaults.Separator), cmp.Or(o.KeyDerivation, kind.defaults.KeyDerivation)
	return o
}

// New returns the format with its keys, or a SettingError.
func New(o Options) (Format, error) {
	o = o.withDefaults()
	if !slices.Contains(o.Kind().Algorithms, o.Algorithm) {
		return nil, SettingError{"algorithm", "must be one of: " + strings.Join(o.Kind().Algorithms, ", ")}
	}
	if o.Reads("key_derivation") && !slices.Contains(o.Kind().KeyDerivations, o.KeyDerivation) {
		return nil, SettingError{"key_derivation", "must be one of: " + strings.Join(o.Kind().KeyDerivations, ", ")}
	}
	format, err := o.Kind().open(o)
	if err != nil {
		return nil, err
	}
	return format, nil
}
