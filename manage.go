package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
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
	r := store.Revocation{
		Signers: m.Format.Signers(), Targets: []string{store.TargetAll}, Through: now.Add(longest.clockSkew), Expired: now.Add(-longest.total()),
	}
	switch {
	case what.Subject != "":
		r.Targets = []string{store.TargetSubject(what.Subject), store.TargetField(m.SubjectField, what.Subject), store.TargetMode(m.Store.Registry)}
	case what.TokenID != "":
		r.Targets = []string{store.TargetToken(what.TokenID)}
	case what.Token != "":
		token, err := signing.Read(m.Format, what.Token)
		if err != nil {
			return through, fmt.Errorf("that is not a token of this policy: %w", err)
		}
		if issued := token.Issued(m.longest[token.Signer].maxAge); issued.After(r.Through) {
			r.DatedAhead = issued
		}
		if r.Targets = []string{store.TargetToken(token.ID)}; token.Issued(0).After(now) {
			r.Through = token.Issued(0).Add(longest.clockSkew)
		}
		if nonce, err := nonceOf(token); err == nil && m.Store.Registry {
			r.Targets = append(r.Targets, store.TargetNonce(nonce))
		}
	}
	if err := m.withStore(ctx, func(ctx context.Context) error { return m.opened.Revoke(ctx, r) }); err != nil {
		return through, err
	}
	m.opened.Log().Info("revoked", "policy", m.Name, "target", r.Targets[0])
	if what.Subject != "" && m.sawNoSubject.Load() {
		m.warnOfNoSubject()
	}
	return r.Through, nil
}

func (p *policy) warnOfNoSubject() {
	slog.Warn("a valid token has no subject, so revoking a subject does not cover it; check subject_field", "policy", p.Name, "subject_field", p.SubjectField)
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

func (m *manager) LiftFence(ctx context.Context) error { return m.withStore(ctx, m.opened.LiftFence) }

func (m *manager) Fence(ctx context.Context) (decision.Fence, error) {
	err := m.withStore(ctx, m.opened.Try)
	return m.knownFence(), err
}

// knownFence does not ask the store.
func (m *manager) knownFence() decision.Fence {
	notes := m.opened.Notes()
	fence := decision.Fence{Policy: m.Name, Store: m.Store.Label, FenceState: m.fenceState(notes)}
	if fence.Active {
		fence.AfterLift = new(m.fenceState(notes.Lift(notes.InForce().LostAt)))
	}
	return fence
}

func (m *manager) fenceState(notes store.Notes) (state decision.FenceState) {
	fence := notes.InForce()
	if fence.LostAt == 0 {
		return state
	}
	var latest int64
	for _, signer := range m.Format.Signers() {
		latest = max(latest, notes.RefusesUntil(fence, signer, m.longest[signer].clockSkew))
	}
	state = decision.FenceState{Cause: fence.Cause, LostAt: time.UnixMilli(fence.LostAt).UTC(), Lifted: fence.Lifted}
	if until := time.UnixMilli(latest).UTC(); !fence.Lifted && !m.IgnoreFence && !m.now().After(until.Add(m.MaxAge)) {
		state.Active, state.RefusesIssuedUntil, state.EndsAt = true, until, until.Add(m.MaxAge)
	}
	return state
}

func (m *manager) hasKeys() error {
	if format, fetches := m.Format.(signing.Fetching); fetches {
		return format.Ready()
	}
	return nil
}

func (m *manager) Check(ctx context.Context) (advice store.Advice, err error) {
	if err := m.hasKeys(); err != nil {
		return advice, err
	}
	if err = m.opened.Ping(ctx); err == nil {
		advice, err = m.opened.Advise(ctx)
	}
	if err != nil {
		return advice, fmt.Errorf("store %s: %w", m.Store.Label, err)
	}
	if fence := m.knownFence(); fence.Active {
		advice.Warnings = append(advice.Warnings, fmt.Sprintf("it lost data (%s), so policy %s refuses tokens issued until %s",
			fence.Cause, m.Name, fence.RefusesIssuedUntil.Format(time.RFC3339)))
	}
	return advice, nil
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
