package main

import (
	"cmp"
	"context"
	"time"

	"oncegate/internal/signing"
	"oncegate/internal/store"
)

// policy decides on one kind of token.
type policy struct {
	*policyConfig
	blacklist *watchedStore
	reaches   map[string]reach
	metrics   *policyMetrics
	now       func() time.Time
}

// request is what a route makes of an HTTP request.
type request struct {
	token      string
	peek       bool   // decide, but spend nothing
	gatewayID  string // the same in each of a gateway's repeats of one request
	maxPayload int    // the most that the route can hand on
}

// verify is the decision. Whatever can refuse a token without the store comes first,
// so that a refused token stays unspent.
func (p *policy) verify(req request) verdict {
	token, err := p.format.Verify(req.token)
	now := p.now()
	switch {
	case err != nil:
		return refusalFor(err)
	case len(token.Payload) > req.maxPayload:
		return verdict{result: resultTooLarge}
	case token.IssuedAt.After(now.Add(p.clockSkew)):
		return verdict{result: resultNotYetValid}
	case now.After(p.expiry(token)):
		return verdict{result: resultExpired}
	}
	claim, err := p.claim(token, req, now)
	if err != nil {
		return refusalFor(err)
	}

	ctx, cancel := context.WithTimeout(context.Background(), p.storeTimeout)
	defer cancel()
	outcome, err := p.blacklist.Claim(ctx, claim)
	switch {
	case err != nil:
		return verdict{result: resultStoreUnavailable}
	case outcome.State != store.Fresh:
		return verdict{result: refusalOf[outcome.State], firstUse: outcome.FirstUse}
	case p.now().After(p.expiry(token)):
		// It expired while the claim waited, and an earlier marker may have expired with it.
		return verdict{result: resultExpired}
	}
	return verdict{result: resultOK, token: token, subject: cmp.Or(outcome.Subject, claim.Subject), expiresAt: p.expiry(token)}
}

func (p *policyConfig) expiry(token signing.Token) time.Time {
	return token.IssuedAt.Add(p.maxAge)
}
