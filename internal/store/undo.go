package store

import (
	"context"
	"sync/atomic"
	"time"
)

// Undo asks a store to erase the marker of one use, so that its token is unspent again.
type Undo struct {
	Marker
	Reason Reason

	// MaxReleases is how many undos of one token may have a Reason that Counts.
	// CountFor is how long Redis must remember their number.
	MaxReleases int
	CountFor    time.Duration
	// LeavesNothing is set for a token that anyone could have invented. Its undo is in no count and no history.
	LeavesNothing bool
	// Nonce is the registry's row to set free, for a use whose record does not name it. It may be empty.
	Nonce string
	// IsLate is set for every try but the first. It spares a marker on which a gateway's repeat has
	// passed, whatever its Reason, since that repeat may have come after the release was asked for.
	IsLate bool
	// WhenLate, unless it is nil, gets the answer if the first try fails and a later one does not.
	WhenLate func(Undone)
}

// Marker tells one use of a token from every other.
type Marker struct {
	TokenID string
	Key     string // its name in Redis
	Secret  string // under release_on, the digits that a receipt must show

	// An undo whose Reason Counts reads none of these, since a receipt does not have them.
	Attempt    uint64
	UsedAt     time.Time
	Terms      Terms
	Kind       Kind
	IsExtraUse bool
}

// Reason says why a use is undone. It is a value of a metric's label and of a SQL column, so it must not change.
type Reason string

// The reasons.
const (
	// NotPassed is for a claim that may have written its marker, and then got a refusal or a 503.
	// No request used the token, so the history keeps nothing.
	NotPassed Reason = "not_passed"
	// NotSent is for a request that passed, and that the proxy could not begin to send.
	NotSent Reason = "not_sent"
	// NoAnswer is for a webhook's delivery that the application did not answer.
	NoAnswer Reason = "no_answer"

	// ByStatus, ByRedirect and AsAsked are the items of release_on.
	ByStatus   Reason = "status"
	ByRedirect Reason = "redirect"
	AsAsked    Reason = "asked"
	// Always is the item that ends every Turn. The application keeps its own record, so the history keeps nothing.
	Always Reason = "always"

	// Restored is an operator's. It finds the marker of a first use by its Attempt and UsedAt alone,
	// and erases it even if other requests have passed on it.
	Restored Reason = "restored"
)

// ReleaseReasons are those for which a sidecar itself undoes a use after it has passed.
var ReleaseReasons = []Reason{ByStatus, ByRedirect, AsAsked, Always, NotSent, NoAnswer}

// Counts reports a reason that counts towards max_releases, because the application has seen the request.
// Such an undo finds its marker by the Secret. Any other but Restored erases only the very marker
// that its own claim wrote, and only if no other request has passed on that marker.
func (r Reason) Counts() bool { return r == ByStatus || r == ByRedirect || r == AsAsked }

// Undone is the answer to an Undo.
type Undone int

// Only after Erased is the token unspent.
const (
	NoMarker        Undone = iota // the token is not spent, or else the claim's write has yet to arrive
	Erased                        // the marker is gone
	NotThisUse                    // the marker is another use's, or another request has passed on it
	TooManyReleases               // the token has been released MaxReleases times
)

// Undo passes an undo to the backend, and counts the wait for it.
// After an error it is tried again once the store answers. Until then the token stays spent, which is the safe side.
func (s *Store) Undo(ctx context.Context, u Undo) (Undone, error) {
	start := time.Now()
	undone, err := s.Backend.Undo(ctx, u)
	// An operator hears of the error, and may change their mind. An application
	// may cancel the link in its own table meanwhile, and nothing would show that.
	if err != nil && u.Reason != Restored && s.Config.RegistryTable == "" {
		written := new(atomic.Bool)
		written.Store(true)
		u.IsLate = true
		s.undoLater(u, written)
	}
	return undone, s.observe(start, err)
}
