package web

import (
	"errors"
	"net/http"
	"time"

	"oncegate/internal/decision"
)

// serveAPI answers /verify and /peek, where an application asks for itself.
func (h *handlers) serveAPI(peek bool) policyHandler {
	return func(w http.ResponseWriter, r *http.Request, p decision.Verifier) {
		if r.Method != http.MethodGet && r.Method != http.MethodPost && !neverSpends(r.Method) {
			w.Header().Set("Allow", "GET, POST")
			writeError(w, http.StatusMethodNotAllowed, "Use GET or POST.")
			return
		}
		start := time.Now()
		v := h.decideAPI(w, r, p, peek)
		record(r, p, v, peek, start)
		writeVerdict(w, r, p.Settings(), v, http.StatusForbidden)
	}
}

func (h *handlers) decideAPI(w http.ResponseWriter, r *http.Request, p decision.Verifier, peek bool) decision.Verdict {
	gateways, method := recogniseGateway(r)
	if neverSpends(r.Method) || neverSpends(method) || declaresProbe(r.Header) {
		return decision.Verdict{Result: decision.Probe}
	}
	req, err := readAPIRequest(w, r)
	// A gateway that asked /peek would let a Bearer token through for ever.
	if gateways != nil && (peek || errors.Is(err, errMissing)) {
		return decision.RefusalFor(h.misconfigured("This route is for applications." + rightRoutes(r, "/auth/%s/"+p.Settings().Name)))
	}
	if err != nil {
		return decision.RefusalFor(err)
	}
	req.Peek = peek
	return p.Verify(req)
}
