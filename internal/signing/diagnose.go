package signing

import (
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

var (
	// A base-36 time and part of a hex digest, alone or as the last segment of a link.
	djangoResetToken = regexp.MustCompile(`(^|/)[0-9a-z]{3,8}-([0-9a-f]{20}|[0-9a-f]{32})/?$`)
	// The last two fields of a token, whatever separates them.
	djangoTail = regexp.MustCompile(`([^\w-]+)[0-9A-Za-z]{6}([^\w-]+)[\w-]{27,}$`)
)

// Diagnose names the likely reason why o does not accept raw. It never quotes a secret.
func Diagnose(o Options, raw string) string {
	o = o.withDefaults()
	if djangoResetToken.MatchString(raw) {
		return "this looks like a token of Django's PasswordResetTokenGenerator, which hashes the user's row, " +
			"so no sidecar can verify it; issue the link with django.core.signing instead"
	}
	// Only where the setting payload applies can a bad payload have a cause that the error does not name.
	if err := verify(o, raw); errors.Is(err, ErrTooLarge) || errors.Is(err, ErrNoKeys) || errors.Is(err, ErrBadPayload) && !o.Reads("payload") {
		return err.Error()
	}
	for _, near := range nearMisses(o, raw) {
		if verify(near.options, raw) == nil {
			return near.advice
		}
	}
	if advice := otherFormat(o, raw); advice != "" {
		return advice
	}
	if explain := o.Kind().explain; explain != nil {
		return explain(o, raw, verify)
	}
	if o.Kind() == &jsonWebToken {
		return "the key differs from the issuer's, its kid is not among the policy's keys, or the token was cut short or altered"
	}
	_, signature := cutLast(raw, o.Separator)
	want := base64.RawURLEncoding.EncodedLen(hashes[o.Algorithm]().Size())
	switch err := verify(o, raw); {
	case errors.Is(err, ErrMalformed):
		return fmt.Sprintf("a token is value%[1]stimestamp%[1]ssignature; this one was cut short, "+
			"or made by a Signer that adds no timestamp", o.Separator)
	case !errors.Is(err, ErrBadSignature):
		return fmt.Sprint(err)
	case len(signature) != want:
		return fmt.Sprintf("the signature has %d characters where %s gives %d; the token was cut short or added to, "+
			"or the algorithm differs", len(signature), o.Algorithm, want)
	}
	if o.Salt == "" && o.Reads("salt") {
		return "no salt is set, so set the one that the application signs with; or else the secret differs"
	}
	return "the secret or the salt differs from the application's, or the token was altered"
}

// otherFormat goes by the token's looks alone.
func otherFormat(o Options, raw string) string {
	if header, _ := jwtHeader(raw); header["alg"] != nil {
		algorithm, _ := header["alg"].(string)
		switch {
		case !slices.Contains(jsonWebToken.Algorithms, algorithm):
			return "this is a JWT that is not signed, or whose algorithm oncegate does not have"
		case o.Kind() != &jsonWebToken:
			return "this is a JWT; if you expect those, set format: jwt and algorithm: " + algorithm
		case algorithm != o.Algorithm:
			return "it says that it was signed in another way; if you expect that, set algorithm: " + algorithm
		}
		return ""
	}
	for _, kind := range slices.Backward(Kinds) { // The later formats have the more telling looks.
		if kind == o.Kind() && kind.shape != nil && kind.shape.MatchString(raw) {
			break
		}
		if kind != o.Kind() && kind.shape != nil && kind.shape.MatchString(raw) && kind.defaults.Separator != o.Separator {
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
func nearMisses(o Options, raw string) []nearMiss {
	var list []nearMiss
	add := func(advice string, change func(*Options)) {
		changed := o
		change(&changed)
		list = append(list, nearMiss{changed, advice})
	}
	if o.Reads("secret") {
		add("the configured secret has quotes or white space around it, and the application's has none",
			func(o *Options) { o.Secrets = []string{strings.Trim(o.Secrets[0], " \t\r\n\"'")} })
		add("the application's secret ends in a line break, and the configured one does not",
			func(o *Options) { o.Secrets = []string{o.Secrets[0] + "\n"} })
	}
	if !o.Reads("separator") {
		return list
	}
	for _, derivation := range o.Kind().KeyDerivations {
		add("its key was made in another way; set key_derivation: "+derivation, func(o *Options) { o.KeyDerivation = derivation })
	}
	add("the payload is plain text; set payload: text", func(o *Options) { o.Text = true })
	for _, algorithm := range hashNames {
		add("it was signed with another hash; set algorithm: "+algorithm, func(o *Options) { o.Algorithm = algorithm })
	}
	for _, salt := range o.Kind().salts {
		add("it was signed with the library's default salt; pass salt= when signing, or set salt: "+salt,
			func(o *Options) { o.Salt = salt })
	}
	if tail := djangoTail.FindStringSubmatch(raw); tail != nil {
		add(fmt.Sprintf("it has another separator; set separator: %q", tail[2]), func(o *Options) { o.Separator = tail[2] })
	}
	return list
}

func verify(o Options, raw string) error {
	format, err := New(o)
	if err == nil {
		_, err = format.Verify(raw)
	}
	return err
}
