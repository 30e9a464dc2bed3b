package main

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"oncegate/internal/locate"
	"oncegate/internal/pages"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
	"oncegate/internal/stores"
)

// policyConfig is one kind of token.
type policyConfig struct {
	name                   string
	signing                signing.Options
	format                 signing.Format
	maxAge                 time.Duration
	clockSkew              time.Duration
	subjectField           string
	store                  stores.Config
	storeTimeout           time.Duration
	ignoreLoss             bool
	tokenFrom              []locate.Source
	spendOn                string
	maxUses                int
	reuseWindow            time.Duration
	pathField, methodField string
	pages                  pages.Set
	history                time.Duration
}

func readPolicy(r settings.Reader, name, stateDir string) *policyConfig {
	p := &policyConfig{
		name:         name,
		maxAge:       r.Duration("max_age", time.Second),
		clockSkew:    r.Duration("clock_skew", 0),
		store:        stores.Read(r, stateDir),
		storeTimeout: r.Duration("store_timeout", time.Millisecond),
		history:      r.Duration("history", 0),
		ignoreLoss:   r.Choice("on_loss", "refuse", "allow") == "allow",
	}
	p.readSigning(r)
	p.readLinkSettings(r)
	return p
}

// readSigning reads only the keys that the format has, so that formats can share the top-level keys.
func (p *policyConfig) readSigning(r settings.Reader) {
	var formats []string
	for _, kind := range signing.Kinds {
		formats = append(formats, kind.Name)
	}
	o := &p.signing
	o.Format, o.MaxAge = r.Choice("format", formats...), p.maxAge
	o.KeyDerivation = r.Choice("key_derivation", signing.KeyDerivations...)
	text := r.Choice("payload", "json", "text") == "text"
	if !r.IsPolicy() { // the rest depends on each policy's format
		return
	}
	o.Algorithm, o.Text = r.Choice("algorithm", o.Kind().Algorithms...), text && o.Reads("payload")
	o.Salt, o.Separator, o.Issuer, o.Audience = r.Text("salt"), r.Text("separator"), r.Text("issuer"), r.Text("audience")
	p.subjectField = cmp.Or(r.Text("subject_field"), o.Kind().SubjectField)
	if o.Reads("secret") {
		secret, given := r.Secret("secret")
		if o.Secrets = append([]string{secret}, r.List("fallback_secrets")...); !given {
			r.Fault("secret", "policy %s has none; set secret, secret_file or ONCEGATE_SECRET "+
				"to the key that the application signs with, such as Django's SECRET_KEY", p.name)
		}
	}
	var err error
	if path := r.Text("public_key_file"); o.Reads("public_key_file") && path != "" {
		if o.PublicKeys, err = settings.ReadText(path); err != nil {
			r.Fault("public_key_file", "%v", err)
			return
		}
	}
	p.format, err = signing.New(*o)
	if setting, ok := errors.AsType[signing.SettingError](err); ok {
		r.Fault(setting.Key, "%s", setting.Problem)
	}
	if o.Reads("salt") && o.Salt == "" {
		r.Warn("salt", "policy %s has none, so it accepts whatever the application signs with a default salt; give each purpose its own", p.name)
	}
	if o.Reads("audience") && o.Audience == "" {
		r.Warn("audience", "policy %s has none, so it accepts every JWT of that key; give each purpose its own", p.name)
	}
}

// readLinkSettings reads how a token arrives, and how often it passes.
func (p *policyConfig) readLinkSettings(r settings.Reader) {
	p.spendOn = r.Choice("spend_on", "request", spendOnConfirm, spendOnSubmit)
	p.maxUses, p.reuseWindow = r.Number("max_uses", 10000), r.Duration("reuse_window", 0)
	p.pathField, p.methodField = r.Text("path_field"), r.Text("method_field")
	from := map[string]bool{}
	for _, item := range r.List("token_from") {
		source, err := locate.ParseSource(item)
		if err != nil {
			r.Fault("token_from", "%v", err)
		}
		p.tokenFrom, from[source.Kind] = append(p.tokenFrom, source), true
	}
	if folder := r.Text("pages_dir"); folder != "" {
		var err error
		if p.pages, err = pages.Load(folder); err != nil {
			r.Fault("pages_dir", "%v", err)
		}
	}
	for _, clash := range []struct {
		found    bool
		key, why string
	}{
		{len(from) == 0, "token_from", "names no place"},
		{p.maxUses > 1 && p.store.Registry, "max_uses", "must be 1 in registry mode, where a row is used or is not"},
		{p.pathField != "" && p.signing.Text, "path_field", "needs payload: json"},
		{p.methodField != "" && p.signing.Text, "method_field", "needs payload: json"},
		{p.pathField != "" && from["path"], "path_field", "cannot go with a path in token_from: a token cannot name a path that holds it"},
		{p.spendOn == spendOnConfirm && !from["query"] && !from["path"] && !from["cookie"], "spend_on", "confirm needs a token that a browser sends again: in the query, the path or a cookie"},
	} {
		if clash.found && r.IsPolicy() {
			r.Fault(clash.key, "%s", clash.why)
		}
	}
}

func (p *policyConfig) broken() bool {
	return p.format == nil || slices.Contains(p.signing.Secrets, "") || p.store.Label == ""
}
