package main

import (
	"context"
	cryptorand "crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"regexp"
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
	// Claim writes a token's marker unless it has one, in one atomic step. An error means that the store cannot be sure.
	Claim(context.Context, store.Claim) (store.Outcome, error)
	// Undo erases the marker of one use, and never that of a later one.
	Undo(context.Context, store.Undo) (store.Undone, error)
}

// claimFor describes the marker that would spend a token.
func (p *policy) claimFor(token signing.Token, req decision.Request, now time.Time) (c store.Claim, err error) {
	// Several policies may accept one token. Its marker must last until the last of them stops, on any clock.
	longest := p.longest[token.Signer]
	issuedAt := token.Issued(longest.maxAge)
	ttl := max(p.MaxAge, issuedAt.Add(longest.total()).Sub(now))
	c = store.Claim{
		Policy: p.Name, TokenID: token.ID, Key: p.Store.KeyPrefix + token.ID, Signer: token.Signer, IssuedAt: issuedAt,
		Attempt: attempt(req.GatewayID), GatewayMayRepeat: req.GatewayID != "", Terms: store.Terms{Window: p.ReuseWindow, MoreUses: p.MaxUses > 1},
		Now: now, TTL: (ttl + time.Millisecond - 1).Truncate(time.Millisecond),
		MaxAge: longest.maxAge, ClockSkew: longest.clockSkew, IgnoreFence: p.IgnoreFence, Peek: req.Peek,
	}
	if p.ReleaseOn.Any() && !req.Peek {
		c.Secret = p.newSecret()
	}
	if p.Store.Registry { // The registry's row says whose token it is.
		c.Nonce, err = nonceOf(token)
	} else {
		c.Subject, c.SubjectField, c.Payload = token.Subject(p.SubjectField), p.SubjectField, token.Payload
		if c.Subject == "" && !p.sawNoSubject.Swap(true) {
			p.warnOfNoSubject()
		}
	}
	return c, err
}

// spend claims a token's first use. If that is gone, reuse_window or max_uses may still let the token pass.
func (p *policy) spend(ctx context.Context, claim store.Claim) (store.Outcome, error) {
	first, err := p.markers.Claim(ctx, claim)
	switch {
	case err != nil:
		return first, err
	case first.InWindow(claim.Now):
		return store.Outcome{State: store.Fresh, Subject: first.Subject}, nil
	case !first.Terms.MoreUses:
		return first, nil
	}
	claim.Key, claim.ExtraUses = claim.Key+":uses", p.MaxUses-1
	extra, err := p.markers.Claim(ctx, claim)
	extra.FirstUse = first.FirstUse
	return extra, err
}

// A receipt is the token's id, and the random part of the secret in the marker of one use.
const randomDigits = 40

var receiptRule = regexp.MustCompile(`^([0-9a-f]{64})\.(\d{40})$`)

// newSecret has 128 random bits. It is in decimal, since a marker in Redis is one integer.
func (p *policy) newSecret() string {
	var bits [16]byte
	_, _ = cryptorand.Read(bits[:]) // It never fails.
	return p.secretOf(fmt.Sprintf("%020d%020d", binary.BigEndian.Uint64(bits[:]), binary.BigEndian.Uint64(bits[8:])))
}

// secretOf ends with a checksum of the policy's name, so that a receipt releases nothing under another policy's max_releases.
func (p *policy) secretOf(random string) string {
	return fmt.Sprintf("%s%010d", random, crc32.ChecksumIEEE([]byte(p.Name)))
}

func receiptFor(spent store.Outcome) string {
	if spent.Use == nil || len(spent.Secret) < randomDigits {
		return ""
	}
	return spent.Use.TokenID + "." + spent.Secret[:randomDigits]
}

func (p *policy) Release(receipt, reason string) error {
	parts := receiptRule.FindStringSubmatch(receipt)
	if parts == nil {
		return errors.New("that is not a receipt")
	}
	return p.release(store.Marker{TokenID: parts[1], Key: p.Store.KeyPrefix + parts[1], Secret: p.secretOf(parts[2])}, store.Reason(reason))
}

func (p *policy) ReleaseUnsent(use *store.Marker) error {
	return p.release(*use, store.NotSent)
}

func (p *policy) release(use store.Marker, reason store.Reason) error {
	longest := p.longestLifetime()
	undo := store.Undo{Marker: use, Reason: reason, MaxReleases: p.MaxReleases, CountFor: longest.total() + longest.clockSkew}
	switch undone, err := p.markers.Undo(p.timeout.Start(), undo); {
	case err != nil:
		return decision.Failure(errors.New("the store is unavailable, so the token may stay spent"))
	case undone == store.TooManyReleases:
		return errors.New("the token has been released max_releases times, and stays spent")
	case undone != store.Erased:
		return errors.New("that use is not on record: it has been released already, it was made under another policy, or its token has expired")
	}
	p.releases[string(reason)].Inc()
	return nil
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
		for _, signer := range p.Format.Signers() {
			longest[signer] = longer(longest[signer], lifetime{p.MaxAge, p.ClockSkew})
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
