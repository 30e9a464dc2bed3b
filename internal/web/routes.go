// Package web is all that is HTTP. It turns a request into a decision.Request, and the verdict into an answer.
package web

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/http"
	"sync"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"oncegate/internal/decision"
	"oncegate/internal/settings"
)

// handlers looks each policy up when a request comes, so a reload needs no new routes.
type handlers struct {
	gate       decision.Gate
	advised    sync.Map // the advice that has been logged
	requestIDs requestIDs
}

type policyHandler func(http.ResponseWriter, *http.Request, decision.Verifier)

// Routes is all that the listen address serves.
func Routes(gate decision.Gate) http.HandlerFunc {
	h, mux := &handlers{gate: gate}, http.NewServeMux()
	for _, suffix := range []string{"", "/{$}", "/{policy}"} {
		mux.Handle("/verify"+suffix, h.withPolicy(h.serveAPI(false)))
		mux.Handle("/peek"+suffix, h.withPolicy(h.serveAPI(true)))
	}
	for _, d := range dialects {
		for pattern, handler := range map[string]http.Handler{"/auth/" + d.Name + "/{policy}": h.withPolicy(h.serveAuth(d)), "/site/" + d.Name: h.serveSite(d)} {
			if mux.Handle(pattern, handler); d.HasID {
				mux.Handle(pattern+"/{id}", handler)
			}
		}
	}
	noSuchGateway := h.notFound("No such route. A gateway must ask /site/{gateway}, or /auth/{gateway}/{policy}, such as /auth/nginx/default.")
	for _, pattern := range []string{"/auth", "/auth/", "/site", "/site/"} {
		mux.Handle(pattern, noSuchGateway)
	}
	mux.Handle("/page/nginx/{policy}", h.withPolicy(h.serveNginxPage))
	mux.HandleFunc("/page/nginx/{$}", serveNginxFault)
	mux.HandleFunc("/page/office", serveOfficePage)
	for _, suffix := range []string{"", "/{$}", "/{policy}"} {
		mux.Handle("POST /release"+suffix, h.withPolicy(serveRelease))
	}
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", h.serveReady)
	mux.Handle("/admin/", adminRoutes(gate))
	if gate.Config().MetricsListen == "" {
		AddMetrics(mux, gate)
	}
	envoyAuth, envoySite := h.withPolicy(h.serveAuth(envoy)), h.serveSite(envoy)
	return func(w http.ResponseWriter, r *http.Request) {
		switch policy, uri := splitEnvoy(r); { // ServeMux would clean the client's path.
		case uri == "":
			mux.ServeHTTP(w, r)
		case policy == "":
			envoySite(w, r)
		default:
			r.SetPathValue("policy", policy)
			envoyAuth(w, r)
		}
	}
}

// AddMetrics adds /metrics to the routes of listen, or of metrics_listen.
func AddMetrics(mux *http.ServeMux, gate decision.Gate) http.Handler {
	mux.Handle("GET /metrics", promhttp.HandlerFor(gate, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	return mux
}

func (h *handlers) withPolicy(next policyHandler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if p, found := h.gate.Policy(cmp.Or(r.PathValue("policy"), settings.DefaultPolicy)); found {
			next(w, r, p)
			return
		}
		h.notFound("No such policy. The path must name one that is in oncegate's configuration.")(w, r)
	}
}

func (h *handlers) notFound(advice string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		writeError(w, http.StatusNotFound, h.misconfigured(advice).Detail)
	}
}

// misconfigured refuses a request that shows a mistake in a gateway's file. It also logs the advice,
// once, since nginx shows an answer's body to no one. The advice must quote nothing from the request.
func (h *handlers) misconfigured(advice string) decision.Refusal {
	h.warnOnce("a request was refused", advice)
	return decision.Refusal{Result: decision.Missing, Detail: advice}
}

func (h *handlers) warnOnce(message, advice string) {
	if _, said := h.advised.LoadOrStore(advice, true); !said {
		slog.Warn(message, "advice", advice)
	}
}

func (h *handlers) serveReady(w http.ResponseWriter, r *http.Request) {
	if h.gate.Ping(r.Context()) != nil {
		http.Error(w, "a store or a jwks_url does not answer; the log says which, and why", http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ready")
}
