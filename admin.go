package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"net/http"

	"oncegate/internal/locate"
	"oncegate/internal/store"
)

// adminRoutes asks for the admin token before anything else, so that no one learns even a policy's name without it.
func (g *gate) adminRoutes() http.HandlerFunc {
	mux := http.NewServeMux()
	for pattern, handle := range map[string]adminHandler{
		"POST /admin/tokens/{policy}":  issueToken,
		"POST /admin/revoke/{policy}":  revokeTokens,
		"GET /admin/history/{policy}":  showHistory,
		"GET /admin/fence/{policy}":    showFence,
		"DELETE /admin/fence/{policy}": liftFence,
	} {
		mux.Handle(pattern, g.withPolicy(handle.serve))
	}

	want := sha256.Sum256([]byte(g.config.adminToken)) // hashed, so that its length does not show either
	return func(w http.ResponseWriter, r *http.Request) {
		given, _ := locate.Bearer(r.Header)
		if got := sha256.Sum256([]byte(given)); subtle.ConstantTimeCompare(got[:], want[:]) != 1 {
			w.Header().Set("WWW-Authenticate", `Bearer realm="oncegate admin"`)
			writeError(w, http.StatusUnauthorized, "Send the admin token as Authorization: Bearer.")
			return
		}
		mux.ServeHTTP(w, r)
	}
}

// adminHandler leaves its errors to serve.
type adminHandler func(http.ResponseWriter, *http.Request, *policy) error

func (handle adminHandler) serve(w http.ResponseWriter, r *http.Request, p *policy) {
	err := handle(w, r, p)
	switch _, ours := errors.AsType[failure](err); {
	case err == nil:
	case ours:
		writeError(w, http.StatusServiceUnavailable, "the store is unavailable: "+err.Error())
	case errors.Is(err, store.ErrRejected):
		writeError(w, http.StatusUnprocessableEntity, err.Error())
	case errors.Is(err, store.ErrNewLoss):
		writeError(w, http.StatusConflict, err.Error())
	case errors.Is(err, locate.ErrTooLarge):
		writeError(w, http.StatusRequestEntityTooLarge, err.Error())
	default:
		writeError(w, http.StatusBadRequest, err.Error())
	}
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

func showFence(w http.ResponseWriter, r *http.Request, p *policy) error {
	if err := p.blacklist.ping(r.Context()); err != nil {
		return failed(err)
	}
	writeJSON(w, http.StatusOK, p.fenceStatus())
	return nil
}

func liftFence(w http.ResponseWriter, r *http.Request, p *policy) error {
	if s, ok := p.blacklist.blacklist.(fenced); ok {
		ctx, cancel := context.WithTimeout(r.Context(), p.storeTimeout)
		defer cancel()
		if err := s.LiftFence(ctx); errors.Is(err, store.ErrNewLoss) {
			return err
		} else if err != nil {
			return failed(p.blacklist.explain(err))
		}
		p.blacklist.log.Warn("the fence was lifted, so tokens that were spent or revoked before a loss can pass again")
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}
