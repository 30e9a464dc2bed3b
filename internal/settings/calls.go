package settings

// This file is about the policies of calls, which are those of idempotency keys and of webhooks.

import (
	"slices"
	"strings"
	"time"

	"oncegate/internal/locate"
	"oncegate/internal/signing"
)

// shortestMemory is twice the time that a call can run, and covers the time in which a webhook's signature is valid.
const shortestMemory = 10 * time.Minute

// onlyForLinks are the keys that mean nothing without a person and a browser, or without a token of the site's own.
var onlyForLinks = []string{
	"token_from", "spend_on", "on_head", "max_uses", "reuse_window", "keep_answer", "help_url", "pages_dir",
}

const notForCalls = "applies to links, and not to format: idempotency-key or webhook"

// IsKeyed reports format: idempotency-key.
func (p *Policy) IsKeyed() bool { return p.Job == signing.KeyedCall }

// IsWebhook reports format: webhook.
func (p *Policy) IsWebhook() bool { return p.Job == signing.Webhook }

// NeedsWholeBody reports that a request cannot pass if its body is not held.
func (p *Policy) NeedsWholeBody() bool { return p.IsCall() || p.TakesTokenFromBody() }

// NamedCall takes an idempotency key, or the id that its sender gave a delivery.
func (p *Policy) NamedCall(name string) (signing.Token, error) {
	scope, err := p.OnlyScope()
	if err != nil {
		return signing.Token{}, err
	}
	token, err := p.Format.(signing.CallFormat).Named(name)
	return token.Within(scope), err
}

// ignoresForCalls reports a key that has no effect on a policy of calls, wherever it is set.
func (r Reader) ignoresForCalls(name string) bool {
	return r.kind().Job != signing.Link && slices.Contains(onlyForLinks, name)
}

// CallerFrom reads caller_from. It is empty for none, and for every other format.
func (r Reader) CallerFrom() (sources []locate.Source) {
	if r.kind().Job != signing.KeyedCall {
		return nil
	}
	items := r.List("caller_from")
	isNone := func(item string) bool { return strings.EqualFold(strings.TrimSpace(item), "none") }
	isHost := func(item string) bool { return strings.EqualFold(strings.ReplaceAll(item, " ", ""), "header:Host") }
	switch {
	case len(items) == 0:
		r.Fault("caller_from", "policy %s has none; say where a call shows who makes it, "+
			"as in ['header:Authorization'], so that no one gets another caller's answer", r.policy.Name)
	case len(items) == 1 && isNone(items[0]):
	case slices.ContainsFunc(items, isNone):
		r.Fault("caller_from", "has none beside a place; keep one of them")
	case slices.ContainsFunc(items, isHost):
		r.Fault("caller_from", "cannot read header:Host; use header:X-Forwarded-Host, which the proxy sets from it")
	default:
		sources = r.sourcesOf("caller_from")
	}
	if !slices.ContainsFunc(sources, locate.TellsCallersApart) {
		r.Warn("caller_from", "names no caller, so under policy %s all callers share their keys, "+
			"and whoever knows a key and its request can get the answer", r.policy.Name)
	}
	return sources
}

// checkCall refuses what a policy of calls cannot do.
func checkCall(r Reader, p *Policy) {
	for _, key := range onlyForLinks {
		if r.Owns(key) { // Even the default's value would mislead, as keep_answer: 30s does.
			r.Fault(key, notForCalls)
		}
	}
	on := p.ReleaseOn
	if on.Always || on.Redirect || on.RedirectPaths != nil {
		r.Fault("release_on", "for format: %s, each item must be a status, a class such as 5xx, or asked",
			p.Signing.Format)
	}
	switch {
	case on.Success():
		r.Warn("release_on", "has a 2xx, so a call that gets it runs again with each retry")
	case p.IsWebhook() && on.Statuses != nil:
		r.Warn("release_on", "has no effect with those statuses, since every answer but a 2xx releases a delivery")
	}
	if p.IsWebhook() && !p.IgnoreFence {
		r.Fault("on_loss", "refuse does not apply to a webhook, since it would lose every event for max_age")
	}
	if p.MaxAge < shortestMemory {
		r.Warn("max_age", "is under %s, so policy %s can forget a call that is still running or being retried, "+
			"which then runs again", shortestMemory, p.Name)
	}
}
