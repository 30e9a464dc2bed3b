package stores

import (
	"context"

	"oncegate/internal/store"
)

// fenced is a store that can lose data, and notices when it has.
type fenced interface {
	Fence() store.Fence
	LiftFence(context.Context) error
	// Advise lists the settings that lose data, and the losses that cannot be seen.
	Advise(context.Context) ([]string, error)
}

// Fence is the latest that the store has seen, if it has fences at all.
func (s *Store) Fence() store.Fence {
	if f, ok := s.Backend.(fenced); ok {
		return f.Fence()
	}
	return store.Fence{}
}

// LiftFence does nothing where there is none.
func (s *Store) LiftFence(ctx context.Context) (err error) {
	if f, ok := s.Backend.(fenced); ok {
		if err = f.LiftFence(ctx); err == nil {
			s.Log.Warn("the fence was lifted, so tokens that were spent or revoked before a loss can pass again")
		}
	}
	return err
}

// Advice is what the operator should know of a store that answers.
func (s *Store) Advice(ctx context.Context) ([]string, error) {
	f, ok := s.Backend.(fenced)
	if !ok {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, 5*s.Timeout) // it takes several round trips
	defer cancel()
	advice, err := f.Advise(ctx)
	return advice, s.Explain(err)
}

// noteLoss counts a loss, and logs it with its effect.
func (s *Store) noteLoss(fence store.Fence) {
	s.Metrics.Losses[fence.Cause].Inc()
	// A Redis that stays full evicts all the time, which is one piece of news.
	if fence.Cause == store.CauseEviction && !s.evictionLog.due() {
		return
	}
	effect := "tokens issued until then, plus clock_skew, are refused as state_lost; newer ones pass"
	switch {
	case !s.Refusing:
		effect = "on_loss is allow, so tokens that were spent can pass again"
	case s.Lenient:
		effect += "; under on_loss: allow, tokens that were spent can pass again"
	}
	s.Log.Warn("the store lost data", "cause", fence.Cause, "noticed", fence.LostAt.UTC(), "effect", effect)
}
