// Package admin is the HTTP side of the /admin/ routes.
package admin

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"net/http"
	"time"

	"oncegate/internal/answer"
	"oncegate/internal/failure"
	"oncegate/internal/locate"
	"oncegate/internal/store"
)

// Policy is what an operator can do to one. A store's fault comes back as a failure.
type Policy interface {
	// IssueJSON takes a payload, or else a subject.
	IssueJSON(ctx context.Context, payload, subject json.RawMessage) (Issued, error)
	// Revoke returns the latest time of issue that it covers.
	Revoke(context.Context, Revocation) (through time.Time, err error)
	History(context.Context, store.HistoryQuery) ([]store.Use, error)
	Fence(context.Context) (Fence, error)
	LiftFence(context.Context) error
}

// Fence is what a store's latest loss means for a policy.
type Fence struct {
	Policy string `json:"policy"`
	Store  string `json:"store"`
	Active bool   `json:"active"`

	Cause  string    `json:"cause,omitempty"`
	LostAt time.Time `json:"lost_at,omitzero"`
	Lifted bool      `json:"lifted,omitempty"`

	RefusesIssuedUntil time.Time `json:"refuses_issued_until,omitzero"` // these two while it is active
	EndsAt             time.Time `json:"ends_at,omitzero"`
}

// Routes asks for the admin token before anything else, so that no one learns even a policy's name without it.
func Routes(token string, policies map[string]Policy) http.HandlerFunc {
	mux := http.NewServeMux()
	for pattern, handle := range map[string]func(http.ResponseWriter, *http.Request, Policy) error{
		"POST /admin/tokens/{policy}":  issue,
		"POST /admin/revoke/{policy}":  revoke,
		"GET /admin/history/{policy}":  showHistory,
		"GET /admin/fence/{policy}":    showFence,
		"DELETE /admin/fence/{policy}": liftFence,
	} {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			if p := policies[r.PathValue("policy")]; p == nil {
				answer.Error(w, http.StatusNotFound, "no such policy")
			} else if err := handle(w, r, p); err != nil {
				answer.Error(w, status(err), err.Error())
			}
		})
	}
	want := sha256.Sum256([]byte(token)) // hashed, so that its length does not show either
	return func(w http.ResponseWriter, r *http.Request) {
		given, _ := locate.Bearer(r.Header)
		if got := sha256.Sum256([]byte(given)); subtle.ConstantTimeCompare(got[:], want[:]) != 1 {
			w.Header().Set("WWW-Authenticate", `Bearer realm="oncegate admin"`)
			answer.Error(w, http.StatusUnauthorized, "send the admin token as Authorization: Bearer")
			return
		}
		mux.ServeHTTP(w, r)
	}
}

func status(err error) int {
	switch {
	case failure.Is(err):
		return http.StatusServiceUnavailable
	case errors.Is(err, store.ErrRejected):
		return http.StatusUnprocessableEntity
	case errors.Is(err, store.ErrNewLoss):
		return http.StatusConflict
	case errors.Is(err, locate.ErrTooLarge):
		return http.StatusRequestEntityTooLarge
	}
	return http.StatusBadRequest
}

func readJSON(w http.ResponseWriter, r *http.Request, into any) error {
	body, err := locate.ReadBody(w, r)
	if err != nil {
		return err
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	if !json.Valid(body) || decoder.Decode(into) != nil { // its errors could quote a token
		return errors.New("the body is not a JSON object, or has an unknown field, or a field of the wrong type")
	}
	return nil
}

func showFence(w http.ResponseWriter, r *http.Request, p Policy) error {
	fence, err := p.Fence(r.Context())
	if err == nil {
		answer.JSON(w, http.StatusOK, fence)
	}
	return err
}

func liftFence(w http.ResponseWriter, r *http.Request, p Policy) error {
	err := p.LiftFence(r.Context())
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}
