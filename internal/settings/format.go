package settings

import (
	"errors"

	"oncegate/internal/signing"
)

// Format reads a policy's token format and its keys. It reads only the settings that the format has,
// so that policies with different formats can share the top-level ones. After a fault, the Format may be nil.
func (r Reader) Format(o *signing.Options) signing.Format {
	var formats, derivations []string
	for _, kind := range signing.Kinds {
		formats, derivations = append(formats, kind.Name), append(derivations, kind.KeyDerivations...)
	}
	o.Format, o.KeyDerivation = r.Choice("format", formats...), r.Choice("key_derivation", derivations...)
	text := r.Choice("payload", "json", "text") == "text"
	if !r.IsPolicy() { // The rest depends on each policy's own format.
		return nil
	}
	o.Algorithm, o.Text = r.Choice("algorithm", o.Kind().Algorithms...), text && o.Reads("payload")
	o.Salt, o.Separator, o.Issuer, o.Audience = r.Text("salt"), r.Text("separator"), r.Text("issuer"), r.Text("audience")
	o.BaseURL, o.Purpose = r.Text("base_url"), r.Text("purpose")
	if o.Reads("secret") {
		secret, given := r.Secret("secret")
		if o.Secrets = append([]string{secret}, r.List("fallback_secrets")...); !given {
			r.Fault("secret", "policy %s has none; set secret, secret_file or ONCEGATE_SECRET "+
				"to the key that the application signs with, such as Django's SECRET_KEY", r.policy.Name)
		}
	}
	var err error
	path := r.Text("public_key_file")
	switch o.KeysURL = r.Text("jwks_url"); { // A policy's own key beats the one that it inherits.
	case path == "" || o.KeysURL == "" || !o.Reads("jwks_url"):
	case r.Owns("jwks_url") == r.Owns("public_key_file"):
		r.Fault("jwks_url", "is set together with public_key_file; keep one")
	case r.Owns("public_key_file"):
		o.KeysURL = ""
	}
	if o.Reads("public_key_file") && path != "" && o.KeysURL == "" {
		if o.PublicKeys, err = ReadText(path); err != nil {
			r.Fault("public_key_file", "%v", err)
			return nil
		}
	}
	format, err := signing.New(*o)
	if setting, ok := errors.AsType[signing.SettingError](err); ok {
		r.Fault(setting.Key, "%s", setting.Problem)
	}
	if o.Reads("salt") && o.Salt == "" && err == nil {
		r.Warn("salt", "policy %s has none, so it accepts whatever the application signs with a default salt; give each purpose its own", r.policy.Name)
	}
	if o.Reads("audience") && o.Audience == "" {
		r.Warn("audience", "policy %s has none, so it accepts every JWT of that key; give each purpose its own", r.policy.Name)
	}
	return format
}
