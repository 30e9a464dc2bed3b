package store

import (
	"context"
	"errors"
	"sync/atomic"
	"time"
)

// Claim passes a claim to the backend, which is a redisstore.Store or a sqlstore.Store, and counts it.
func (s *Store) Claim(ctx context.Context, c Claim) (outcome Outcome, err error) {
	start := time.Now()
	if err = s.ready(ctx); err == nil {
		outcome, err = s.claim(ctx, c)
	}
	return outcome, s.observe(start, err)
}

// observe counts a request's wait for the store, and returns its error in a form that is safe to show.
func (s *Store) observe(start time.Time, err error) error {
	s.metrics.Duration.Observe(time.Since(start).Seconds())
	if err != nil {
		s.metrics.Errors.Inc()
	}
	return s.report(s.Explain(err))
}

func (s *Store) claim(ctx context.Context, c Claim) (Outcome, error) {
	if fields := s.subjectFields.Load(); fields != nil {
		c.SubjectFields = (*fields)[c.Signer]
	}
	if c.GatewayMayRepeat {
		c.Now = s.distinctTime(&c)
	}
	c.written = new(atomic.Bool)
	s.undoNow(ctx, c.Key)
	outcome, err := s.Backend.Claim(ctx, c)
	for errors.Is(err, ErrErased) && ctx.Err() == nil {
		s.undoLater(c) // in case the erasure failed
		c.Now, c.written = c.Now.Add(time.Millisecond), new(atomic.Bool)
		c.Now = s.distinctTime(&c)
		outcome, err = s.Backend.Claim(ctx, c)
	}
	if err == nil && outcome.State == Spent && s.undoNow(ctx, c.Key) { // The late write may have arrived only just now.
		outcome, err = s.Backend.Claim(ctx, c)
	}
	if err != nil && !c.Peek {
		s.undoLater(c)
	} else if outcome.State == Fresh && !c.Peek {
		outcome.Use = new(c)
	}
	return outcome, err
}

// Claim asks a store to record one use of a token. That record is called the token's marker.
type Claim struct {
	Policy   string
	TokenID  string
	Nonce    string // in registry mode, the row to spend
	Key      string // the marker's name in Redis
	Signer   string // the fingerprint of the key that signed the token; stores know a signing key only by this
	IssuedAt time.Time

	// Subject was read from SubjectField of the Payload. The store fills in SubjectFields,
	// which are all the fields by which the key's tokens may have been revoked.
	Subject, SubjectField string
	Payload               []byte
	SubjectFields         []string

	// Attempt identifies the request, and is stored in the marker. A claim that is sent twice
	// finds its own attempt there, and so is not taken for a replay.
	Attempt          uint64
	GatewayMayRepeat bool // other claims may have the same Attempt
	Now              time.Time
	// TTL is how long from Now the marker must last.
	TTL time.Duration
	// MaxAge and ClockSkew are the longest of any policy that accepts the token.
	MaxAge, ClockSkew time.Duration
	// Terms are the policy's. A first use's marker keeps them.
	Terms Terms
	// ExtraUses is 0 in a claim for the first use. Otherwise the claim is for one of this many uses after the first.
	ExtraUses int
	// IgnoreFence is set under on_loss: allow.
	IgnoreFence bool
	// Peek asks what the outcome would be, and spends nothing.
	Peek bool

	// Secret is stored in the marker under release_on, and a receipt must show it. It is random decimal digits.
	Secret string
	// Release is read only by Undo.
	Release Release

	written *atomic.Bool
}

// Writing is what a backend calls before the claim's write can take effect. A claim that fails without it needs no Undo.
func (c *Claim) Writing() {
	if c.written != nil {
		c.written.Store(true)
	}
}

// Terms say whether a token may pass again after its first use. The zero Terms are those of a single use.
type Terms struct {
	Window   time.Duration // reuse_window
	MoreUses bool          // max_uses is over 1
}

// Stricter allows only what both allow. So a laxer policy cannot revive a token that was used up.
func (t Terms) Stricter(other Terms) Terms {
	return Terms{min(t.Window, other.Window), t.MoreUses && other.MoreUses}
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
	// Terms are what a Spent token still allows: the stricter of its marker's and the claim's. They are
	// zero if another program wrote the marker, or if an earlier marker may have been lost.
	Terms Terms

	// These two are set when a Fresh token was spent.
	Secret string // the marker's, which in a gateway's repeat is that of the first claim
	Use    *Claim // as it was written, for Release
}

// InWindow reports that a Spent token passes as a repeat.
func (o Outcome) InWindow(now time.Time) bool {
	return o.Terms.Window > 0 && now.Sub(o.FirstUse) <= o.Terms.Window
}

// MayPassAgain reports that a request may pass on the marker of a Spent token.
// Before a backend gives such an outcome, it must protect that marker from Undo.
func (o Outcome) MayPassAgain(now time.Time) bool { return o.InWindow(now) || o.Terms.MoreUses }
