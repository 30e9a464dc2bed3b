package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"time"

	"oncegate/internal/gateway"
	"oncegate/internal/locate"
	"oncegate/internal/signing"
)

type policyHandler func(http.ResponseWriter, *http.Request, *policy)

func (g *gate) routes() *http.ServeMux {
	mux := http.NewServeMux()
	for _, suffix := range []string{"", "/{$}", "/{policy}"} {
		mux.Handle("/verify"+suffix, g.withPolicy(g.serveAPI(false)))
		mux.Handle("/peek"+suffix, g.withPolicy(g.serveAPI(true)))
	}
	for _, dialect := range gateway.Dialects {
		for _, pattern := range dialect.Patterns {
			mux.Handle(pattern, g.withPolicy(g.serveGateway(dialect)))
		}
	}
	for _, pattern := range []string{"/auth", "/auth/"} {
		mux.Handle(pattern, g.notFound("No such route. A gateway must ask /auth/{gateway}/{policy}, such as /auth/nginx/default."))
	}
	mux.Handle("/page/nginx/{policy}", g.withPolicy(serveNginxPage))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", g.serveReady)
	if g.config.adminToken != "" {
		mux.Handle("/admin/", g.adminRoutes())
	}
	if g.config.metricsListen == "" {
		g.metrics.route(mux)
	}
	return mux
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
		writeError(w, http.StatusNotFound, advice)
	}
}

// serveAPI answers an application that asks for itself.
func (g *gate) serveAPI(peek bool) policyHandler {
	return func(w http.ResponseWriter, r *http.Request, p *policy) {
		if r.Method != http.MethodGet && r.Method != http.MethodPost && !isProbe(r.Method) {
			w.Header().Set("Allow", "GET, POST")
			writeError(w, http.StatusMethodNotAllowed, "Use GET or POST.")
			return
		}
		start := time.Now()
		v := g.decideAPI(w, r, p, peek)
		g.record(p, v, peek, start)
		answer(w, r, p.name, v)
	}
}

func (g *gate) decideAPI(w http.ResponseWriter, r *http.Request, p *policy, peek bool) verdict {
	stray, original := gateway.Recognise(r)
	if isProbe(r.Method) || isProbe(original.Method) {
		return verdict{result: resultProbe}
	}
	token, err := locate.InAPIRequest(w, r)
	// A gateway that asked /peek would let a Bearer token through for ever.
	if stray != nil && (peek || errors.Is(err, locate.ErrMissing)) {
		return g.misconfigured(fmt.Sprintf("This route is for applications. Point %[1]s at /auth/%[1]s/%[2]s.", stray.Name, p.name))
	}
	if err != nil {
		return refusalFor(err)
	}
	return p.verify(request{token: token, peek: peek, maxPayload: signing.MaxPayload})
}

// serveGateway answers a gateway that asks about a client's request.
func (g *gate) serveGateway(dialect *gateway.Dialect) policyHandler {
	return func(w http.ResponseWriter, r *http.Request, p *policy) {
		start := time.Now()
		v := g.decideGateway(r, p, dialect)
		g.record(p, v, false, start)
		if v.result.passes() || dialect.DropsBody && v.detail == "" {
			answerWithoutBody(w, p.name, v)
		} else {
			answer(w, r, p.name, v)
		}
	}
}

func (g *gate) decideGateway(r *http.Request, p *policy, dialect *gateway.Dialect) verdict {
	original, err := dialect.Read(r)
	if isProbe(r.Method) || isProbe(original.Method) {
		return verdict{result: resultProbe}
	}
	if err != nil {
		advice := fmt.Sprintf("This route is for %s, and %v.", dialect.Name, err)
		if other, _ := gateway.Recognise(r); other != nil && other != dialect {
			advice += fmt.Sprintf(" If the gateway is %[1]s, point it at /auth/%[1]s/%[2]s instead.", other.Name, p.name)
		}
		return g.misconfigured(advice)
	}
	token, err := locate.InGatewayRequest(original.URI, r.Header)
	if err != nil {
		return refusalFor(err)
	}
	return p.verify(request{token: token, gatewayID: original.ID, maxPayload: maxHeaderPayload})
}

func isProbe(method string) bool { return method == http.MethodHead || method == http.MethodOptions }

func (g *gate) misconfigured(advice string) verdict {
	g.advise(advice)
	return verdict{result: resultMissing, detail: advice}
}

// advise logs each piece of advice once, since nginx shows an answer's body to no one.
// It must quote nothing from a request.
func (g *gate) advise(advice string) {
	if _, said := g.advised.LoadOrStore(advice, true); !said {
		g.log.Warn("a request was refused", "advice", advice)
	}
}

// serveNginxPage shows the refusal that nginx was given. To decide again here would race.
func serveNginxPage(w http.ResponseWriter, r *http.Request, p *policy) {
	answer(w, r, p.name, verdict{result: refusalNamed(r.Header.Get("X-Token-Result"))})
}

func (g *gate) serveReady(w http.ResponseWriter, r *http.Request) {
	for _, s := range g.stores {
		if s.ping(r.Context()) != nil {
			http.Error(w, "a store does not answer; the log says which, and why", http.StatusServiceUnavailable)
			return
		}
	}
	fmt.Fprintln(w, "ready")
}

func (g *gate) record(p *policy, v verdict, peek bool, start time.Time) {
	p.metrics.record(v, peek, start)
	g.log.Debug("answered", "policy", p.name, "result", v.result.String(), "peek", peek, "token_id", v.token.ID)
}
