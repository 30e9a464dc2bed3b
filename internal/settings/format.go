package settings

import (
	"time"

	"oncegate/internal/signing"
)

// Format lets the policy's token format read and check its own keys. So policies with different formats can share
// the top-level ones. It also returns what the format has read. After a fault, the Format may be nil.
func (r Reader) Format(maxAge time.Duration) (signing.Format, signing.Options) {
	name := r.Choice("format", signing.FormatNames()...)
	if !r.IsPolicy() {
		// Of the top-level keys that every policy may override, only these have values that can be judged alone.
		r.Choice("key_derivation", signing.KeyDerivations()...)
		r.Choice("payload", "json", "text")
		r.Choice("id_from", "token", "payload")
		return nil, signing.Options{Format: name}
	}
	for _, key := range Keys {
		if key.OfFormat && !key.List {
			r.Text(key.Name) // An empty value is a slip, even in a key that this format does not read.
		}
	}
	return signing.Open(r.policy.Name, name, maxAge, formatReader{r})
}

// formatReader is the signing.Settings of one policy.
type formatReader struct{ Reader }

func (r formatReader) Secrets() []string {
	secret, given := r.Secret("secret")
	fallbacks := r.fallbackSecrets()
	switch {
	case given:
	case r.kind().Job == signing.Webhook:
		r.Fault("secret", "policy %s has none; set secret or secret_file in the policy itself, "+
			"to the signing secret that the sender shows for this endpoint", r.policy.Name)
	default:
		r.Fault("secret", "policy %s has none; set secret, secret_file or ONCEGATE_SECRET "+
			"to the key that the application signs with, such as Django's SECRET_KEY", r.policy.Name)
	}
	return append([]string{secret}, fallbacks...)
}

func (r formatReader) File(key string) ([]byte, error) {
	path := r.Text(key)
	if path == "" {
		return nil, nil
	}
	return ReadText(path)
}

// Either lets a policy's own key beat one that it inherits.
func (r formatReader) Either(first, second string) string {
	switch {
	case r.Text(first) == "":
		return second
	case r.Text(second) == "":
		return first
	case r.Owns(first) == r.Owns(second):
		r.Fault(first, "is set together with %s; keep one", second)
	case r.Owns(second):
		return second
	}
	return first
}

func (r formatReader) WarnUnset(key, consequence string) {
	r.Warn(key, "policy %s has none, so %s", r.policy.Name, consequence)
}
