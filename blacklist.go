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

// blacklist is what a store must do. An error means that it cannot be sure.
type blacklist interface {
	// Claim records the use of a token unless there is one already, in one atomic step.
	Claim(context.Context, store.Claim) (store.Outcome, error)
	Ping(context.Context) error
	Close() error
}

// cleaner is a store whose records do not expire by themselves.
type cleaner interface {
	Clean(ctx context.Context, before time.Time) (deleted int64, err error)
}

// claim describes the marker that would spend a token.
func (p *policy) claim(token signing.Token, req request, now time.Time) store.Claim {
	reach := p.reaches[token.Signer]
	// max_age, or longer if the marker would die while any policy, on any clock, still accepts the token.
	ttl := max(p.maxAge, token.IssuedAt.Add(reach.maxAge+reach.clockSkew).Sub(now))
	return store.Claim{
		TokenID:    token.ID,
		Key:        p.store.keyPrefix + token.ID,
		Signer:     token.Signer,
		Subject:    token.Subject(p.subjectField),
		IssuedAt:   token.IssuedAt,
		Attempt:    attempt(req.gatewayID),
		Now:        now,
		TTL:        (ttl + time.Millisecond - 1).Truncate(time.Millisecond),
		MaxAge:     reach.maxAge,
		ClockSkew:  reach.clockSkew,
		IgnoreLoss: p.ignoreLoss,
		Peek:       req.peek,
	}
}

// reach is the most that any policy allows the tokens of one signing key.
type reach struct{ maxAge, clockSkew time.Duration }

func reaches(policies []*policyConfig) map[string]reach {
	longest := map[string]reach{}
	for _, p := range policies {
		for _, signer := range p.format.Signers() {
			longest[signer] = reach{max(longest[signer].maxAge, p.maxAge), max(longest[signer].clockSkew, p.clockSkew)}
		}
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
