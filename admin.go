package main

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"net/http"

	"oncegate/internal/locate"
)

// adminRoutes asks for the admin token before anything else, so that no one learns even a policy's name without it.
func (g *gate) adminRoutes() http.HandlerFunc {
	mux := http.NewServeMux()
	mux.Handle("GET /admin/fence/{policy}", g.withPolicy(showFence))
	mux.Handle("DELETE /admin/fence/{policy}", g.withPolicy(liftFence))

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

func showFence(w http.ResponseWriter, r *http.Request, p *policy) {
	if err := p.blacklist.ping(r.Context()); err != nil {
		storeFault(w, err)
		return
	}
	writeJSON(w, http.StatusOK, p.fenceStatus())
}

func liftFence(w http.ResponseWriter, r *http.Request, p *policy) {
	if s, ok := p.blacklist.blacklist.(fenced); ok {
		ctx, cancel := context.WithTimeout(r.Context(), p.storeTimeout)
		defer cancel()
		if err := s.LiftFence(ctx); err != nil {
			storeFault(w, p.blacklist.explain(err))
			return
		}
		p.blacklist.log.Warn("the fence was lifted, so tokens that were spent before a loss can pass again")
	}
	w.WriteHeader(http.StatusNoContent)
}

func storeFault(w http.ResponseWriter, err error) {
	writeError(w, http.StatusServiceUnavailable, "The store is unavailable: "+err.Error())
}
