package main

// This file does what an operator asks of a policy. admin.Policy and cli.Policy describe the exported methods.

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"oncegate/internal/client"
	"oncegate/internal/failure"
	"oncegate/internal/signing"
	"oncegate/internal/store"
	"oncegate/internal/web/admin"
)

const cleanEvery = 5 * time.Second

// withStore gives a call the policy's store_timeout, and marks the store's faults as failures.
func (p *policy) withStore(ctx context.Context, call func(context.Context) error) error {
	ctx, cancel := p.startTimeout(ctx)
	defer cancel()
	err := call(ctx)
	if err == nil || errors.Is(err, store.ErrRejected) || errors.Is(err, store.ErrNewLoss) {
		return err
	}
	return failure.Mark(fmt.Errorf("the store is unavailable: %w", p.opened.Explain(err)))
}

func (p *policy) Identify(text string) (id, subject string) {
	token, err := p.readNamed(text)
	if err != nil {
		return "", ""
	}
	return token.ID, p.SignedSubject(token)
}

// readNamed reads a token that an operator has named.
func (p *policy) readNamed(text string) (signing.Token, error) {
	if p.IsCall() {
		return p.NamedCall(text)
	}
	token, err := signing.Read(p.Format, text, client.Request{})
	if err != nil {
		return token, fmt.Errorf("that is not a token of this policy: %w", err)
	}
	return token, nil
}

func (p *policy) Revoke(ctx context.Context, what admin.Revocation) (through time.Time, err error) {
	r, err := p.revocationFor(what)
	if err != nil {
		return through, err
	}
	err = p.withStore(ctx, func(ctx context.Context) error { return p.opened.Revoke(ctx, r) })
	if err != nil {
		return through, err
	}
	p.opened.Log().Info("revoked", "policy", p.Name, "target", r.Targets[0])
	if what.Subject != "" && p.sawNoSubject.Load() {
		p.warnOfNoSubject()
	}
	return r.Through, nil
}

func (p *policy) revocationFor(what admin.Revocation) (store.Revocation, error) {
	now := p.now()
	longest := p.longestLifetime()
	r := store.Revocation{
		Signers: p.Format.Signers(),
		Targets: []string{store.TargetAll},
		Through: now.Add(longest.clockSkew),
		Expired: now.Add(-longest.total()),
	}
	switch {
	case p.IsUndated() && what.Token == "" && what.TokenID == "":
		return r, fmt.Errorf("format: %s has no subject and no date, so only one token at a time can be revoked",
			p.Signing.Format)
	case what.Subject != "":
		r.Targets = []string{
			store.TargetSubject(what.Subject),
			store.TargetField(p.SubjectField, what.Subject),
			store.TargetMode(p.Store.Registry),
		}
	case what.TokenID != "":
		r.Targets = []string{store.TargetToken(what.TokenID)}
	case what.Token != "":
		token, err := p.readNamed(what.Token)
		if err != nil {
			return r, err
		}
		r.Targets = []string{store.TargetToken(token.ID)}
		issued := token.Issued(p.longest[token.Signer].maxAge)
		if issued.After(r.Through) {
			r.DatedAhead = issued
		}
		if token.Issued(0).After(now) {
			r.Through = token.Issued(0).Add(longest.clockSkew)
		}
		nonce, err := nonceOf(token)
		if err == nil && p.Store.Registry {
			r.Targets = append(r.Targets, store.TargetNonce(nonce))
		}
	}
	return r, nil
}

func (p *policy) warnOfNoSubject() {
	slog.Warn("a valid token has no subject, so revoking a subject does not cover it; check subject_field",
		"policy", p.Name, "subject_field", p.SubjectField)
}

func (p *policy) History(ctx context.Context, q store.HistoryQuery) (uses []store.Use, err error) {
	q.Policy = p.Name
	if p.opened.Ledger == nil {
		return nil, errors.New("only SQLite and PostgreSQL stores keep a history")
	}
	err = p.withStore(ctx, func(ctx context.Context) (err error) {
		uses, err = p.opened.Ledger.History(ctx, q)
		return err
	})
	return uses, err
}

func (p *policy) LiftFence(ctx context.Context) error { return p.withStore(ctx, p.opened.LiftFence) }

func (p *policy) Fence(ctx context.Context) (admin.Fence, error) {
	err := p.withStore(ctx, p.opened.Try)
	return p.knownFence(), err
}

// knownFence does not ask the store.
func (p *policy) knownFence() admin.Fence {
	notes := p.opened.Notes()
	fence := admin.Fence{Policy: p.Name, Store: p.Store.Label, FenceState: p.fenceState(notes)}
	if fence.Active {
		fence.AfterLift = new(p.fenceState(notes.Lift(notes.InForce().LostAt)))
	}
	return fence
}

func (p *policy) fenceState(notes store.Notes) (state admin.FenceState) {
	fence := notes.InForce()
	if fence.LostAt == 0 {
		return state
	}
	var latest int64
	for _, signer := range p.Format.Signers() {
		latest = max(latest, notes.RefusesUntil(fence, signer, p.longest[signer].clockSkew))
	}
	state = admin.FenceState{Cause: fence.Cause, LostAt: time.UnixMilli(fence.LostAt).UTC(), Lifted: fence.Lifted}
	until := time.UnixMilli(latest).UTC()
	if !fence.Lifted && !p.IgnoreFence && !p.now().After(until.Add(p.MaxAge)) {
		state.Active = true
		state.RefusesIssuedUntil = until
		state.EndsAt = until.Add(p.MaxAge)
	}
	return state
}

func (p *policy) AwaitStore(ctx context.Context, patience time.Duration) error {
	waiting, cancel := context.WithTimeout(ctx, patience) // It cuts no try short, since each has store_timeout.
	defer cancel()
	err := store.WaitOut(waiting, func() error { return p.opened.Try(ctx) }, store.ErrNeedsSidecar)
	if err != nil {
		return failure.Mark(fmt.Errorf("store %s: %w", p.Store.Label, err))
	}
	return nil
}

func (p *policy) hasKeys() error {
	format, fetches := p.Format.(signing.Fetching)
	if fetches {
		return format.Ready()
	}
	return nil
}

func (p *policy) Check(ctx context.Context) (advice store.Advice, err error) {
	err = p.hasKeys()
	if err != nil {
		return advice, err
	}
	err = p.opened.Ping(ctx)
	if err == nil {
		advice, err = p.opened.Advise(ctx)
	}
	if err != nil {
		return advice, fmt.Errorf("store %s: %w", p.Store.Label, err)
	}
	warning := p.warningOfMemory(advice.MaxMemory)
	if warning != "" {
		advice.Warnings = append(advice.Warnings, warning)
	}
	if p.IsKeyed() && advice.MayLoseWrites {
		advice.Warnings = append(advice.Warnings, "it is not known to be durable, and a key that it loses in a crash "+
			"lets a retry under policy "+p.Name+" run again; it must have each write on disk before it answers")
	}
	fence := p.knownFence()
	if fence.Active {
		what := "it lost data"
		if fence.Cause == store.CauseMoved {
			what = "it may lack the records of an earlier store"
		}
		warning := fmt.Sprintf("%s (%s), so policy %s refuses tokens issued until %s",
			what, fence.Cause, p.Name, fence.RefusesIssuedUntil.Format(time.RFC3339))
		advice.Warnings = append(advice.Warnings, warning)
	}
	return advice, nil
}

// retention keeps a SQL row while any policy could pass its token, and for the setting history after that.
func (p *policy) retention() store.Retention {
	if p.IsUndated() { // Anyone can cause these rows, so none is kept as history.
		return store.Retention{Policy: p.Name, Now: p.now(), ExpiredBefore: p.now(), IssuedBefore: p.now()}
	}
	expired := p.now().Add(-p.KeepHistory)
	return store.Retention{
		Policy:        p.Name,
		Now:           p.now(),
		ExpiredBefore: expired,
		IssuedBefore:  expired.Add(-p.longestLifetime().total()),
	}
}

// keepClean deletes old rows from oncegate's own tables until ctx ends. It never touches the application's table.
func (p *policy) keepClean(ctx context.Context) {
	if p.opened.Ledger == nil {
		return
	}
	every := cleanEvery
	if p.IsUndated() { // Its token stays spent for as long as the row is there.
		every = min(every, p.MaxAge/10)
	}
	store.Repeat(ctx, every, func() {
		_, err := p.opened.Ledger.Clean(ctx, p.retention())
		if err != nil && p.opened.Try(ctx) == nil {
			// A store that is down has its own line.
			p.opened.Log().Warn("old records were not deleted", "error", p.opened.Explain(err))
		}
	})
}

func (p *policy) Purge(ctx context.Context) (int64, error) {
	own, err := p.opened.Ledger.Clean(ctx, p.retention())
	if err != nil {
		return own, p.opened.Explain(err)
	}
	before := p.retention().IssuedBefore
	// The rows of a registry_table name no policy, so the one that keeps them longest decides.
	for _, other := range p.all {
		limit := other.retention().IssuedBefore
		if other.Store.RegistryTable == p.Store.RegistryTable && limit.Before(before) {
			before = limit
		}
	}
	theirs, err := p.opened.Ledger.PurgeRegistryTable(ctx, before)
	return own + theirs, p.opened.Explain(err)
}
