package locate

// This file keeps a policy that is on trial from shielding a request against the policies that enforce.
// Its refusals stop nothing, so a path such as /trial/../reset/ must not be refused under its name.

import (
	"slices"

	"oncegate/internal/signing"
)

// First is the policy under which a request is refused if its own cannot be chosen.
// It is on trial only if they all are.
func (site *Site) First() *Rules {
	return site.policies[max(0, slices.IndexFunc(site.policies, enforces))]
}

func enforces(p *Rules) bool { return !p.OnTrial }

// chooseBesideTrials gives a request to a policy that enforces, if its paths or its token would claim the request
// without those on trial.
func (site *Site) chooseBesideTrials(r *request) (p *Rules, token string, err error) {
	p, token, err = site.choose(r, site.GuardsEveryPath())
	if p == nil || err == nil && (enforces(p) || r.isSignedFor(p, token)) {
		return p, token, err
	}
	if len(site.enforcing.policies) == len(site.policies) {
		return p, token, err
	}

	r.posted = nil // It was read for the other policy's names.
	other, otherToken, otherErr := site.enforcing.choose(r, false)
	if other == nil {
		return p, token, err
	}
	return other, otherToken, otherErr
}

// isSignedFor reports a token that is the policy's own, even if a policy with the same key accepts it too.
func (r *request) isSignedFor(p *Rules, token string) bool {
	if !p.isFoundAnywhere() {
		return false
	}
	_, err := signing.Read(p.Format, token, r.Request)
	return err == nil
}
