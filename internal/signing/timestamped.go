package signing

import (
	"crypto/hmac"
	"crypto/sha1" //nolint:gosec // HMAC-SHA1 is itsdangerous's default, and was Django's.
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"hash"
	"strings"
	"time"
)

var (
	hashNames = []string{"sha1", "sha256", "sha384", "sha512"}
	hashes    = map[string]func() hash.Hash{
		"sha1": sha1.New, "sha256": sha256.New, "sha384": sha512.New384, "sha512": sha512.New,
	}
)

// timestamped is a value, a timestamp and an HMAC, with a separator between.
// Django and itsdangerous differ only in their keys and in how they write the time.
type timestamped struct {
	Options
	parseTime  func(string) (seconds int64, ok bool)
	formatTime func(seconds int64) string

	hash    func() hash.Hash
	keys    [][]byte
	signers []string
}

// derive makes a key for each secret and salt.
func (f *timestamped) derive(defaultSalts []string, key func(salt, secret string) []byte) {
	f.hash = hashes[f.Algorithm]
	salts := defaultSalts
	if f.Salt != "" {
		salts = []string{f.Salt}
	}
	for _, secret := range f.Secrets {
		for _, salt := range salts {
			f.keys = append(f.keys, key(salt, secret))
			f.signers = append(f.signers, fingerprint(key(salt, secret), f.Format+" "+f.Separator))
		}
	}
}

func (f *timestamped) digest(text string) []byte {
	h := f.hash()
	h.Write([]byte(text))
	return h.Sum(nil)
}

func (f *timestamped) mac(key []byte, text string) []byte {
	mac := hmac.New(f.hash, key)
	mac.Write([]byte(text))
	return mac.Sum(nil)
}

func (f *timestamped) signature(key []byte, signed string) string {
	return base64.RawURLEncoding.EncodeToString(f.mac(key, signed))
}

func (f *timestamped) Signers() []string { return f.signers }

func (f *timestamped) Verify(raw string) (Token, error) {
	if len(raw) > MaxToken {
		return Token{}, ErrTooLarge
	}
	signed, signature := cutLast(raw, f.Separator)
	value, stamp := cutLast(signed, f.Separator)
	seconds, ok := f.parseTime(stamp)
	if !ok || signature == "" {
		return Token{}, ErrMalformed
	}
	for i, key := range f.keys {
		// Compared as text, so a token has one spelling and one id. itsdangerous itself decodes
		// the signature first, and so takes several.
		if hmac.Equal([]byte(f.signature(key, signed)), []byte(signature)) {
			payload, err := decodePayload(value, f.Text)
			if err != nil {
				return Token{}, err
			}
			return Token{ID: tokenID(raw), Signer: f.signers[i], IssuedAt: time.Unix(seconds, 0), Payload: payload}, nil
		}
	}
	return Token{}, ErrBadSignature
}

func (f *timestamped) Sign(payload string, now time.Time) (string, error) {
	value, err := encodePayload(payload, f.Text)
	if err != nil {
		return "", err
	}
	signed := value + f.Separator + f.formatTime(now.Unix())
	return withinLimit(signed + f.Separator + f.signature(f.keys[0], signed))
}

// cutLast splits at the last separator, since a text value may hold one too.
func cutLast(s, separator string) (before, after string) {
	i := strings.LastIndex(s, separator)
	if i < 0 {
		return s, ""
	}
	return s[:i], s[i+len(separator):]
}
