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
	err = s.ready(ctx)
	if err == nil {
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
	fields := s.subjectFields.Load()
	if fields != nil {
		c.SubjectFields = (*fields)[c.Signer]
	}
	if c.GatewayMayRepeat {
		c.Now = s.distinctTime(&c)
	}
	c.written = new(atomic.Bool)

	// A further use would pass on a marker that is to be erased. A single use just finds it, and erases it below.
	undos, untried := s.undosOf(c.Key)
	if c.Terms != (Terms{}) || untried >= mostUntried {
		err := s.undoNow(ctx, undos)
		if err != nil && untried >= mostUntried {
			return Outcome{}, err
		}
	}

	outcome, err := s.Backend.Claim(ctx, c)
	for errors.Is(err, ErrErased) && ctx.Err() == nil {
		s.undoLater(Undo{Marker: c.Marker(), Reason: NotPassed}, c.written) // in case the erasure failed
		c.Now = c.Now.Add(time.Millisecond)
		c.Now = s.distinctTime(&c)
		c.written = new(atomic.Bool)
		outcome, err = s.Backend.Claim(ctx, c)
	}
	if err == nil && outcome.State == Spent {
		// The marker may be one that is to be erased, or one that the work in the background has erased just now.
		remaining, _ := s.undosOf(c.Key)
		if undos != nil || remaining != nil {
			_ = s.undoNow(ctx, remaining) // If this fails, the claim finds the marker again.
			outcome, err = s.Backend.Claim(ctx, c)
		}
	}

	switch {
	case c.Peek:
	case err != nil:
		s.undoLater(Undo{Marker: c.Marker(), Reason: NotPassed}, c.written)
	case outcome.State == Fresh:
		outcome.Use = new(c.Marker())
		outcome.Use.Secret = outcome.Secret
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
	// OnlyExpiry is set if the token does not say when it was issued. IssuedAt is then MaxAge before its expiry.
	OnlyExpiry bool
	// Undated is set if the token has no date at all. IssuedAt is then Now.
	Undated bool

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
	// AsIfUnspent is for a Peek. It asks what the outcome would be if the token had no marker.
	AsIfUnspent bool
	// Kind is stored in the marker. It is Plain unless the Terms are those of a single use.
	Kind Kind

	// Secret is stored in the marker under release_on, and a receipt must show it. It is decimal digits, which
	// are random but for those with which an idempotency key's marker remembers its request.
	Secret string

	written *atomic.Bool
}

// Marker is what the claim writes.
func (c *Claim) Marker() Marker {
	return Marker{
		TokenID:    c.TokenID,
		Key:        c.Key,
		Secret:     c.Secret,
		Attempt:    c.Attempt,
		UsedAt:     c.Now,
		Terms:      c.Terms,
		Kind:       c.Kind,
		IsExtraUse: c.ExtraUses > 0,
	}
}

// Expiry is the time after which no policy needs the marker.
func (c *Claim) Expiry() time.Time {
	if c.Undated {
		return c.Now.Add(c.TTL)
	}
	return c.IssuedAt.Add(c.MaxAge + c.ClockSkew)
}

// Writing is what a backend calls before the claim's write can take effect.
// A claim that fails without it needs no Undo.
func (c *Claim) Writing() {
	if c.written != nil {
		c.written.Store(true)
	}
}
