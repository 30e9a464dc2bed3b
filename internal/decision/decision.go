// Package decision is how the HTTP handlers and the commands reach the decision in verify.go.
// It holds only the interfaces, and the types that cross them.
package decision

import (
	"context"
	"encoding/json"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"oncegate/internal/settings"
	"oncegate/internal/store"
)

// Gate is the running set of policies, with its metrics.
type Gate interface {
	prometheus.Gatherer
	Config() *settings.Config
	Policy(name string) (p Policy, found bool)
	// RecordUnguarded counts a request of the site that no policy guards.
	RecordUnguarded()
	// RecordNoAnswer counts a request to which the proxy got no answer from the application.
	RecordNoAnswer()
	// Ping fails unless every store answers, and every policy has its keys.
	Ping(context.Context) error
	// Start begins the work in the background: watching the stores, and deleting old rows.
	Start()
	// Reload switches to the configuration that load returns. After an error, the old one stays.
	Reload(ctx context.Context, load func() (*settings.Config, error)) error
	Close()
}

// Verifier is all that a route which checks tokens needs.
type Verifier interface {
	Verify(Request) Verdict
	// Record counts an answer in the metrics. A route also calls it for a request that never came to Verify.
	Record(v Verdict, peek bool, start time.Time)
	// Release undoes the use that a receipt was given for. Unless it is a Failure, an error says why there was nothing to release.
	Release(receipt, reason string) error
	// ReleaseUnsent undoes a use whose request never left the proxy. That does not count towards max_releases.
	ReleaseUnsent(use *store.Marker) error
	Settings() *settings.Policy
	Now() time.Time
}

// The reasons for a release, as oncegate_releases_total and the SQL history give them.
const (
	ReleasedByStatus   = "status"
	ReleasedByRedirect = "redirect"
	ReleasedAsAsked    = "asked"
	ReleasedUnsent     = "not_sent"
)

// Request is a token, and what is known of the client's request that carried it.
type Request struct {
	Token, Path, Method string
	AnyMethod           bool   // do not check method_field
	Peek                bool   // decide, but spend nothing
	GatewayID           string // the same in each of a gateway's repeats of one request
	MaxPayload          int    // the most bytes that the route can hand on, or 0 for any number
}

// Policy is one kind of token, with what an operator can do to it. A store's fault comes back as a Failure.
type Policy interface {
	Verifier
	// Issue signs a payload, and in registry mode inserts its row.
	Issue(ctx context.Context, payload string) (Issued, error)
	// IssueJSON is Issue for the admin route, which sends a payload or else a subject.
	IssueJSON(ctx context.Context, payload, subject json.RawMessage) (Issued, error)
	// Revoke covers the tokens issued until now, on any clock. It returns the latest time of issue that it covers.
	Revoke(context.Context, Revocation) (through time.Time, err error)
	History(context.Context, store.HistoryQuery) ([]store.Use, error)
	Fence(context.Context) (Fence, error)
	// LiftFence lifts the newest fence that stands.
	LiftFence(context.Context) error
	// Check reaches the store, and lists what the operator should know about it.
	Check(context.Context) (store.Advice, error)
	// Purge deletes a SQL store's old rows, from the registry_table too.
	Purge(context.Context) (deleted int64, err error)
}

// Issued is a new token.
type Issued struct {
	Token     string    `json:"token"`
	TokenID   string    `json:"token_id"`
	ExpiresAt time.Time `json:"expires_at"`
}

// Revocation has one of its fields set, or none to revoke all tokens.
type Revocation struct{ Token, TokenID, Subject string }

// Fence is what a store's losses of data mean for a policy.
type Fence struct {
	Policy string `json:"policy"`
	Store  string `json:"store"`
	FenceState
	AfterLift *FenceState `json:"after_lift,omitempty"` // what would remain if the active fence were lifted
}

// FenceState describes the newest fence that stands, or else the newest that was lifted.
type FenceState struct {
	Active bool `json:"active"`

	Cause  string    `json:"cause,omitempty"`
	LostAt time.Time `json:"lost_at,omitzero"`
	Lifted bool      `json:"lifted,omitempty"`

	RefusesIssuedUntil time.Time `json:"refuses_issued_until,omitzero"` // these two while it is active
	EndsAt             time.Time `json:"ends_at,omitzero"`
}
