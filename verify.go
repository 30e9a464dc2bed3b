package main

import (
	"cmp"
	"time"

	"oncegate/internal/answer"
	"oncegate/internal/batch"
	"oncegate/internal/store"
	"oncegate/internal/stores"
)

// policy decides on one kind of token.
type policy struct {
	*policyConfig
	blacklist blacklist
	watched   *stores.Store // the same store, with all that the decision does not need
	timeout   *batch.Timeout
	reaches   map[string]reach
	metrics   *policyMetrics
	now       func() time.Time
}

// request is what a route makes of an HTTP request.
type request struct {
	token        string
	path, method string // of the client's request
	anyMethod    bool
	peek         bool   // decide, but spend nothing
	gatewayID    string // the same in each of a gateway's repeats of one request
	maxPayload   int    // the most that the route can hand on
}

// verify is the decision. Whatever can refuse a token without the store comes first,
// so that a refused token stays unspent.
func (p *policy) verify(req request) answer.Verdict {
	token, err := p.read(req.token)
	now := p.now()
	from, until := token.Valid(p.maxAge)
	switch {
	case err != nil:
		return answer.RefusalFor(err)
	case len(token.Payload) > req.maxPayload:
		return answer.Verdict{Result: answer.TooLarge}
	case from.After(now.Add(p.clockSkew)):
		return answer.Verdict{Result: answer.NotYetValid}
	case now.After(until):
		return answer.Verdict{Result: answer.Expired}
	}
	claim, err := p.claim(token, req, now)
	if err = cmp.Or(err, p.binds(token, req)); err != nil {
		return answer.RefusalFor(err)
	}

	outcome, err := p.use(p.timeout.Start(), claim)
	switch {
	case err != nil:
		return answer.Verdict{Result: answer.StoreUnavailable}
	case outcome.State != store.Fresh:
		return answer.Verdict{Result: answer.RefusalOf[outcome.State], FirstUse: outcome.FirstUse}
	case p.now().After(claim.IssuedAt.Add(claim.MaxAge)):
		// It expired under every policy while the claim waited, and an earlier marker may have too.
		return answer.Verdict{Result: answer.Expired}
	}
	return answer.Verdict{Result: answer.OK, Token: token, Subject: cmp.Or(outcome.Subject, claim.Subject), IssuedAt: token.Issued(p.maxAge), ExpiresAt: until}
}
