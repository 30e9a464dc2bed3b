package store

import (
	"crypto/sha256"
	"encoding/hex"
	"time"
)

// A revocation is stored as a cutoff: a signing key, a target that says which of its tokens are meant,
// and a time. It refuses those that were issued up to that time. Targets are stored, so they must not change.
const (
	TargetAll = "all"
	// TargetForgotten replaces the markers and cutoffs that were deleted because their tokens had expired.
	// If max_age is raised, those tokens would be valid again, and this cutoff refuses them as state_lost.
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

// Cutoffs says which kinds of cutoff cover a claim's token.
type Cutoffs struct{ Revoked, Forgotten bool }

// Apply takes in the stored cutoff for one of the claim's Targets. Its time is in Unix milliseconds.
func (found *Cutoffs) Apply(c Claim, target string, through int64) {
	switch {
	case c.IssuedAt.UnixMilli() > through && target != TargetToken(c.TokenID): // An id is revoked whatever its token's date.
	case target == TargetForgotten:
		found.Forgotten = true
	default:
		found.Revoked = true
	}
}
