package store

import (
	"context"
	"time"
)

// Claim passes a claim to the backend, which is a redisstore.Store or a sqlstore.Store, and counts it.
func (s *Store) Claim(ctx context.Context, c Claim) (Outcome, error) {
	start := time.Now()
	outcome, err := s.Backend.Claim(ctx, c)
	s.metrics.Duration.Observe(time.Since(start).Seconds())
	if err != nil {
		s.metrics.Errors.Inc()
	}
	return outcome, s.report(s.Explain(err))
}

// Claim asks a store to record one use of a token. That record is called the token's marker.
type Claim struct {
	Policy   string
	TokenID  string
	Nonce    string // in registry mode, the row to spend
	Key      string // the marker's name in Redis
	Signer   string // the fingerprint of the key that signed the token; stores know a signing key only by this
	Subject  string
	IssuedAt time.Time

	// Attempt identifies the request, and is stored in the marker. A claim that is sent twice
	// finds its own attempt there, and so is not taken for a replay.
	Attempt uint64
	Now     time.Time
	// TTL is how long from Now the marker must last.
	TTL time.Duration
	// MaxAge and ClockSkew are the longest of any policy that accepts the token.
	MaxAge, ClockSkew time.Duration
	// ExtraUses is 0 in a claim for the first use. Otherwise the claim is for one of this many uses after the first.
	ExtraUses int
	// IgnoreFence is set under on_loss: allow.
	IgnoreFence bool
	// Peek asks what the outcome would be, and spends nothing.
	Peek bool
}

// State is what a store knew of a token before the claim. The zero State is no answer, and never passes.
type State int

// The states of a token.
const (
	_       State = iota
	Fresh         // it had no marker, or only one of this same attempt
	Spent         // another attempt used it
	Lost          // it may have been spent, and the marker that would say so is gone
	Revoked       // a cutoff covers it
	Unknown       // the registry has no row for it
)

// Outcome answers a Claim.
type Outcome struct {
	State    State
	Subject  string    // in registry mode, the user of the token's row
	FirstUse time.Time // when a Spent token was spent, if the store knows
	// Reusable reports that reuse_window and max_uses may apply to a Spent token. It is false if
	// another program wrote the marker, or if an earlier marker may have been lost.
	Reusable bool
}
