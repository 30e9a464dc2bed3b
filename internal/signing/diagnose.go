package signing

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"oncegate/internal/client"
)

var (
	// A base-36 time and part of a hex digest, alone or as the last segment of a link.
	djangoResetToken = regexp.MustCompile(`(^|/)[0-9a-z]{3,8}-([0-9a-f]{20}|[0-9a-f]{32})/?$`)
	// The last two fields of a token, whatever separates them.
	djangoTail = regexp.MustCompile(`([^\w-]+)[0-9A-Za-z]{6}([^\w-]+)[\w-]{27,}$`)
)

// Diagnose names the likely reason why o does not accept raw. It never quotes a secret.
func Diagnose(o Options, raw string) string {
	_, o, _ = Reopen(o) // This fills in the defaults.
	if o.Kind().Opaque {
		return o.Kind().explain(o, raw, verify)
	}
	if djangoResetToken.MatchString(raw) {
		return "this looks like a token of Django's PasswordResetTokenGenerator, which hashes the user's row, " +
			"so no sidecar can verify it; guard it with format: opaque, or issue the link with django.core.signing"
	}
	// Only where the setting payload applies can a bad payload have a cause that the error does not name.
	err := verify(o, raw)
	namesItsCause := errors.Is(err, ErrBadPayload) && !o.Reads("payload")
	if namesItsCause || errors.Is(err, ErrTooLarge) || errors.Is(err, ErrNoKeys) {
		return err.Error()
	}
	for _, near := range nearMisses(o, raw) {
		if verify(near.options, raw) == nil {
			return near.advice
		}
	}
	advice := otherFormat(o, raw)
	if advice != "" {
		return advice
	}
	if o.Kind().explain == nil {
		return fmt.Sprint(err)
	}
	return o.Kind().explain(o, raw, verify)
}

// explainTimestamped is for the formats that are built on timestamped.go.
func explainTimestamped(o Options, raw string, verify func(Options, string) error) string {
	err := verify(o, raw)
	separator, algorithm := o.Values["separator"], o.Values["algorithm"]
	_, signature := cutLast(raw, separator)
	want := base64.RawURLEncoding.EncodedLen(hashes[algorithm]().Size())
	switch {
	case errors.Is(err, ErrMalformed):
		return fmt.Sprintf("a token is value%[1]stimestamp%[1]ssignature; this one was cut short, "+
			"or made by a Signer that adds no timestamp", separator)
	case !errors.Is(err, ErrBadSignature):
		return fmt.Sprint(err)
	case len(signature) != want:
		return fmt.Sprintf("the signature has %d characters where %s gives %d; the token was cut short or added to, "+
			"or the algorithm differs", len(signature), algorithm, want)
	}
	if o.Values["salt"] == "" && o.Reads("salt") {
		return "no salt is set, so set the one that the application signs with; or else the secret differs"
	}
	return "the secret or the salt differs from the application's, or the token was altered"
}

// otherFormat goes by the token's looks alone.
func otherFormat(o Options, raw string) string {
	header, _ := jwtHeader(raw)
	if header["alg"] != nil {
		algorithm, _ := header["alg"].(string)
		switch {
		case !slices.Contains(jwtAlgorithms, algorithm):
			return "this is a JWT that is not signed, or whose algorithm oncegate does not have"
		case o.Kind() != &jsonWebToken:
			return "this is a JWT; if you expect those, set format: jwt and algorithm: " + algorithm
		case algorithm != o.Values["algorithm"]:
			return "it says that it was signed in another way; if you expect that, set algorithm: " + algorithm
		}
		return ""
	}
	separator := cmp.Or(o.Values["separator"], o.Kind().separator)
	for _, kind := range slices.Backward(kinds) { // The later formats have the more telling looks.
		switch {
		case kind.shape == nil || !kind.shape.MatchString(raw):
		case kind == o.Kind():
			return ""
		case kind.separator != separator:
			return "this looks like a token of another library; set format: " + kind.Name
		}
	}
	return ""
}

type nearMiss struct {
	options Options
	advice  string
}

// nearMisses lists the settings that differ from o by one common mistake.
func nearMisses(o Options, raw string) (list []nearMiss) {
	withSecret := func(secret, advice string) {
		changed := o
		changed.Secrets = []string{secret}
		list = append(list, nearMiss{changed, advice})
	}
	with := func(key, value, advice string) { list = append(list, nearMiss{o.with(key, value), advice}) }

	if o.Reads("secret") {
		withSecret(strings.Trim(o.Secrets[0], " \t\r\n\"'"),
			"the configured secret has quotes or white space around it, and the application's has none")
		withSecret(o.Secrets[0]+"\n", "the application's secret ends in a line break, and the configured one does not")
	}
	if !o.Reads("separator") {
		return list
	}
	for _, derivation := range o.Kind().keyDerivations {
		with("key_derivation", derivation, "its key was made in another way; set key_derivation: "+derivation)
	}
	with("payload", "text", "the payload is plain text; set payload: text")
	for _, algorithm := range hashNames {
		with("algorithm", algorithm, "it was signed with another hash; set algorithm: "+algorithm)
	}
	for _, salt := range o.Kind().salts {
		with("salt", salt, "it was signed with the library's default salt; pass salt= when signing, or set salt: "+salt)
	}
	tail := djangoTail.FindStringSubmatch(raw)
	if tail != nil {
		with("separator", tail[2], fmt.Sprintf("it has another separator; set separator: %q", tail[2]))
	}
	return list
}

func verify(o Options, raw string) error {
	format, err := New(o)
	if err == nil {
		_, err = format.Verify(raw, client.Request{})
	}
	return err
}
