// Package web has the routes of the listen address. Each package below it has one job.
// api, gateway and proxy are the entry points: they build a decision.Request, and decide nothing.
package web

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"oncegate/internal/advice"
	"oncegate/internal/decision"
	"oncegate/internal/settings"
	"oncegate/internal/web/admin"
	"oncegate/internal/web/answer"
	"oncegate/internal/web/api"
	"oncegate/internal/web/gateway"
)

// Gate is what the routes need of the running policies.
type Gate interface {
	api.Gate
	gateway.Gate
	admin.Gate
	prometheus.Gatherer
	// Ping fails unless every store answers, and every policy has its keys.
	Ping(context.Context) error
}

// router looks each policy up when a request comes, so a reload needs no new routes.
type router struct {
	*http.ServeMux
	gate        Gate
	siteIsStuck func() bool
	advice      advice.Log
}

type policyHandler = func(http.ResponseWriter, *http.Request, *settings.Policy)

// Routes is all that the listen address serves. siteIsStuck reports a proxy that can take no more connections.
func Routes(gate Gate, siteIsStuck func() bool) http.Handler {
	mux := &router{ServeMux: http.NewServeMux(), gate: gate, siteIsStuck: siteIsStuck}
	gateways := gateway.New(gate, &mux.advice)
	mux.addAPI(api.New(gate, &mux.advice))
	mux.addGateways(gateways)
	mux.Handle("/admin/", admin.Routes(gate))
	mux.HandleFunc("GET /healthz", serveHealth)
	mux.HandleFunc("GET /readyz", mux.serveReady)
	if gate.Config().MetricsListen == "" {
		mux.Handle("GET /metrics", Metrics(gate))
	}

	// Envoy puts the client's path behind the route, and ServeMux would clean that path.
	envoyAuth := mux.withPolicy(gateways.Auth(gateway.Envoy))
	envoySite := gateways.Site(gateway.Envoy)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		policy, uri := gateway.SplitEnvoy(r)
		switch {
		case uri == "":
			mux.ServeHTTP(w, r)
		case policy == "":
			envoySite(w, r)
		default:
			r.SetPathValue("policy", policy)
			envoyAuth(w, r)
		}
	})
}

// Metrics serves /metrics and nothing else, on listen or on metrics_listen.
func Metrics(gatherer prometheus.Gatherer) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(gatherer, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	return mux
}

// HasLongAnswer reports the routes whose answers grow with the site.
func HasLongAnswer(r *http.Request) bool {
	return r.URL.Path == "/metrics" || strings.HasPrefix(r.URL.Path, "/admin/")
}

func (mux *router) addAPI(calls *api.Handlers) {
	for _, suffix := range []string{"", "/{$}", "/{policy}"} {
		mux.Handle("/verify"+suffix, mux.withPolicy(calls.Ask(decision.Verify)))
		mux.Handle("/peek"+suffix, mux.withPolicy(calls.Ask(decision.Peek)))
		mux.Handle("POST /release"+suffix, mux.withPolicy(calls.Release))
	}
}

func (mux *router) addGateways(gateways *gateway.Handlers) {
	for _, d := range gateway.Dialects {
		suffixes := []string{""}
		if d.HasID {
			suffixes = append(suffixes, "/{id}")
		}
		for _, suffix := range suffixes {
			mux.Handle("/auth/"+d.Name+"/{policy}"+suffix, mux.withPolicy(gateways.Auth(d)))
			mux.Handle("/site/"+d.Name+suffix, gateways.Site(d))
		}
	}
	for _, pattern := range []string{"/auth", "/auth/", "/site", "/site/"} {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, _ *http.Request) {
			mux.notFound(w, "No such route. A gateway must ask /site/{gateway}, "+
				"or /auth/{gateway}/{policy}, such as /auth/nginx/default.")
		})
	}
	mux.Handle("/page/nginx/{policy}", mux.withPolicy(gateways.NginxPage))
	mux.HandleFunc("/page/nginx/{$}", gateway.NginxFaultPage)
	mux.HandleFunc("/page/office", gateway.OfficePage)
}

func (mux *router) withPolicy(next policyHandler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		p := mux.gate.Config().Policy(cmp.Or(r.PathValue("policy"), settings.DefaultPolicy))
		if p == nil {
			mux.notFound(w, "No such policy. The path must name one that is in oncegate's configuration.")
			return
		}
		next(w, r, p)
	}
}

func (mux *router) notFound(w http.ResponseWriter, advice string) {
	answer.Error(w, http.StatusNotFound, mux.advice.Refuse(advice).Detail)
}

func serveHealth(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") }

func (mux *router) serveReady(w http.ResponseWriter, r *http.Request) {
	if mux.siteIsStuck() {
		http.Error(w, "proxy_listen has max_connections open, and none of them ends", http.StatusServiceUnavailable)
		return
	}
	if mux.gate.Ping(r.Context()) != nil {
		const message = "a store or a jwks_url does not answer; the log says which, and why"
		http.Error(w, message, http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ready")
}
