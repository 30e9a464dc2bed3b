package main

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"math/rand/v2"
	"time"

	"oncegate/internal/signing"
	"oncegate/internal/store"
)

// blacklist is what a store must do for a token. An error means that it cannot be sure.
type blacklist interface {
	// Claim records the use of a token unless there is one already, in one atomic step.
	Claim(context.Context, store.Claim) (store.Outcome, error)
	// Revoke holds on every sidecar from the next claim on.
	Revoke(context.Context, store.Revocation) error
}

// claim describes the marker that would spend a token.
func (p *policy) claim(token signing.Token, req request, now time.Time) (store.Claim, error) {
	var subject, nonce string
	var err error
	if p.store.Registry {
		nonce, err = nonceOf(token) // and the row says whose it is
	} else {
		subject = token.Subject(p.subjectField)
	}
	reach := p.reaches[token.Signer]
	issuedAt := token.Issued(reach.maxAge) // the same under every policy
	// max_age, or longer if the marker would die while any policy, on any clock, still accepts the token.
	ttl := max(p.maxAge, issuedAt.Add(reach.span()).Sub(now))
	return store.Claim{
		Policy:     p.name,
		TokenID:    token.ID,
		Key:        p.store.KeyPrefix + token.ID,
		Signer:     token.Signer,
		Subject:    subject,
		Nonce:      nonce,
		IssuedAt:   issuedAt,
		Attempt:    attempt(req.gatewayID),
		Now:        now,
		TTL:        (ttl + time.Millisecond - 1).Truncate(time.Millisecond),
		MaxAge:     reach.maxAge,
		ClockSkew:  reach.clockSkew,
		IgnoreLoss: p.ignoreLoss,
		Peek:       req.peek,
	}, err
}

// use spends a token's first use or, where the policy allows more, a later one.
func (p *policy) use(ctx context.Context, claim store.Claim) (store.Outcome, error) {
	first, err := p.blacklist.Claim(ctx, claim)
	switch {
	case err != nil || !first.Reusable:
		return first, err
	case p.reuseWindow > 0 && claim.Now.Sub(first.FirstUse) <= p.reuseWindow:
		return store.Outcome{State: store.Fresh, Subject: first.Subject}, nil
	case p.maxUses == 1:
		return first, nil
	}
	claim.Key, claim.Further = claim.Key+":uses", p.maxUses-1
	later, err := p.blacklist.Claim(ctx, claim)
	later.FirstUse = first.FirstUse
	return later, err
}

// reach is the most that any policy allows the tokens of one signing key.
type reach struct{ maxAge, clockSkew time.Duration }

// span is how long after its time of issue a token may pass, on any clock.
func (r reach) span() time.Duration { return r.maxAge + r.clockSkew }

func reaches(policies []*policyConfig) map[string]reach {
	longest := map[string]reach{}
	for _, p := range policies {
		for _, signer := range p.format.Signers() {
			longest[signer] = longest[signer].or(reach{p.maxAge, p.clockSkew})
		}
	}
	return longest
}

func (r reach) or(other reach) reach {
	return reach{max(r.maxAge, other.maxAge), max(r.clockSkew, other.clockSkew)}
}

// longestReach covers every token that the policy accepts.
func (p *policy) longestReach() (longest reach) {
	for _, signer := range p.format.Signers() {
		longest = longest.or(p.reaches[signer])
	}
	return longest
}

// attempt is new for every request, except that a gateway's repeats of one request share
// it, on every sidecar.
func attempt(gatewayID string) uint64 {
	if gatewayID == "" {
		return rand.Uint64() //nolint:gosec // No client sees or chooses it.
	}
	sum := sha256.Sum256([]byte(gatewayID))
	return binary.BigEndian.Uint64(sum[:])
}
