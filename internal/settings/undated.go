package settings

// This file is about the policies whose format has no signed date. Many keys were written for signed links,
// and would mean something else here, or nothing.

import (
	"slices"

	"oncegate/internal/quota"
	"oncegate/internal/signing"
)

const mostStored = 1 << 40

// kind is the policy's format. For the top-level keys, which are only defaults, it is the default format.
func (r Reader) kind() *signing.Kind {
	name, isOwn := r.policy.Values["format"].(string)
	if !isOwn && r.IsPolicy() {
		name = r.top.GetString("format")
	}
	return signing.Options{Format: name}.Kind()
}

func (r Reader) isUndated() bool { return r.kind().Undated }

// ignoresTopLevel reports a key that this policy does not inherit. A file with no policies has only its top level.
func (r Reader) ignoresTopLevel(key Key) bool {
	return key.ForSignedLinks && r.policy.Values != nil && r.isUndated()
}

// IgnoresFence reads on_loss. With no date a fence cannot spare new tokens, so it must be asked for.
func (r Reader) IgnoresFence() bool {
	return r.Choice("on_loss", "refuse", "allow") == "allow" || r.isUndated() && !r.IsSet("on_loss")
}

// MaxStored reads max_stored. It is 0 for a format with a date, whose markers only the application can cause.
func (r Reader) MaxStored() int {
	size := 0
	if r.Text("max_stored") != "" {
		size = r.Size("max_stored", mostStored)
	}
	if 0 < size && size < quota.UseSize {
		r.Fault("max_stored", "has no room for a single use; give it a unit, as in 64MiB")
	}
	if !r.isUndated() {
		return 0
	}
	return size
}

// checkUndated refuses what such a policy cannot do.
func checkUndated(r Reader, p *Policy) {
	if p.Paths == nil {
		advice := "set paths"
		if p.IsOpaque {
			advice += ", or a path: in token_from"
		}
		r.Fault("format", "%s applies only to listed paths; %s", p.Signing.Format, advice)
	}
	if p.Store.Registry {
		r.Fault("mode", "registry needs a nonce in a payload, which format: %s does not have", p.Signing.Format)
	}
	for _, key := range []string{"subject_field", "path_field", "method_field"} {
		if r.Changed(key) {
			r.Fault(key, "needs a payload, which format: %s does not have", p.Signing.Format)
		}
	}
}

// warnOfKeysNotInherited names the top-level keys that reach no policy.
func warnOfKeysNotInherited(top Reader, typed []Section) {
	for _, key := range Keys {
		inherits := func(policy Section) bool { return !top.For(policy).ignoresTopLevel(key) }
		if top.Changed(key.Name) && !slices.ContainsFunc(typed, inherits) {
			top.Warn(key.Name, "has no effect, since a policy of opaque tokens, keys or webhooks does not inherit it")
		}
	}
}
