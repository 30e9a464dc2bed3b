package admin

import (
	"net/http"
	"time"

	"oncegate/internal/audit"
	"oncegate/internal/web/answer"
)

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

	// These two are set while it is active.
	RefusesIssuedUntil time.Time `json:"refuses_issued_until,omitzero"`
	EndsAt             time.Time `json:"ends_at,omitzero"`
}

func showFence(w http.ResponseWriter, r *http.Request, p Policy, _ *audit.Line) error {
	fence, err := p.Fence(r.Context())
	if err == nil {
		answer.JSON(w, http.StatusOK, fence)
	}
	return err
}

func liftFence(w http.ResponseWriter, r *http.Request, p Policy, _ *audit.Line) error {
	err := p.LiftFence(r.Context())
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}
