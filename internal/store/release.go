package store

import (
	"context"
	"time"
)

// Release says why a use that passed is undone. The zero Release is for a claim that was answered with a 503.
type Release struct {
	Reason string
	// Most is max_releases. Undo then erases the marker that has the claim's Secret, and counts that.
	// If Most is 0, Undo erases the marker that this very claim wrote, unless another request has passed on it.
	Most int
}

// Undone is the answer of Undo.
type Undone int

// Only after Erased is the token unspent.
const (
	NoMarker        Undone = iota // the token is not spent, or else the claim's write has yet to arrive
	Erased                        // the marker is gone
	NotThisUse                    // the marker is another use's, or another request has passed on it
	TooManyReleases               // the token has been released Most times
)

// Release undoes a use that has passed. After an error the token may stay spent, which is the safe side.
func (s *Store) Release(ctx context.Context, c Claim) (Undone, error) {
	start := time.Now()
	undone, err := s.Undo(ctx, c)
	return undone, s.observe(start, err)
}
