package store

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"strconv"
	"time"

	"oncegate/internal/signing"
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

// TargetField is a subject's tokens, for a sidecar that has another subject_field than the one that revoked them.
func TargetField(field, subject string) string {
	return "field:" + TargetSubject(strconv.Quote(field)+subject)
}

// TargetMode is set with each revocation of a subject. A registry's subjects are in its rows and a blacklist's in
// its tokens, so the other mode cannot tell whose tokens are meant.
// It refuses every token that was issued by then, as state_lost.
func TargetMode(registry bool) string {
	if registry {
		return "subjects:registry"
	}
	return "subjects:blacklist"
}

// Revocation sets a cutoff for each of the signers and targets.
type Revocation struct {
	Signers, Targets []string
	Through          time.Time
	// Tokens issued before Expired have expired, so older cutoffs can be folded into TargetForgotten.
	Expired time.Time
	// DatedAhead is the time of issue of a token that is not valid yet, or else zero.
	DatedAhead time.Time
}

// Revoke also notes a token that is dated ahead in the guard.
// If its cutoff were lost, a fence would not otherwise refuse it.
func (s *Store) Revoke(ctx context.Context, r Revocation) error {
	err := s.ready(ctx)
	if err != nil {
		return err
	}
	stored := r
	if s.Config.IsVisit() { // Under a max_age that is too short, folding would cancel the key's other links.
		stored.Expired = time.UnixMilli(1)
	}
	err = s.Backend.Revoke(ctx, stored)
	if err != nil || r.DatedAhead.IsZero() {
		return err
	}
	var keyNotes []KeyNote
	now, date := time.Now(), r.DatedAhead.UnixMilli()
	for _, signer := range r.Signers {
		expires := r.DatedAhead.Add(now.Sub(r.Expired) + keepKeyNotesFor).UnixMilli()
		keyNotes = append(keyNotes, KeyNote{
			Signer:  signer,
			Revoked: date,
			From:    now.Add(-time.Minute).UnixMilli(),
			Until:   date,
			Expires: expires,
		})
	}
	err = s.Amend(ctx, func(n Notes) Notes { return n.withKeyNotes(keyNotes, now) })
	if err != nil {
		return err
	}
	return s.ping(ctx) // This puts the note in state_dir too, in case the key moves to another store.
}

// Targets lists the cutoffs that could refuse a claim.
func (c *Claim) Targets() []string {
	targets := []string{TargetForgotten, TargetAll, TargetToken(c.TokenID), TargetSubject(c.Subject), c.otherMode()}
	if c.Nonce != "" {
		return append(targets, TargetNonce(c.Nonce))
	}
	for _, field := range c.SubjectFields {
		if field != c.SubjectField {
			targets = append(targets, TargetField(field, signing.Token{Payload: c.Payload}.Subject(field)))
		}
	}
	return targets
}

func (c *Claim) otherMode() string { return TargetMode(c.Nonce == "") }

// Cutoffs says which kinds of cutoff cover a claim's token.
type Cutoffs struct{ Revoked, Forgotten bool }

// Apply takes in the stored cutoff for one of the claim's Targets. Its time is in Unix milliseconds.
func (found *Cutoffs) Apply(c *Claim, target string, through int64) {
	switch {
	case c.IssuedAt.UnixMilli() > through && target != TargetToken(c.TokenID):
		// The token is newer than the cutoff. Only a cutoff for its very id holds whatever its date.
	case target == TargetForgotten, target == c.otherMode():
		found.Forgotten = true
	default:
		found.Revoked = true
	}
}
