package settings

import (
	"cmp"
	"fmt"
	"slices"

	"oncegate/internal/locate"
	"oncegate/internal/store"
)

// This file finds the faults that lie between keys, or between policies.

// CheckClashes refuses keys of one policy that cannot go together.
func CheckClashes(r Reader, p *Policy) {
	refuse := func(clashes bool, key, why string) {
		if clashes {
			r.Fault(key, "%s", why)
		}
	}
	refuse(p.Sources == nil && len(r.List("token_from")) == 0, "token_from", "names no place")
	refuse(p.MaxUses > 1 && p.Store.Registry, "max_uses", "must be 1 in registry mode, where a row is used or is not")
	refuse(p.ReleaseOn.Any() && !p.IsSingleUse(), "release_on",
		"cannot go with max_uses or reuse_window, "+
			"under which several requests hold the token at once; keep one of them")
	refuse(p.ReleaseOn.Always && p.Store.RegistryTable != "", "release_on",
		"always cannot go with registry_table: each release would clear the column used, which is the "+
			"application's own record; use mode: blacklist")
	refuse(p.Signing.HasIDFromPayload() && !p.ReleaseOn.Always, "id_from",
		"payload needs release_on: [always], or one use would spend the later links with that payload too")
	refuse(p.PathField != "" && p.Signing.HasTextPayload(), "path_field", "needs payload: json")
	refuse(p.MethodField != "" && p.Signing.HasTextPayload(), "method_field", "needs payload: json")
	refuse(p.PathField != "" && locate.PathsOf(p.Sources) != nil, "path_field",
		"cannot go with a path in token_from: a token cannot name a path that holds it")
	refuse(p.SpendOn == SpendOnConfirm && !slices.ContainsFunc(p.Sources, locate.Source.SurvivesRedirect), "spend_on",
		"confirm needs a token that a browser sends again: in the query, the path or a cookie")
	if p.IsUndated() {
		checkUndated(r, p)
	}
	if p.IsCall() {
		checkCall(r, p)
	}

	// An opaque token is rightly released on the application's page for a wrong link, which is often a 200.
	if p.ReleaseOn.Success() && p.SpendOn != SpendOnSubmit && !p.IsUndated() {
		r.Warn("release_on", "has a 2xx, so a link whose view succeeds with it works max_releases more times; "+
			"that is safe only if the view redirects on success")
	}
	if p.ReleaseOn.Redirect { // It names no policy, so it is said once.
		r.report.Warn("release_on", "with redirect, a link works max_releases more times if its view acts and then "+
			"redirects to the Referer or to the page before, as Laravel's back() and Rails's redirect_back do; "+
			"that cannot be told from a failure")
	}
	if p.OnTrial {
		r.Warn("enforce", "is false, so policy %s protects nothing: the proxy and forward auth "+
			"let every request through, even with a spent or forged token", p.Name)
	}
	if p.OnTrial && !r.Changed("audit_log") {
		r.Warn("audit_log", "is not set, so oncegate report cannot say what a trial would have refused")
	}
	if p.HeadPasses && p.SpendOn == SpendOnConfirm {
		r.Warn("on_head", "pass lets HEAD reach the view without the button, any number of times, "+
			"and most frameworks answer HEAD with the code for GET")
	}
}

// CheckSharing refuses two policies of which one would undo the other's promise.
func CheckSharing(policies []*Policy, report *Report) {
	for i, a := range policies {
		for _, b := range policies[:i] {
			shareAKey := a.SharesAKeyWith(b)
			if shareAKey && a.Signing.Kind().OnlyExpiry && a.MaxAge != b.MaxAge {
				report.Warn("max_age", "%s and %s share a key, and their tokens have only an expiry; "+
					"so after a revocation or a loss of data, "+
					"new links of the one with the shorter max_age are refused for %s",
					b.Name, a.Name, (a.MaxAge - b.MaxAge).Abs())
			}
			if shareAKey && a.Store.Place != b.Store.Place {
				report.Fault("policies", "%s and %s accept the same tokens, but record them in different places; "+
					"give each its own salt or key, or both the same store, "+
					"key_prefix, mode and registry_table", b.Name, a.Name)
			}
			if shareAKey && a.Signing.HasIDFromPayload() != b.Signing.HasIDFromPayload() {
				report.Fault("id_from", "must be the same for %s and %s, which accept the same tokens", b.Name, a.Name)
			}
			if a.Store.Place == b.Store.Place && a.Store.TrustEmpty != b.Store.TrustEmpty {
				report.Fault("trust_empty_store", "must be the same for %s and %s, which share a store", b.Name, a.Name)
			}
		}
	}
}

// CheckUnusedKeys names the keys that would have no effect: a policy's own that it does not read,
// and top-level ones that no policy reads.
func CheckUnusedKeys(top Reader, typed []Section, policies []*Policy) {
	check := func(reads func(*Policy) bool, report func(Reader, string, string, ...any), why, key string) {
		for i, p := range policies {
			r := top.For(typed[i])
			switch {
			case reads(p) || !r.Changed(key):
			case r.Owns(key):
				report(r, key, "%s", why)
			case slices.ContainsFunc(policies, reads):
			case p.IsUndated(): // Its environment may have the secret of signed links that are yet to be guarded.
				r.Warn(key, "%s", why)
			default:
				report(r, key, "%s", why)
			}
		}
	}
	warnOfKeysNotInherited(top, typed)
	for _, key := range Keys {
		if key.OfFormat {
			check(func(p *Policy) bool { return p.Signing.Reads(key.Name) }, Reader.Fault,
				"does not apply to the policy's format, with its algorithm and key_derivation; "+
					"the format is django unless it is set", key.Name)
		}
	}
	check(func(p *Policy) bool { return p.Signing.Kind().TokenIn == nil }, Reader.Fault,
		"does not apply where the whole URL is the token", "token_from")
	for _, key := range onlyForLinks {
		check(func(p *Policy) bool { return !p.IsCall() }, Reader.Fault, notForCalls, key)
	}
	check((*Policy).IsKeyed, Reader.Fault, "applies only to format: idempotency-key", "caller_from")
	check(func(p *Policy) bool { return p.IsOpaque || p.IsKeyed() }, Reader.Fault,
		"applies only to format: opaque or idempotency-key", "on_missing")
	check((*Policy).IsUndated, Reader.Fault,
		"applies only to format: opaque, idempotency-key or webhook", "max_stored")
	isSigned := func(p *Policy) bool { return !p.IsUndated() }
	check(isSigned, Reader.Warn, "has no effect, since this format's releases are not counted", "max_releases")
	check(isSigned, Reader.Warn, "has no effect, since this format's uses are deleted after max_age", "history")
	// These are no fault, so that ONCEGATE_STORE can point one file at another kind of store.
	check(func(p *Policy) bool { return p.Store.IsRedis }, Reader.Warn,
		"has no effect, since the store is not Redis", "key_prefix")
	check(func(p *Policy) bool { return !p.Store.IsRedis }, Reader.Warn,
		"has no effect, since Redis keeps no history", "history")
	check(func(p *Policy) bool { return p.ReleaseOn.IsCounted() }, Reader.Warn,
		"has no effect without release_on, or with always", "max_releases")
	const noRepeats = "has no effect without release_on: always, " +
		"or a single use with spend_on: confirm or submit, whose page gives a browser its cookie"
	// With 0 for both of the next two, a link that has no such page sets no cookie either.
	check(func(p *Policy) bool { return p.ServesRepeats() || p.MaxWait == 0 }, Reader.Warn, noRepeats, "max_wait")
	check(func(p *Policy) bool { return p.ServesRepeats() || p.KeepAnswer == 0 }, Reader.Warn, noRepeats, "keep_answer")
	check(func(p *Policy) bool { return p.ServesRepeats() && p.KeepAnswer > 0 }, Reader.Warn,
		"has no effect, since no answer is kept", "max_answer")
	check(func(p *Policy) bool { return p.Store.UsesTLS }, Reader.Warn,
		"has no effect, since the store is not reached over TLS", "store_ca_file")
}

// CheckSite makes sure that a request's policy can be chosen by its path. A configuration with
// no upstream and no paths may be meant for the /auth/ routes alone, so it only gets a SiteFault.
func CheckSite(top Reader, typed []Section, cfg *Config) {
	if len(cfg.Policies) > 1 && !slices.ContainsFunc(cfg.Policies, func(p *Policy) bool { return p.Paths != nil }) {
		cfg.SiteFault = "there are several policies and none has paths; " +
			"say where each one's links lead, as in paths: [/reset/]"
	}
	isForSite := cfg.Proxy.IsOn()
	for i, a := range cfg.Policies {
		r := top.For(typed[i])
		isForSite = isForSite || r.Changed("paths")
		for _, b := range cfg.Policies[:i] {
			ofB, ofA, found := locate.SharedPath(&b.Rules, &a.Rules)
			if found {
				cfg.SiteFault = fmt.Sprintf("%s (%s) and %s (%s) claim the same path; give each its own paths",
					b.Name, ofB, a.Name, ofA)
			}
		}
		if !cfg.Proxy.IsOn() {
			refuseProxyKeys(r, a)
		}
		if a.TakesTokenFromBody() && a.Paths == nil && !cfg.Site.GuardsEveryPath() {
			r.Fault("token_from", "has a body:, and a body is read only on a listed path; set paths")
		}
		for _, path := range r.List("except_paths") {
			claims := func(p *Policy) bool { return p.ListsPath(path) }
			listedElsewhere := !r.Owns("except_paths") && slices.ContainsFunc(cfg.Policies, claims)
			if cfg.Site.GuardsEveryPath() || claims(a) || listedElsewhere {
				continue
			}
			r.Warn("except_paths", "%s is not inside paths, so it needs no token anyway", path)
		}
	}
	if cfg.SiteFault != "" && isForSite {
		top.report.Fault("policies", "%s", cfg.SiteFault)
	}
	enforcing := slices.DeleteFunc(slices.Clone(cfg.Policies), func(p *Policy) bool { return p.OnTrial })
	if len(enforcing) == 1 && len(cfg.Policies) > 1 && enforcing[0].Paths == nil {
		top.report.Warn("paths", "policy %s has none, and beside a policy on trial it no longer guards every path; "+
			"a request with no valid token is then unguarded", enforcing[0].Name)
	}
}

// refuseProxyKeys is for a configuration that has no upstream.
func refuseProxyKeys(r Reader, p *Policy) {
	if p.IsCall() {
		r.Fault("format", "%s needs the proxy, since only that sees a body and an answer; set upstream",
			p.Signing.Format)
		return
	}
	if p.ReleaseOn.Always {
		r.Fault("release_on", "always needs the proxy, since only that sees a request end; set upstream")
	}
	for _, key := range []string{"max_wait", "keep_answer", "max_answer"} {
		if r.Changed(key) {
			r.Fault(key, "only the proxy can hold a repeat back, or keep an answer; set upstream, or remove this key")
		}
	}
	if p.ReleaseOn.ReadsAnswer() {
		r.Fault("release_on", "only the proxy sees the application's status or redirect; set upstream, or use asked")
	}
	if p.TakesTokenFromBody() {
		r.Fault("token_from", "has a body:, and only the proxy sees a request's body; set upstream")
	}
	if r.Changed("max_body") {
		r.Fault("max_body", "only the proxy sees a request's body; set upstream, or remove this key")
	}
}

// CheckTokenIDs warns where two signers could give a JWT the same jti. Only iss would tell such tokens apart.
func CheckTokenIDs(policies []*Policy, report *Report) {
	firstSigner := map[store.Place]string{}
	for _, p := range policies {
		if !p.Signing.Reads("issuer") || p.Signing.Values["issuer"] != "" {
			continue
		}
		for _, signer := range p.Format.Signers() {
			firstSigner[p.Store.Place] = cmp.Or(firstSigner[p.Store.Place], signer)
			if signer != firstSigner[p.Store.Place] {
				report.Warn("issuer", "policy %s has none, and its store takes the JWTs of several keys; "+
					"if two of those issue the same jti without an iss, the second link is refused as replayed; "+
					"set issuer, or make each jti random", p.Name)
			}
		}
	}
}
