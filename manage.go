package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"oncegate/internal/decision"
	"oncegate/internal/signing"
	"oncegate/internal/store"
)

const cleanEvery = 5 * time.Second

// manager does what an operator asks of a policy. decision.Policy describes its methods.
type manager struct {
	*policy
	opened *store.Store        // the store that the settings in Store describe
	all    map[string]*manager // every policy of the configuration
}

// withStore gives a call the policy's store_timeout, and marks the store's faults as failures.
func (m *manager) withStore(ctx context.Context, call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, m.StoreTimeout)
	defer cancel()
	err := call(ctx)
	if err == nil || errors.Is(err, store.ErrRejected) || errors.Is(err, store.ErrNewLoss) {
		return err
	}
	return decision.Failure(fmt.Errorf("the store is unavailable: %w", m.opened.Explain(err)))
}

func (m *manager) Revoke(ctx context.Context, what decision.Revocation) (through time.Time, err error) {
	now, longest := m.now(), m.longestLifetime()
	targets, issuedBy := []string{store.TargetAll}, now
	switch {
	case what.Subject != "":
		targets[0] = store.TargetSubject(what.Subject)
	case what.TokenID != "":
		targets[0] = store.TargetToken(what.TokenID)
	case what.Token != "":
		token, err := signing.Read(m.Format, what.Token)
		if err != nil {
			return through, fmt.Errorf("that is not a token of this policy: %w", err)
		}
		if targets[0] = store.TargetToken(token.ID); token.Issued(0).After(now) {
			issuedBy = token.Issued(0)
		}
		if nonce, err := nonceOf(token); err == nil && m.Store.Registry {
			targets = append(targets, store.TargetNonce(nonce))
		}
	}
	r := store.Revocation{Signers: m.Format.Signers(), Through: issuedBy.Add(longest.clockSkew), Expired: now.Add(-longest.total())}
	for _, r.Target = range targets {
		if err := m.withStore(ctx, func(ctx context.Context) error { return m.opened.Revoke(ctx, r) }); err != nil {
			return through, err
		}
	}
	m.opened.Log().Info("revoked", "policy", m.Name, "target", targets[0])
	return r.Through, nil
}

func (m *manager) History(ctx context.Context, q store.HistoryQuery) (uses []store.Use, err error) {
	if q.Policy = m.Name; m.opened.Ledger == nil {
		return nil, errors.New("only SQLite and PostgreSQL stores keep a history")
	}
	err = m.withStore(ctx, func(ctx context.Context) (err error) {
		uses, err = m.opened.Ledger.History(ctx, q)
		return err
	})
	return uses, err
}

func (m *manager) LiftFence(ctx context.Context) error {
	err := m.withStore(ctx, m.opened.LiftFence)
	if err == nil && m.opened.Fence().Lifted {
		m.opened.Log().Warn("the fence was lifted, so tokens that were spent or revoked before a loss can pass again")
	}
	return err
}

func (m *manager) Fence(ctx context.Context) (decision.Fence, error) {
	err := m.withStore(ctx, m.opened.Backend.Ping)
	return m.knownFence(), err
}

// knownFence does not ask the store.
func (m *manager) knownFence() decision.Fence {
	fence := m.opened.Fence()
	status := decision.Fence{Policy: m.Name, Store: m.Store.Label, Cause: fence.Cause, LostAt: fence.LostAt.UTC(), Lifted: fence.Lifted}
	until := status.LostAt.Add(m.longestLifetime().clockSkew)
	if fence.Stands() && !m.IgnoreFence && !m.now().After(until.Add(m.MaxAge)) {
		status.Active, status.RefusesIssuedUntil, status.EndsAt = true, until, until.Add(m.MaxAge)
	}
	return status
}

func (m *manager) Check(ctx context.Context) (warnings []string, err error) {
	if err = m.opened.Ping(ctx); err == nil {
		warnings, err = m.opened.Advise(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("store %s: %w", m.Store.Label, err)
	}
	if fence := m.knownFence(); fence.Active {
		warnings = append(warnings, fmt.Sprintf("it lost data (%s), so policy %s refuses tokens issued until %s",
			fence.Cause, m.Name, fence.RefusesIssuedUntil.Format(time.RFC3339)))
	}
	return warnings, nil
}

// retention keeps a SQL row while any policy could pass its token, and for the setting history after that.
func (m *manager) retention() store.Retention {
	expired := m.now().Add(-m.KeepHistory)
	return store.Retention{Policy: m.Name, ExpiredBefore: expired, IssuedBefore: expired.Add(-m.longestLifetime().total())}
}

// keepClean deletes old rows from oncegate's own tables until ctx ends. It never touches the application's table.
func (m *manager) keepClean(ctx context.Context) {
	if m.opened.Ledger == nil {
		return
	}
	store.Repeat(ctx, cleanEvery, func() {
		if _, err := m.opened.Ledger.Clean(ctx, m.retention()); err != nil && m.opened.Try(ctx) == nil {
			m.opened.Log().Warn("old records were not deleted", "error", m.opened.Explain(err)) // A store that is down has its own line.
		}
	})
}

func (m *manager) Purge(ctx context.Context) (int64, error) {
	own, err := m.opened.Ledger.Clean(ctx, m.retention())
	if err != nil {
		return own, m.opened.Explain(err)
	}
	before := m.retention().IssuedBefore
	for _, other := range m.all { // The rows of a registry_table name no policy, so the one that keeps them longest decides.
		if limit := other.retention().IssuedBefore; other.Store.RegistryTable == m.Store.RegistryTable && limit.Before(before) {
			before = limit
		}
	}
	theirs, err := m.opened.Ledger.PurgeRegistryTable(ctx, before)
	return own + theirs, m.opened.Explain(err)
}
