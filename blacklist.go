package main

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"math/rand/v2"
	"time"

	"github.com/google/uuid"

	"oncegate/internal/decision"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
	"oncegate/internal/store"
)

// markerStore is all that the decision needs of a store, which holds a marker for each token that was spent.
// Outside tests it is a store.Store, whose Claim is in internal/store/claim.go.
type markerStore interface {
	// Claim writes a token's marker unless it has one, in one atomic step.
	// An error means that the store cannot be sure.
	Claim(context.Context, store.Claim) (store.Outcome, error)
	// Undo erases the marker of one use, and never that of a later one.
	Undo(context.Context, store.Undo) (store.Undone, error)
	// Finish records how a use has ended, and Progress reads that. No token passes on either.
	Finish(context.Context, store.Finish) error
	Progress(context.Context, store.Inquiry) (store.Progress, error)
}

// startTimeout applies store_timeout. The work on a token's marker starts
// from context.Background, so that a client that hangs up does not end it.
func (p *policy) startTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, p.StoreTimeout)
}

// claimFor describes the marker that would spend a token. A claim that only looks writes nothing.
func (p *policy) claimFor(token signing.Token, gatewayID string, onlyLooks bool, now time.Time) (store.Claim, error) {
	claim := p.claimWithoutSubject(token, gatewayID, onlyLooks, now)
	if claim.Undated { // It has no subject either.
		return claim, nil
	}
	if p.Store.Registry { // The registry's row says whose token it is.
		nonce, err := nonceOf(token)
		claim.Nonce = nonce
		return claim, err
	}

	claim.Subject = token.Subject(p.SubjectField)
	claim.SubjectField = p.SubjectField
	claim.Payload = token.Payload
	if claim.Subject == "" && !p.sawNoSubject.Swap(true) {
		p.warnOfNoSubject()
	}
	return claim, nil
}

// claimWithoutSubject is the part of a claim that needs no payload.
func (p *policy) claimWithoutSubject(token signing.Token, gatewayID string, onlyLooks bool, now time.Time) store.Claim {
	// Several policies may accept one token. Its marker must last until the last of them stops, on any clock.
	longest := p.longest[token.Signer]
	issuedAt := token.Issued(longest.maxAge)
	ttl := max(p.MaxAge, issuedAt.Add(longest.total()).Sub(now))

	claim := store.Claim{
		Policy:           p.Name,
		TokenID:          token.ID,
		Key:              p.markerKey(token.ID),
		Signer:           token.Signer,
		IssuedAt:         issuedAt,
		OnlyExpiry:       token.IssuedAt.IsZero(),
		Undated:          p.IsUndated(),
		Attempt:          attempt(gatewayID),
		GatewayMayRepeat: gatewayID != "",
		Now:              now,
		TTL:              (ttl + time.Millisecond - 1).Truncate(time.Millisecond),
		MaxAge:           longest.maxAge,
		ClockSkew:        longest.clockSkew,
		Terms:            store.Terms{Window: p.ReuseWindow, MoreUses: p.MaxUses > 1},
		IgnoreFence:      p.IgnoreFence,
		Peek:             onlyLooks,
	}
	if (p.ReleaseOn.IsCounted() || p.IsWebhook()) && !onlyLooks {
		claim.Secret = p.newSecret()
	}
	return claim
}

// withKind is for a use that the proxy follows.
func (p *policy) withKind(claim store.Claim, kind store.Kind) store.Claim {
	claim.Kind = kind
	if claim.Undated {
		claim.TTL = p.remembersFor(kind)
	}
	return claim
}

// remembersFor is how long the marker of an undated token lasts. A turn's must outlast the turn, and need do no more.
func (p *policy) remembersFor(kind store.Kind) time.Duration {
	if kind == store.Turn {
		return decision.LongestUse + p.ClockSkew + time.Minute
	}
	return p.MaxAge
}

func (p *policy) markerKey(tokenID string) string { return p.Store.KeyPrefix + tokenID }

// markerOf names the use that an inquiry has found, by its attempt and its time alone.
func (p *policy) markerOf(tokenID string, use store.Progress) store.Marker {
	return store.Marker{TokenID: tokenID, Key: p.markerKey(tokenID), Attempt: use.Attempt, UsedAt: use.UsedAt}
}

// spend claims a token's first use. If that is gone, reuse_window or max_uses may still let the token pass.
func (p *policy) spend(claim store.Claim) (store.Outcome, error) {
	ctx, cancel := p.startTimeout(context.Background())
	defer cancel()
	first, err := p.claimIfRoom(ctx, claim)
	switch {
	case err != nil:
		return first, err
	case first.InWindow(claim.Now):
		return store.Outcome{State: store.Fresh, Subject: first.Subject}, nil
	case !first.Terms.MoreUses:
		return first, nil
	}

	claim.Key += ":uses"
	claim.ExtraUses = p.MaxUses - 1
	extra, err := p.claimIfRoom(ctx, claim)
	extra.FirstUse = first.FirstUse
	return extra, err
}

// attempt identifies a request in its marker. nginx and Caddy may ask twice about one request,
// so the gateway's request id gives the same attempt each time, on every sidecar.
func attempt(gatewayID string) uint64 {
	if gatewayID == "" {
		return rand.Uint64() //nolint:gosec // No client sees or chooses it.
	}
	sum := sha256.Sum256([]byte(gatewayID))
	return binary.BigEndian.Uint64(sum[:])
}

// nonceOf reads a registry token's payload, which is a UUID or has one as its nonce field.
func nonceOf(token signing.Token) (string, error) {
	nonce, err := uuid.Parse(token.Subject("nonce"))
	if err != nil {
		return "", signing.ErrBadPayload
	}
	return nonce.String(), nil
}

// lifetime is how long after its time of issue a token may pass, and so how long its marker must last.
type lifetime struct{ maxAge, clockSkew time.Duration }

func (l lifetime) total() time.Duration { return l.maxAge + l.clockSkew }

func longer(a, b lifetime) lifetime {
	return lifetime{max(a.maxAge, b.maxAge), max(a.clockSkew, b.clockSkew)}
}

// longestLifetimes finds, for each signing key, the longest lifetime of any policy that accepts its tokens.
func longestLifetimes(policies []*settings.Policy) map[string]lifetime {
	longest := map[string]lifetime{}
	for _, p := range policies {
		own := lifetime{p.MaxAge, p.ClockSkew}
		if p.IsUndated() { // No other clock has dated its tokens.
			own.clockSkew = 0
		}
		for _, signer := range p.Format.Signers() {
			longest[signer] = longer(longest[signer], own)
		}
	}
	return longest
}

// longestLifetime covers every token that the policy accepts, whichever of its keys signed it.
func (p *policy) longestLifetime() (longest lifetime) {
	for _, signer := range p.Format.Signers() {
		longest = longer(longest, p.longest[signer])
	}
	return longest
}

// lifeOfRecords is how long Redis must keep a record beside a marker: as long as any token that has passed by now.
func (p *policy) lifeOfRecords() time.Duration {
	longest := p.longestLifetime()
	return longest.total() + longest.clockSkew
}
