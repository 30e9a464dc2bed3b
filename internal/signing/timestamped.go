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

	"oncegate/internal/client"
)

var (
	hashNames = []string{"sha1", "sha256", "sha384", "sha512"}
	hashes    = map[string]func() hash.Hash{
		"sha1": sha1.New, "sha256": sha256.New, "sha384": sha512.New384, "sha512": sha512.New,
	}
)

const separatorRule = "must hold a character other than letters, digits and -_="

// timestamped is a value, a timestamp and an HMAC, with a separator between.
// Django and itsdangerous differ only in their keys and in how they write the time.
type timestamped struct {
	name, separator string
	textPayload     bool
	idFromPayload   bool
	parseTime       func(string) (seconds int64, ok bool)
	formatTime      func(seconds int64) string

	hash    func() hash.Hash
	macs    []*sync.Pool // of HMACs, one pool for each key: setting one up costs more than using it
	signers []string
	shape   Shape
}

// readTimestamped reads the settings that both libraries have. The format still needs its keys.
func readTimestamped(r *reader, defaultAlgorithm, defaultSeparator string) *timestamped {
	f := &timestamped{
		name:          r.read.Format,
		textPayload:   r.choice("payload", "json", "json", "text") == "text",
		idFromPayload: r.choice("id_from", "token", "token", "payload") == "payload",
		hash:          hashes[r.choice("algorithm", defaultAlgorithm, hashNames...)],
		separator:     r.text("separator", defaultSeparator),
	}
	f.shape = base64Shape(f.separator, base64.RawURLEncoding.EncodedLen(f.hash().Size()))
	f.shape.HoldsSlashes = f.textPayload || strings.Contains(f.separator, "/")
	return f
}

// readSalts gives the policy's salt, or else all the library's defaults.
func readSalts(r *reader, defaults []string) []string {
	salt := r.text("salt", "")
	if salt != "" {
		return []string{salt}
	}
	r.WarnUnset("salt", "it accepts whatever the application signs with a default salt; give each purpose its own")
	return defaults
}

// addKeys derives a key for each secret and salt.
func (f *timestamped) addKeys(secrets, salts []string, derive func(salt, secret string) []byte) {
	for _, secret := range secrets {
		for _, salt := range salts {
			key := derive(salt, secret)
			f.macs = append(f.macs, &sync.Pool{New: func() any { return &mac{Hash: hmac.New(f.hash, key)} }})
			f.signers = append(f.signers, fingerprint(key, f.name+" "+f.separator))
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

func (f *timestamped) Verify(raw string, _ client.Request) (Token, error) {
	if len(raw) > MaxToken {
		return Token{}, ErrTooLarge
	}
	signed, signature := cutLast(raw, f.separator)
	value, stamp := cutLast(signed, f.separator)
	seconds, ok := f.parseTime(stamp)
	if !ok || signature == "" {
		return Token{}, ErrMalformed
	}
	for i, macs := range f.macs {
		// Compared as text, so a token has one spelling and one id. itsdangerous itself decodes
		// the signature first, and so takes several.
		if hmac.Equal(appendSignature(make([]byte, 0, 128), macs, signed), []byte(signature)) {
			payload, err := decodePayload(value, f.textPayload)
			if err != nil {
				return Token{}, err
			}
			id := f.idOf(raw, value, f.signers[i])
			return Token{ID: id, Signer: f.signers[i], IssuedAt: time.Unix(seconds, 0), Payload: payload}, nil
		}
	}
	return Token{}, ErrBadSignature
}

// idOf leaves out the date under id_from: payload, for an application that signs a link's payload again.
// The signer keeps that id from being guessed, and apart from the same payload under another salt.
func (f *timestamped) idOf(raw, value, signer string) string {
	if f.idFromPayload {
		return tokenID("payload:" + signer + ":" + value)
	}
	return tokenID(raw)
}

func (f *timestamped) Sign(payload string, now time.Time) (string, error) {
	value, err := encodePayload(payload, f.textPayload)
	if err != nil {
		return "", err
	}
	signed := value + f.separator + f.formatTime(now.Unix())
	return withinLimit(string(appendSignature([]byte(signed+f.separator), f.macs[0], signed)))
}

// cutLast splits at the last separator, since a text value may hold one too.
func cutLast(s, separator string) (before, after string) {
	i := strings.LastIndex(s, separator)
	if i < 0 {
		return s, ""
	}
	return s[:i], s[i+len(separator):]
}
