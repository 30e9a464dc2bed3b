package signing

import (
	"crypto/hmac"
	"crypto/sha1" //nolint:gosec // HMAC-SHA1 is what Django signed with up to 3.0.
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"regexp"
	"strings"
	"time"
)

const base62 = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"

var (
	// Algorithms names the keys of hashes.
	Algorithms = []string{"sha1", "sha256", "sha384", "sha512"}
	hashes     = map[string]func() hash.Hash{
		"sha1": sha1.New, "sha256": sha256.New, "sha384": sha512.New384, "sha512": sha512.New,
	}

	// The salts of signing.dumps and of TimestampSigner, when the caller gives none.
	djangoSalts = []string{"django.core.signing", "django.core.signing.TimestampSigner"}

	// Django's own rule, "A-z" included.
	unsafeSeparator = regexp.MustCompile(`^[A-z0-9=_-]*$`)

	// ErrSeparator is NewDjango's answer to a separator that Django refuses too.
	ErrSeparator = errors.New("must hold a character other than letters, digits and -_=")
)

// django is django.core.signing.TimestampSigner: value, timestamp and signature, with a separator between.
type django struct {
	hash      func() hash.Hash
	keys      [][]byte
	signers   []string
	separator string
	text      bool
}

// NewDjango returns the format of django.core.signing.
func NewDjango(o Options) (Format, error) {
	o = o.withDjangoDefaults()
	d := &django{hash: hashes[o.Algorithm], separator: o.Separator, text: o.Text}
	if d.hash == nil {
		return nil, fmt.Errorf("no algorithm is named %q", o.Algorithm)
	}
	if unsafeSeparator.MatchString(d.separator) {
		return nil, ErrSeparator
	}
	salts := djangoSalts
	if o.Salt != "" {
		salts = []string{o.Salt}
	}
	for _, secret := range o.Secrets {
		for _, salt := range salts {
			h := d.hash()
			h.Write([]byte(salt + "signer" + secret))
			key := h.Sum(nil)
			d.keys = append(d.keys, key)
			d.signers = append(d.signers, d.fingerprint(key))
		}
	}
	return d, nil
}

func (o Options) withDjangoDefaults() Options {
	if o.Algorithm == "" {
		o.Algorithm = "sha256"
	}
	if o.Separator == "" {
		o.Separator = ":"
	}
	return o
}

func (d *django) Signers() []string { return d.signers }

func (d *django) Verify(raw string) (Token, error) {
	if len(raw) > MaxToken {
		return Token{}, ErrTooLarge
	}
	signed, signature := cutLast(raw, d.separator)
	value, stamp := cutLast(signed, d.separator)
	seconds, ok := parseBase62(stamp)
	if !ok || signature == "" {
		return Token{}, ErrMalformed
	}
	for i, key := range d.keys {
		// Compared as text, as Django does, so a token has one spelling and one id.
		if hmac.Equal([]byte(d.signature(key, signed)), []byte(signature)) {
			payload, err := decodePayload(value, d.text)
			if err != nil {
				return Token{}, err
			}
			return Token{ID: tokenID(raw), Signer: d.signers[i], IssuedAt: time.Unix(seconds, 0), Payload: payload}, nil
		}
	}
	return Token{}, ErrBadSignature
}

func (d *django) Sign(payload string, now time.Time) (string, error) {
	value, err := encodePayload(payload, d.text)
	if err != nil {
		return "", err
	}
	signed := value + d.separator + formatBase62(now.Unix())
	token := signed + d.separator + d.signature(d.keys[0], signed)
	if len(token) > MaxToken {
		return "", ErrTooLarge
	}
	return token, nil
}

func (d *django) signature(key []byte, signed string) string {
	mac := hmac.New(d.hash, key)
	mac.Write([]byte(signed))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}

// fingerprint is stored, so it must stay the same from release to release.
func (d *django) fingerprint(key []byte) string {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte("oncegate signer django " + d.separator))
	return hex.EncodeToString(mac.Sum(nil)[:6])
}

// cutLast splits at the last separator, since a text value may hold one too.
func cutLast(s, separator string) (before, after string) {
	i := strings.LastIndex(s, separator)
	if i < 0 {
		return s, ""
	}
	return s[:i], s[i+len(separator):]
}

func parseBase62(s string) (n int64, ok bool) {
	const longest = 7 // a hundred thousand years, and no overflow
	if s == "" || len(s) > longest {
		return 0, false
	}
	for i := range len(s) {
		digit := strings.IndexByte(base62, s[i])
		if digit < 0 {
			return 0, false
		}
		n = n*62 + int64(digit)
	}
	return n, true
}

func formatBase62(n int64) string {
	if n < 62 {
		return base62[n : n+1]
	}
	return formatBase62(n/62) + formatBase62(n%62)
}
