package signing

import (
	"bytes"
	"crypto/hmac"
	"crypto/pbkdf2"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"regexp"
	"strings"
	"time"
	"unicode/utf8"

	"oncegate/internal/client"
)

var (
	railsSalts       = []string{"active_record/signed_id", "active_record/token_for"}
	railsDerivations = []string{"pbkdf2-sha256", "pbkdf2-sha1"}
)

// rails is ActiveSupport::MessageVerifier, which makes signed_id and generate_token_for too.
var rails = Kind{
	Name:           "rails",
	SubjectField:   "user_id",
	OnlyExpiry:     true,
	PathSuffixes:   true,
	open:           openRails,
	keyDerivations: railsDerivations,
	separator:      "--",
	shape:          regexp.MustCompile(`--[0-9a-f]{40,}\b`),
	explain:        explainRails,
}

type railsFormat struct {
	hash    func() hash.Hash
	purpose string
	maxAge  time.Duration

	keys    [][]byte
	signers []string
	length  int // of a signature
}

func openRails(r *reader) Format {
	derivation := r.choice("key_derivation", "pbkdf2-sha256", railsDerivations...)
	f := &railsFormat{
		hash:    hashes[r.choice("algorithm", "sha1", hashNames...)],
		purpose: r.text("purpose", ""),
		maxAge:  r.read.MaxAge,
	}
	f.length = hex.EncodedLen(f.hash().Size())
	secrets := r.secrets()
	salt := r.text("salt", "")
	if salt == "" {
		r.Fault("salt", "must be %s, or the name given to message_verifier", strings.Join(railsSalts, ", "))
		return nil
	}

	for _, secret := range secrets {
		key, err := pbkdf2.Key(hashes[strings.TrimPrefix(derivation, "pbkdf2-")], secret, []byte(salt), 1000, 64)
		if err != nil {
			r.Fault("key_derivation", "%v", err)
			return nil
		}
		f.keys = append(f.keys, key)
		// Rails signs every model's ids with one key. A token fits only
		// its own purpose, so each purpose counts as a key of its own.
		f.signers = append(f.signers, fingerprint(key, "rails "+f.purpose))
	}
	return f
}

func (f *railsFormat) Signers() []string { return f.signers }

func (f *railsFormat) Shape() Shape {
	return Shape{
		Separator:    "--",
		Lengths:      []int{f.length},
		Hex:          true,
		Others:       "+/=",
		HoldsSlashes: true,
		lenient: func(text string) string {
			parts := strings.SplitN(text, "--", 3) // Rails 6.1 ignores a third part.
			return strings.Join(parts[:min(2, len(parts))], "--")
		},
	}
}

func (f *railsFormat) mac(key []byte, data string) string {
	mac := hmac.New(f.hash, key)
	mac.Write([]byte(data))
	return hex.EncodeToString(mac.Sum(nil))
}

func (f *railsFormat) Verify(raw string, _ client.Request) (Token, error) {
	if len(raw) > MaxToken {
		return Token{}, ErrTooLarge
	}
	data, signature := cutLast(raw, "--")
	if data == "" || signature == "" {
		return Token{}, ErrMalformed
	}
	for i, key := range f.keys {
		if hmac.Equal([]byte(f.mac(key, data)), []byte(signature)) {
			return f.readEnvelope(Token{ID: tokenID(signature), Signer: f.signers[i], startsWithSubject: true}, data)
		}
	}
	return Token{}, ErrBadSignature
}

// railsJSON decodes either kind of base64. Marshal is never parsed, since it can describe any Ruby object.
func railsJSON(encoded string) (json.RawMessage, error) {
	data, err := base64.RawURLEncoding.DecodeString(strings.ReplaceAll(toURLAlphabet.Replace(encoded), "=", ""))
	switch {
	case bytes.HasPrefix(data, []byte("\x04\x08")):
		return nil, fmt.Errorf("%w: it holds Marshal; set config.active_support.message_serializer = :json, "+
			"or before Rails 7.1 give the verifier serializer: JSON", ErrBadPayload)
	case err != nil || !utf8.Valid(data) || !json.Valid(data):
		return nil, fmt.Errorf(
			"%w: it is not JSON; set config.active_support.message_serializer = :json",
			ErrBadPayload,
		)
	}
	return data, nil
}

func (f *railsFormat) readEnvelope(token Token, encoded string) (Token, error) {
	text, err := railsJSON(encoded)
	if err != nil {
		return Token{}, err
	}
	envelope := AsObject(string(AsObject(string(text))["_rails"]))
	token.Payload = envelope["data"]
	if envelope["message"] != nil { // Before 7.1 the payload is encoded once more.
		token.Payload, err = railsJSON(Scalar(envelope["message"]))
		if err != nil {
			return Token{}, err
		}
	}
	token.Expires, err = time.Parse(time.RFC3339, Scalar(envelope["exp"]))
	if err != nil || token.Expires.Unix() <= 0 || token.Payload == nil {
		return Token{}, fmt.Errorf("%w: it has no expiry, so make it with expires_in", ErrBadPayload)
	}
	purpose := Scalar(envelope["pur"])
	if purpose != f.purpose {
		return Token{}, fmt.Errorf("%w: its purpose is %q, which is not the policy's purpose", ErrBadPayload, purpose)
	}
	return token, nil
}

// Sign writes the envelope of Rails 6.1, which the later versions read too.
func (f *railsFormat) Sign(payload string, now time.Time) (string, error) {
	var compact bytes.Buffer
	if !utf8.ValidString(payload) || json.Compact(&compact, []byte(payload)) != nil {
		return "", errors.New("the payload is not JSON; for a signed_id, give the record's id, such as 123")
	}
	envelope := WithField("{}", "message", base64.StdEncoding.EncodeToString(compact.Bytes()))
	envelope = WithField(envelope, "exp", now.Add(f.maxAge).UTC().Format("2006-01-02T15:04:05.000Z"))
	data := base64.StdEncoding.EncodeToString([]byte(`{"_rails":` + WithField(envelope, "pur", f.purpose) + "}"))
	return withinLimit(data + "--" + f.mac(f.keys[0], data))
}

func explainRails(o Options, raw string, verify func(Options, string) error) string {
	if errors.Is(verify(o, raw), ErrMalformed) {
		return "a Rails token is base64--signature; this one was cut short, or is encrypted and not signed"
	}
	for _, salt := range append([]string{o.Values["salt"]}, railsSalts...) {
		for _, derivation := range railsDerivations {
			for _, algorithm := range hashNames {
				other := o.with("salt", salt).with("key_derivation", derivation).with("algorithm", algorithm)
				if !isDamage(verify(other, raw)) {
					return fmt.Sprintf(
						"its key or its hash differs; set salt: %s, key_derivation: %s and algorithm: %s",
						salt, derivation, algorithm,
					)
				}
			}
		}
	}
	return "the secret is not the application's secret_key_base, " +
		"the salt is not the verifier's name, or the token was altered"
}
