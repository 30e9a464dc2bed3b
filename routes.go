package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"oncegate/internal/admin"
	"oncegate/internal/answer"
	"oncegate/internal/gateway"
	"oncegate/internal/locate"
	"oncegate/internal/signing"
)

type policyHandler func(http.ResponseWriter, *http.Request, *policy)

func (g *gate) routes() http.HandlerFunc {
	mux := http.NewServeMux()
	for _, suffix := range []string{"", "/{$}", "/{policy}"} {
		mux.Handle("/verify"+suffix, g.withPolicy(g.serveAPI(false)))
		mux.Handle("/peek"+suffix, g.withPolicy(g.serveAPI(true)))
	}
	for _, dialect := range gateway.Dialects {
		pattern, handler := "/auth/"+dialect.Name+"/{policy}", g.withPolicy(g.serveGateway(dialect))
		if mux.Handle(pattern, handler); dialect.HasID {
			mux.Handle(pattern+"/{id}", handler)
		}
	}
	for _, pattern := range []string{"/auth", "/auth/"} {
		mux.Handle(pattern, g.notFound("No such route. A gateway must ask /auth/{gateway}/{policy}, such as /auth/nginx/default."))
	}
	mux.Handle("/page/nginx/{policy}", g.withPolicy(serveNginxPage))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", g.serveReady)
	if g.config.adminToken != "" {
		policies := map[string]admin.Policy{}
		for name, p := range g.policies {
			policies[name] = p
		}
		mux.Handle("/admin/", admin.Routes(g.config.adminToken, policies))
	}
	if g.config.metricsListen == "" {
		g.metrics.route(mux)
	}
	envoy := g.withPolicy(g.serveGateway(gateway.Envoy))
	return func(w http.ResponseWriter, r *http.Request) {
		if policy, _, isEnvoy := gateway.SplitEnvoy(r); isEnvoy && policy != "" { // ServeMux would clean its path
			r.SetPathValue("policy", policy)
			envoy(w, r)
			return
		}
		mux.ServeHTTP(w, r)
	}
}

func (g *gate) withPolicy(next policyHandler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if p := g.policies[cmp.Or(r.PathValue("policy"), defaultPolicy)]; p != nil {
			next(w, r, p)
			return
		}
		g.notFound("No such policy. The path must name one that is in oncegate's configuration.")(w, r)
	}
}

func (g *gate) notFound(advice string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		g.advise(advice)
		answer.Error(w, http.StatusNotFound, advice)
	}
}

// serveAPI answers an application that asks for itself.
func (g *gate) serveAPI(peek bool) policyHandler {
	return func(w http.ResponseWriter, r *http.Request, p *policy) {
		if r.Method != http.MethodGet && r.Method != http.MethodPost && !neverSpends(r.Method) {
			w.Header().Set("Allow", "GET, POST")
			answer.Error(w, http.StatusMethodNotAllowed, "Use GET or POST.")
			return
		}
		start := time.Now()
		v := g.decideAPI(w, r, p, peek)
		g.record(p, v, peek, start)
		answer.Write(w, r, p.name, p.pages, v)
	}
}

func (g *gate) decideAPI(w http.ResponseWriter, r *http.Request, p *policy, peek bool) answer.Verdict {
	gateways, method := gateway.Recognise(r)
	if neverSpends(r.Method) || neverSpends(method) || gateway.DeclaresProbe(r.Header) {
		return answer.Verdict{Result: answer.Probe}
	}
	asked, err := locate.InAPIRequest(w, r)
	// A gateway that asked /peek would let a Bearer token through for ever.
	if gateways != nil && (peek || errors.Is(err, locate.ErrMissing)) {
		return g.misconfigured("This route is for applications." + rightRoutes(r, p))
	}
	if err != nil {
		return answer.RefusalFor(err)
	}
	return p.verify(request{token: asked.Token, path: asked.Path, method: asked.Method, peek: peek, maxPayload: signing.MaxPayload})
}

func neverSpends(method string) bool {
	return method == http.MethodHead || method == http.MethodOptions
}

func (g *gate) misconfigured(advice string) answer.Verdict {
	g.advise(advice)
	return answer.Verdict{Result: answer.Missing, Detail: advice}
}

// advise logs each piece of advice once, since nginx shows an answer's body to no one.
// It must quote nothing from a request.
func (g *gate) advise(advice string) {
	if _, said := g.advised.LoadOrStore(advice, true); !said {
		g.log.Warn("a request was refused", "advice", advice)
	}
}

func (g *gate) serveReady(w http.ResponseWriter, r *http.Request) {
	for _, s := range g.stores {
		if s.Ping(r.Context()) != nil {
			http.Error(w, "a store does not answer; the log says which, and why", http.StatusServiceUnavailable)
			return
		}
	}
	fmt.Fprintln(w, "ready")
}

func (g *gate) record(p *policy, v answer.Verdict, peek bool, start time.Time) {
	p.metrics.record(v, peek, start)
	if g.config.logLevel <= slog.LevelDebug {
		g.log.Debug("answered", "policy", p.name, "result", v.Result.String(), "peek", peek, "token_id", v.Token.ID)
	}
}
