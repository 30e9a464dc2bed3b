package main

import (
	"context"
	"time"

	"oncegate/internal/store"
)

const cleanEvery = 5 * time.Second

// ledger is a store that keeps rows, which do not expire by themselves.
type ledger interface {
	Register(context.Context, store.Registration) error
	History(context.Context, store.HistoryQuery) ([]store.Use, error)
	Clean(context.Context, store.Retention) (deleted int64, err error)
	PurgeRegistryTable(ctx context.Context, createdBefore time.Time) (deleted int64, err error)
}

// ledger is nil for Redis.
func (p *policy) ledger() ledger {
	l, _ := p.blacklist.blacklist.(ledger)
	return l
}

// retention keeps a row while any policy could pass its token, and for history after that.
func (p *policy) retention() store.Retention {
	expired, reach := p.now().Add(-p.history), p.longestReach()
	return store.Retention{Policy: p.name, ExpiredBefore: expired, IssuedBefore: expired.Add(-reach.maxAge - reach.clockSkew)}
}

// keepClean never touches the application's table.
func (p *policy) keepClean(ctx context.Context) {
	if p.ledger() == nil {
		return
	}
	repeat(ctx, cleanEvery, func() {
		if _, err := p.ledger().Clean(ctx, p.retention()); err != nil && ctx.Err() == nil && !p.blacklist.complained.Load() {
			p.blacklist.log.Warn("old records were not deleted", "policy", p.name, "error", p.blacklist.explain(err))
		}
	})
}

// purge also cleans the registry_table. Its rows name no policy, so the policy that keeps them longest decides.
func (g *gate) purge(ctx context.Context, p *policy) (int64, error) {
	own, err := p.ledger().Clean(ctx, p.retention())
	if err != nil {
		return own, p.blacklist.explain(err)
	}
	before := p.retention().IssuedBefore
	for _, other := range g.config.policies {
		limit := (&policy{policyConfig: other, reaches: p.reaches, now: p.now}).retention().IssuedBefore
		if other.store.registryTable == p.store.registryTable && limit.Before(before) {
			before = limit
		}
	}
	theirs, err := p.ledger().PurgeRegistryTable(ctx, before)
	if err != nil {
		return own + theirs, p.blacklist.explain(err)
	}
	return own + theirs, nil
}
