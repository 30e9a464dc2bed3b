package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"oncegate/internal/admin"
	"oncegate/internal/failure"
	"oncegate/internal/store"
)

// withStore gives an operator's call the policy's timeout, and marks the store's faults as failures.
func (p *policy) withStore(ctx context.Context, call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, p.storeTimeout)
	defer cancel()
	err := call(ctx)
	if err == nil || errors.Is(err, store.ErrRejected) || errors.Is(err, store.ErrNewLoss) {
		return err
	}
	return failure.Of(fmt.Errorf("the store is unavailable: %w", p.watched.Explain(err)))
}

// Revoke covers tokens issued up to now, on any clock.
func (p *policy) Revoke(ctx context.Context, what admin.Revocation) (through time.Time, err error) {
	now, reach := p.now(), p.longestReach()
	targets, issuedBy := []string{store.TargetAll}, now
	switch {
	case what.Subject != "":
		targets[0] = store.TargetSubject(what.Subject)
	case what.TokenID != "":
		targets[0] = store.TargetToken(what.TokenID)
	case what.Token != "":
		token, err := p.read(what.Token)
		if err != nil {
			return through, fmt.Errorf("that is not a token of this policy: %w", err)
		}
		if targets[0] = store.TargetToken(token.ID); token.Issued(0).After(now) {
			issuedBy = token.Issued(0)
		}
		if nonce, err := nonceOf(token); err == nil && p.store.Registry {
			targets = append(targets, store.TargetNonce(nonce))
		}
	}
	r := store.Revocation{Signers: p.format.Signers(), Through: issuedBy.Add(reach.clockSkew), Expired: now.Add(-reach.span())}
	for _, r.Target = range targets {
		if err := p.withStore(ctx, func(ctx context.Context) error { return p.blacklist.Revoke(ctx, r) }); err != nil {
			return through, err
		}
	}
	p.watched.Log.Info("revoked", "policy", p.name, "target", targets[0])
	return r.Through, nil
}

func (p *policy) History(ctx context.Context, q store.HistoryQuery) (uses []store.Use, err error) {
	if q.Policy = p.name; p.watched.Ledger == nil {
		return nil, errors.New("only SQLite and PostgreSQL stores keep a history")
	}
	err = p.withStore(ctx, func(ctx context.Context) (err error) {
		uses, err = p.watched.Ledger.History(ctx, q)
		return err
	})
	return uses, err
}

func (p *policy) LiftFence(ctx context.Context) error { return p.withStore(ctx, p.watched.LiftFence) }

// Fence asks the store first, so that it is current.
func (p *policy) Fence(ctx context.Context) (admin.Fence, error) {
	err := p.withStore(ctx, p.watched.Backend.Ping)
	return p.knownFence(), err
}

func (p *policy) knownFence() admin.Fence {
	fence := p.watched.Fence()
	status := admin.Fence{Policy: p.name, Store: p.store.Label, Cause: fence.Cause, LostAt: fence.LostAt.UTC(), Lifted: fence.Lifted}
	until := status.LostAt.Add(p.longestReach().clockSkew)
	if fence.Stands() && !p.ignoreLoss && !p.now().After(until.Add(p.maxAge)) {
		status.Active, status.RefusesIssuedUntil, status.EndsAt = true, until, until.Add(p.maxAge)
	}
	return status
}

// retention keeps a row while any policy could pass its token, and for history after that.
func (p *policy) retention() store.Retention {
	expired, reach := p.now().Add(-p.history), p.longestReach()
	return store.Retention{Policy: p.name, ExpiredBefore: expired, IssuedBefore: expired.Add(-reach.span())}
}

// purge also cleans the registry_table. Its rows name no policy, so the policy that keeps them longest decides.
func (g *gate) purge(ctx context.Context, p *policy) (int64, error) {
	own, err := p.watched.Ledger.Clean(ctx, p.retention())
	if err != nil {
		return own, p.watched.Explain(err)
	}
	before := p.retention().IssuedBefore
	for _, other := range g.config.policies {
		limit := (&policy{policyConfig: other, reaches: p.reaches, now: p.now}).retention().IssuedBefore
		if other.store.RegistryTable == p.store.RegistryTable && limit.Before(before) {
			before = limit
		}
	}
	theirs, err := p.watched.Ledger.PurgeRegistryTable(ctx, before)
	return own + theirs, p.watched.Explain(err)
}
