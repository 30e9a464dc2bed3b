package store

import (
	"crypto/sha256"
	"encoding/hex"
	"time"
)

// A cutoff refuses one signing key's tokens that match a target and were issued up to a time.
// Targets are stored, so they must not change.
const (
	TargetAll = "all"
	// TargetForgotten stands for records that were deleted once their tokens had expired.
	// It matters only when max_age is raised.
	TargetForgotten = "forgotten"
)

// TargetToken is the token with this id.
func TargetToken(id string) string { return "token:" + id }

// TargetNonce is every token of one registry row.
func TargetNonce(nonce string) string { return "nonce:" + nonce }

// TargetSubject is a subject's tokens. It is short and plain, whatever the subject is.
func TargetSubject(subject string) string {
	sum := sha256.Sum256([]byte(subject))
	return "subject:" + hex.EncodeToString(sum[:16])
}

// Revocation sets a cutoff for each of the signers.
type Revocation struct {
	Signers []string
	Target  string
	Through time.Time
	// Tokens issued before Expired have expired, so older cutoffs can be folded into TargetForgotten.
	Expired time.Time
}

// Targets lists the cutoffs that could refuse a claim.
func (c Claim) Targets() []string {
	targets := []string{TargetForgotten, TargetAll, TargetToken(c.TokenID), TargetSubject(c.Subject)}
	if c.Nonce != "" {
		targets = append(targets, TargetNonce(c.Nonce))
	}
	return targets
}

// Cutoffs is what the cutoffs say of a claim.
type Cutoffs struct{ Revoked, Forgotten bool }

// Apply takes in one of the claim's Targets, with its time in Unix milliseconds.
func (found *Cutoffs) Apply(c Claim, target string, through int64) {
	switch {
	case c.IssuedAt.UnixMilli() > through && target != TargetToken(c.TokenID): // an id does not say when its token is dated
	case target == TargetForgotten:
		found.Forgotten = true
	default:
		found.Revoked = true
	}
}
