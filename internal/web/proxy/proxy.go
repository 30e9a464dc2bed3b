// Package proxy is the entry point that stands between the clients and the application, and so sees its answers too.
package proxy

import (
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/settings"
	"oncegate/internal/web/answer"
)

// Gate is what the proxy needs of the running policies.
type Gate interface {
	decision.Decider
	decision.Settler
	Config() *settings.Config
}

type proxy struct {
	gate       Gate
	upstreams  upstreams
	budgets    sync.Map // a *budget for each budgetKey
	faultLog   rate.Sometimes
	cutOffLog  rate.Sometimes
	gatewayLog rate.Sometimes
}

// New returns all that proxy_listen serves.
func New(gate Gate) http.Handler {
	const often = 10 * time.Second
	return &proxy{
		gate:       gate,
		faultLog:   rate.Sometimes{Interval: often},
		cutOffLog:  rate.Sometimes{Interval: often},
		gatewayLog: rate.Sometimes{Interval: time.Hour}, // Any client can send such headers.
	}
}

func (p *proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	original := client.Request{Method: r.Method, URI: r.RequestURI, Header: r.Header, MoreBody: r.ContentLength != 0}
	if r.URL.IsAbs() {
		original.URI = r.URL.RequestURI()
	}
	if !strings.HasPrefix(original.URI, "/") || r.Method == http.MethodConnect {
		answer.Error(w, http.StatusBadRequest, "Ask for a path of this site.")
		return
	}
	if setForwardedHeaders(r, p.gate.Config().Proxy.Trusted) {
		p.gatewayLog.Do(func() {
			slog.Warn("the X-Forwarded- headers of a request were dropped, since its sender is not in trusted_proxies",
				"sender", peerOf(r),
				"advice", "If that is your gateway or load balancer, list it there. "+
					"Until then the application takes HTTPS for HTTP, and may redirect for ever.")
		})
	}
	sent := &body{w: w, r: r, budgets: &p.budgets}
	defer sent.letGo()

	v := p.gate.Decide(decision.Request{
		Request:  original,
		Purpose:  decision.Admit,
		Peer:     r.RemoteAddr,
		ReadBody: sent.read,
		Pause:    sent.pause,
	})
	outcome := &outcome{report: v.Answered}
	if v.Answer != nil && v.OnTrial {
		v.Answer.Close()
		v.Answer = nil
	}
	if v.Answer != nil {
		sent.refuse(v.Result, func() { sendKept(outcome.from(w), r, v) })
		return
	}
	if !v.LetsThrough() {
		sent.refuse(v.Result, func() { answer.ToClient(outcome.from(w), r, original, &v, http.StatusOK) })
		return
	}

	e := &exchange{proxy: p, verdict: v, outcome: outcome, original: original, sent: sent, uri: original.URI}
	e.config = p.gate.Config()
	if v.Policy != nil && !v.OnTrial {
		e.uri = v.Policy.RepairedURI(original.URI, v.Given, v.Token.Text)
	}
	e.forward(w, r)
}
