package main

import (
	"context"
	"time"

	"oncegate/internal/store"
)

// fenced is a store that can lose data, and notices when it has.
type fenced interface {
	Fence() store.Fence
	LiftFence(context.Context) error
	// Advise lists the settings that lose data, and the losses that cannot be seen.
	Advise(context.Context) ([]string, error)
}

// fenceStatus is what a store's latest loss means for a policy.
type fenceStatus struct {
	Policy string `json:"policy"`
	Store  string `json:"store"`
	Active bool   `json:"active"`

	Cause  string    `json:"cause,omitempty"`
	LostAt time.Time `json:"lost_at,omitzero"`
	Lifted bool      `json:"lifted,omitempty"`

	RefusesIssuedUntil time.Time `json:"refuses_issued_until,omitzero"` // these two while it is active
	EndsAt             time.Time `json:"ends_at,omitzero"`
}

func (p *policy) fenceStatus() fenceStatus {
	var fence store.Fence
	if s, ok := p.blacklist.blacklist.(fenced); ok {
		fence = s.Fence()
	}
	status := fenceStatus{Policy: p.name, Store: p.store.label, Cause: fence.Cause, LostAt: fence.LostAt.UTC(), Lifted: fence.Lifted}
	until := status.LostAt.Add(p.longestReach().clockSkew)
	if fence.Stands() && !p.ignoreLoss && !p.now().After(until.Add(p.maxAge)) {
		status.Active, status.RefusesIssuedUntil, status.EndsAt = true, until, until.Add(p.maxAge)
	}
	return status
}

func (g *gate) fenceActive(label string) bool {
	for _, p := range g.policies {
		if p.store.label == label && p.fenceStatus().Active {
			return true
		}
	}
	return false
}

// noteLoss counts a loss, and logs it with its effect.
func (s *watchedStore) noteLoss(fence store.Fence) {
	s.metrics.losses[fence.Cause].Inc()
	// A Redis that stays full evicts all the time, which is one piece of news.
	if fence.Cause == store.CauseEviction && !s.evictionLog.due() {
		return
	}
	effect := "tokens issued until then, plus clock_skew, are refused as state_lost; newer ones pass"
	switch {
	case s.refusing == 0:
		effect = "on_loss is allow, so tokens that were spent can pass again"
	case s.refusing < s.policies:
		effect += "; under on_loss: allow, tokens that were spent can pass again"
	}
	s.log.Warn("the store lost data", "cause", fence.Cause, "noticed", fence.LostAt.UTC(), "effect", effect)
}

// advice is what the operator should know of a store that answers.
func (s *watchedStore) advice(ctx context.Context) ([]string, error) {
	f, ok := s.blacklist.(fenced)
	if !ok {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, 5*s.timeout) // it takes several round trips
	defer cancel()
	advice, err := f.Advise(ctx)
	if err != nil {
		return nil, s.explain(err)
	}
	return advice, nil
}
