// Package admin serves the routes under /admin/, with which an operator
// issues and revokes tokens and looks into a store.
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

	"oncegate/internal/failure"
	"oncegate/internal/locate"
	"oncegate/internal/settings"
	"oncegate/internal/store"
	"oncegate/internal/web/answer"
	"oncegate/internal/web/body"
)

// Gate is what the admin routes need of the running policies.
type Gate interface {
	Config() *settings.Config
	ForAdmin(name string) (p Policy, found bool)
}

// Policy has one method for each route. A store's fault comes back marked as a failure.
type Policy interface {
	// IssueJSON gets a payload, or else a subject.
	IssueJSON(ctx context.Context, payload, subject json.RawMessage) (Issued, error)
	// Revoke covers the tokens issued until now, on any clock. It returns the latest time of issue that it covers.
	Revoke(context.Context, Revocation) (through time.Time, err error)
	History(context.Context, store.HistoryQuery) ([]store.Use, error)
	Fence(context.Context) (Fence, error)
	// LiftFence lifts the newest fence that stands.
	LiftFence(context.Context) error
}

// A handler that returns an error has written nothing.
type handler func(http.ResponseWriter, *http.Request, Policy) error

var handlers = map[string]handler{
	"POST /admin/tokens/{policy}":  issue,
	"POST /admin/revoke/{policy}":  revoke,
	"GET /admin/history/{policy}":  showHistory,
	"GET /admin/fence/{policy}":    showFence,
	"DELETE /admin/fence/{policy}": liftFence,
}

// Routes asks for the admin token before anything else, so that no one learns even a policy's name without it.
func Routes(gate Gate) http.HandlerFunc {
	mux := http.NewServeMux()
	for pattern, handle := range handlers {
		mux.HandleFunc(pattern, withPolicy(gate, handle))
	}
	return func(w http.ResponseWriter, r *http.Request) {
		token := gate.Config().AdminToken
		// Hashing hides the token's length too.
		got := sha256.Sum256([]byte(locate.Bearer(r.Header)))
		want := sha256.Sum256([]byte(token))
		switch {
		case token == "":
			http.NotFound(w, r)
		case subtle.ConstantTimeCompare(got[:], want[:]) != 1:
			w.Header().Set("WWW-Authenticate", `Bearer realm="oncegate admin"`)
			answer.Error(w, http.StatusUnauthorized, "send the admin token as Authorization: Bearer")
		default:
			mux.ServeHTTP(w, r)
		}
	}
}

func withPolicy(gate Gate, handle handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		p, found := gate.ForAdmin(r.PathValue("policy"))
		if !found {
			answer.Error(w, http.StatusNotFound, "no such policy")
			return
		}
		err := handle(w, r, p)
		if err != nil {
			answer.Error(w, statusOf(err), err.Error())
		}
	}
}

func statusOf(err error) int {
	switch {
	case failure.Is(err):
		return http.StatusServiceUnavailable
	case errors.Is(err, store.ErrRejected):
		return http.StatusUnprocessableEntity
	case errors.Is(err, store.ErrNewLoss):
		return http.StatusConflict
	case errors.Is(err, body.ErrTooLarge):
		return http.StatusRequestEntityTooLarge
	}
	return http.StatusBadRequest
}

func readJSON(w http.ResponseWriter, r *http.Request, into any) error {
	data, err := body.Read(w, r)
	if err != nil {
		return err
	}
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	if !json.Valid(data) || decoder.Decode(into) != nil { // The decoder's own error could quote a token.
		return errors.New("the body is not a JSON object, or has an unknown field, or a field of the wrong type")
	}
	return nil
}
