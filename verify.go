package main

import (
	"cmp"
	"strings"
	"sync/atomic"
	"time"

	"oncegate/internal/decision"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
	"oncegate/internal/store"
	"oncegate/internal/store/batch"
)

// policy decides on one kind of token.
type policy struct {
	*settings.Policy
	*policyMetrics
	markers markerStore
	timeout *batch.Timeout
	longest map[string]lifetime // for each signing key, over all policies
	now     func() time.Time

	sawNoSubject *atomic.Bool // the log has said that a token has no subject
}

func (p *policy) Settings() *settings.Policy { return p.Policy }
func (p *policy) Now() time.Time             { return p.now() }

// Verify is the decision. Every check that needs no store comes first, so that a refused token stays unspent.
func (p *policy) Verify(req decision.Request) decision.Verdict {
	token, err := signing.Read(p.Format, req.Token)
	now := p.now()
	validFrom, validUntil := token.Valid(p.MaxAge)
	switch {
	case err != nil:
		return decision.RefusalFor(err)
	case req.MaxPayload > 0 && len(token.Payload) > req.MaxPayload:
		return decision.Verdict{Result: decision.TooLarge}
	case validFrom.After(now.Add(p.ClockSkew)):
		return decision.Verdict{Result: decision.NotYetValid}
	case now.After(validUntil):
		return decision.Verdict{Result: decision.Expired}
	}
	claim, err := p.claimFor(token, req, now)
	if err = cmp.Or(err, p.checkPathAndMethod(token, req)); err != nil {
		return decision.RefusalFor(err)
	}

	outcome, err := p.spend(p.timeout.Start(), claim)
	switch {
	case err != nil:
		return decision.Verdict{Result: decision.StoreUnavailable}
	case outcome.State != store.Fresh:
		return decision.Verdict{Result: refusals[outcome.State], FirstUse: outcome.FirstUse}
	case p.now().After(claim.IssuedAt.Add(claim.MaxAge)):
		// The token expired while the claim waited for the store, so the marker of an earlier use may have expired too.
		return decision.Verdict{Result: decision.Expired}
	}
	return decision.Verdict{
		Result: decision.OK, Token: token, Subject: cmp.Or(outcome.Subject, claim.Subject),
		IssuedAt: token.Issued(p.MaxAge), ExpiresAt: validUntil, Use: outcome.Use, Receipt: receiptFor(outcome),
	}
}

// refusals gives the zero result, store_unavailable, for any state that it does not list.
var refusals = map[store.State]decision.Result{
	store.Spent: decision.Replayed, store.Lost: decision.StateLost, store.Revoked: decision.Revoked, store.Unknown: decision.Unknown,
}

// checkPathAndMethod compares the request with the token's path_field and method_field.
func (p *policy) checkPathAndMethod(token signing.Token, req decision.Request) error {
	path, method := token.Field(p.PathField), token.Field(p.MethodField)
	switch {
	case p.PathField != "" && path == "", p.MethodField != "" && method == "":
		return signing.ErrBadPayload
	case path != "" && path != req.Path, method != "" && !req.AnyMethod && !strings.EqualFold(method, req.Method):
		return decision.Refusal{Result: decision.WrongRequest}
	}
	return nil
}
