package signing

import (
	"crypto/hmac"
	"crypto/sha1" //nolint:gosec // HMAC-SHA1 is itsdangerous's default, and was Django's.
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"hash"
	"strings"
	"sync"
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
	macs    []*sync.Pool // of HMACs, one pool for each key: setting one up costs more than using it
	signers []string
	shape   Shape
}

// derive makes a key for each secret and salt.
func (f *timestamped) derive(defaultSalts []string, key func(salt, secret string) []byte) {
	f.hash = hashes[f.Algorithm]
	f.shape = base64Shape(f.Separator, base64.RawURLEncoding.EncodedLen(f.hash().Size()))
	salts := defaultSalts
	if f.Salt != "" {
		salts = []string{f.Salt}
	}
	for _, secret := range f.Secrets {
		for _, salt := range salts {
			derived := key(salt, secret)
			f.macs = append(f.macs, &sync.Pool{New: func() any { return &mac{Hash: hmac.New(f.hash, derived)} }})
			f.signers = append(f.signers, fingerprint(derived, f.Format+" "+f.Separator))
		}
	}
}

func (f *timestamped) digest(text string) []byte {
	h := f.hash()
	h.Write([]byte(text))
	return h.Sum(nil)
}

// mac is an HMAC with room for its input and its sum.
type mac struct {
	hash.Hash
	scratch []byte
}

func appendSignature(to []byte, macs *sync.Pool, signed string) []byte {
	m, _ := macs.Get().(*mac)
	defer macs.Put(m)
	m.Reset()
	m.scratch = append(m.scratch[:0], signed...)
	m.Write(m.scratch)
	return base64.RawURLEncoding.AppendEncode(to, m.Sum(m.scratch[:0]))
}

func (f *timestamped) Signers() []string { return f.signers }
func (f *timestamped) Shape() Shape      { return f.shape }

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
	for i, macs := range f.macs {
		// Compared as text, so a token has one spelling and one id. itsdangerous itself decodes
		// the signature first, and so takes several.
		if hmac.Equal(appendSignature(make([]byte, 0, 128), macs, signed), []byte(signature)) {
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
	return withinLimit(string(appendSignature([]byte(signed+f.Separator), f.macs[0], signed)))
}

// cutLast splits at the last separator, since a text value may hold one too.
func cutLast(s, separator string) (before, after string) {
	i := strings.LastIndex(s, separator)
	if i < 0 {
		return s, ""
	}
	return s[:i], s[i+len(separator):]
}
