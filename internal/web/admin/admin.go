// Package admin serves the routes under /admin/, with which an operator
// issues, revokes and restores tokens and looks into a store.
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

	"oncegate/internal/audit"
	"oncegate/internal/decision"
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
	AuditLog() *audit.Log
}

// Policy has a method for each route. A store's fault comes back marked as a failure.
type Policy interface {
	// Identify names a token for the audit log. Both are empty unless the policy accepts it.
	Identify(token string) (id, subject string)
	// IssueJSON gets a payload, or else a subject.
	IssueJSON(ctx context.Context, payload, subject json.RawMessage) (Issued, error)
	// Revoke covers the tokens issued until now, on any clock. It returns the latest time of issue that it covers.
	Revoke(context.Context, Revocation) (through time.Time, err error)
	// Restore lets a spent token pass once more. Its error is ErrNotRestored if the token's state forbids that.
	Restore(context.Context, Target) error
	History(context.Context, store.HistoryQuery) ([]store.Use, error)
	Fence(context.Context) (Fence, error)
	// LiftFence lifts the newest fence that stands.
	LiftFence(context.Context) error
}

// route is one action. Its handler says in the line what it acts on. If that returns an error, it has written nothing.
type route struct {
	method, path string
	action       string
	handle       func(http.ResponseWriter, *http.Request, Policy, *audit.Line) error
}

var routes = []route{
	{http.MethodPost, "/admin/tokens/{policy}", audit.Issue, issue},
	{http.MethodPost, "/admin/revoke/{policy}", audit.Revoke, revoke},
	{http.MethodPost, "/admin/restore/{policy}", audit.Restore, restore},
	{http.MethodGet, "/admin/history/{policy}", audit.ShowHistory, showHistory},
	{http.MethodGet, "/admin/fence/{policy}", audit.ShowFence, showFence},
	{http.MethodDelete, "/admin/fence/{policy}", audit.LiftFence, liftFence},
}

// Routes asks for the admin token before anything else, so that no one learns even a policy's name without it.
func Routes(gate Gate) http.HandlerFunc {
	mux := http.NewServeMux()
	for _, route := range routes {
		mux.HandleFunc(route.method+" "+route.path, withPolicy(gate, route))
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

func withPolicy(gate Gate, route route) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		p, found := gate.ForAdmin(r.PathValue("policy"))
		if !found {
			answer.Error(w, http.StatusNotFound, "no such policy")
			return
		}
		line := audit.NewAction(route.action, r.PathValue("policy"))
		line.Route = route.path
		line.SetSender(audit.Sender{
			Method:  r.Method,
			Header:  r.Header,
			Peer:    r.RemoteAddr,
			Trusted: gate.Config().Proxy.Trusted,
			Token:   locate.Bearer(r.Header),
		})
		if gate.AuditLog().IsOn() {
			w.Header().Set(decision.IDHeader, line.ID)
		}

		err := route.handle(w, r, p, line)
		gate.AuditLog().WriteAction(line, err)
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
	case errors.Is(err, store.ErrNewLoss), errors.Is(err, ErrNotRestored):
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
