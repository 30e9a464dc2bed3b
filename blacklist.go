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
	return store.Claim{
		TokenID:  token.ID,
		Key:      p.store.keyPrefix + token.ID,
		Signer:   token.Signer,
		Subject:  token.Subject(p.subjectField),
		IssuedAt: token.IssuedAt,
		Attempt:  attempt(req.gatewayID),
		Now:      now,
		TTL:      p.markerTTL(token, now),
		Peek:     req.peek,
	}
}

// markerTTL is max_age, or longer if the marker would die while any policy, on any clock,
// still accepts the token.
func (p *policy) markerTTL(token signing.Token, now time.Time) time.Duration {
	ttl := max(p.maxAge, token.IssuedAt.Add(p.lifetimes[token.Signer]).Sub(now))
	return (ttl + time.Millisecond - 1).Truncate(time.Millisecond)
}

// lifetimes gives, for each signing key, the longest that any policy takes its tokens for valid.
func lifetimes(policies []*policyConfig) map[string]time.Duration {
	longest := map[string]time.Duration{}
	for _, p := range policies {
		for _, signer := range p.format.Signers() {
			longest[signer] = max(longest[signer], p.maxAge+p.clockSkew)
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
