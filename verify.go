package main

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"oncegate/internal/signing"
	"oncegate/internal/store"
	"oncegate/internal/tidy"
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
	token        string
	path, method string // of the client's request
	anyMethod    bool
	peek         bool   // decide, but spend nothing
	gatewayID    string // the same in each of a gateway's repeats of one request
	maxPayload   int    // the most that the route can hand on
}

// verify is the decision. Whatever can refuse a token without the store comes first,
// so that a refused token stays unspent.
func (p *policy) verify(req request) verdict {
	token, err := p.read(req.token)
	now := p.now()
	from, until := token.Valid(p.maxAge)
	switch {
	case err != nil:
		return refusalFor(err)
	case len(token.Payload) > req.maxPayload:
		return verdict{result: resultTooLarge}
	case from.After(now.Add(p.clockSkew)):
		return verdict{result: resultNotYetValid}
	case now.After(until):
		return verdict{result: resultExpired}
	}
	claim, err := p.claim(token, req, now)
	if err = cmp.Or(err, p.binds(token, req)); err != nil {
		return refusalFor(err)
	}

	ctx, cancel := context.WithTimeout(context.Background(), p.storeTimeout)
	defer cancel()
	outcome, err := p.use(ctx, claim)
	switch {
	case err != nil:
		return verdict{result: resultStoreUnavailable}
	case outcome.State != store.Fresh:
		return verdict{result: refusalOf[outcome.State], firstUse: outcome.FirstUse}
	case p.now().After(until):
		// It expired while the claim waited, and an earlier marker may have expired with it.
		return verdict{result: resultExpired}
	}
	return verdict{result: resultOK, token: token, subject: cmp.Or(outcome.Subject, claim.Subject), issuedAt: token.Issued(p.maxAge), expiresAt: until}
}

// read checks the signature, of the text as it came or else of a tidied spelling.
func (p *policyConfig) read(text string) (token signing.Token, err error) {
	for spelling := range tidy.Spellings(text) {
		token, failure := p.format.Verify(spelling)
		if !errors.Is(failure, signing.ErrMalformed) && !errors.Is(failure, signing.ErrBadSignature) {
			return token, failure
		}
		err = cmp.Or(err, failure)
	}
	return token, err
}

// binds checks the path and the method that the token names.
func (p *policyConfig) binds(token signing.Token, req request) error {
	path, method := token.Field(p.pathField), token.Field(p.methodField)
	switch {
	case p.pathField != "" && path == "", p.methodField != "" && method == "":
		return signing.ErrBadPayload
	case path != "" && path != req.path, method != "" && !req.anyMethod && !strings.EqualFold(method, req.method):
		return errWrongRequest
	}
	return nil
}
