// Package proxy is the entry point that stands between the clients and the application, and so sees its answers too.
package proxy

import (
	"context"
	"io"
	"log"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/listen"
	"oncegate/internal/result"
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
	gate      Gate
	upstreams upstreams
	faultLog  rate.Sometimes
}

// noLog takes ReverseProxy's own lines, which are about clients that hung up, and can quote a header.
var noLog = log.New(io.Discard, "", 0)

// New returns all that proxy_listen serves.
func New(gate Gate) http.Handler {
	return &proxy{gate: gate, faultLog: rate.Sometimes{Interval: 10 * time.Second}}
}

func (p *proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	original := client.Request{Method: r.Method, URI: r.RequestURI, Header: r.Header}
	if r.URL.IsAbs() {
		original.URI = r.URL.RequestURI()
	}
	if !strings.HasPrefix(original.URI, "/") || r.Method == http.MethodConnect {
		answer.Error(w, http.StatusBadRequest, "Ask for a path of this site.")
		return
	}
	cfg := p.gate.Config()
	setForwardedHeaders(r, cfg.Proxy.Trusted)

	v := p.gate.Decide(decision.Request{Request: original, Purpose: decision.Admit})
	if !v.Result.Passes() {
		answer.ToClient(w, r, original, v, http.StatusOK)
		return
	}

	e := &exchange{proxy: p, verdict: v, uri: original.URI, to: p.upstreams.get(cfg)}
	if v.Policy != nil {
		e.uri = v.Policy.RepairedURI(original.URI, v.Given, v.Token.Text)
	}
	e.forward(w, r)
}

// exchange is one request that has passed, on its way to the application and back.
type exchange struct {
	*proxy
	verdict decision.Verdict
	uri     string
	to      *upstream

	// These two are nil unless the request used its token.
	once       *sendOnce
	onAnswered func()
}

func (e *exchange) forward(w http.ResponseWriter, r *http.Request) {
	usedToken := e.verdict.Result == result.OK
	listen.StartStreaming(w, r, usedToken)
	defer listen.FinishStreaming(w, r)

	if usedToken {
		// The answer decides on a release, so it is awaited even if the client hangs up, as in a double click.
		whileClientWaits := r.Context()
		ctx, cancel := context.WithCancel(context.WithoutCancel(whileClientWaits))
		defer cancel()
		e.onAnswered = func() { context.AfterFunc(whileClientWaits, cancel) }
		ctx, e.once = onlyOnce(ctx)
		r = r.WithContext(ctx)
	}

	w.Header()["Content-Type"] = nil // If the application names no type, net/http must not guess one.
	relay := httputil.ReverseProxy{
		Rewrite:        e.rewrite,
		ModifyResponse: e.answered,
		ErrorHandler:   func(w http.ResponseWriter, _ *http.Request, err error) { e.failed(w, r, err) },
		Transport:      e.to.transport,
		FlushInterval:  100 * time.Millisecond,
		BufferPool:     copyBuffers,
		ErrorLog:       noLog,
	}
	relay.ServeHTTP(discreetWriter{w}, r)
	dropPrivateHeaders(w.Header()) // By now these are the trailers.
}

func (e *exchange) rewrite(r *httputil.ProxyRequest) {
	e.to.address(r.Out, e.uri)
	cleanRequestHeaders(r)
	if e.verdict.Policy == nil {
		r.Out.Header.Set("X-Token-Result", e.verdict.Result.String())
		return
	}
	answer.SetTokenHeaders(r.Out.Header, e.verdict)
	if e.verdict.Receipt != "" {
		r.Out.Header.Set(decision.ReceiptHeader, e.verdict.Receipt)
	}
}

// answered settles before the client gets the answer, so that the client's next try finds a released token unspent.
func (e *exchange) answered(response *http.Response) error {
	e.gate.Settle(e.verdict, decision.Delivery{Answer: response})
	if e.onAnswered != nil {
		e.onAnswered()
	}
	dropPrivateHeaders(response.Header)
	if e.verdict.Policy != nil {
		response.Header.Set("Cache-Control", "no-store")
		// No other site learns the link. Under no-referrer a
		// form's Origin would be null, which Django's CSRF check refuses.
		response.Header.Set("Referrer-Policy", "same-origin")
	}
	return nil
}

func (e *exchange) failed(w http.ResponseWriter, r *http.Request, err error) {
	delivery := decision.Delivery{
		NeverSent:  e.once != nil && !e.once.began.Load(),
		ClientLeft: r.Context().Err() != nil,
	}
	e.gate.Settle(e.verdict, delivery)

	status, cause := explainFault(err)
	if !delivery.ClientLeft {
		e.faultLog.Do(func() { slog.Error("the application did not answer", "cause", cause) })
	}
	answer.NoAnswer(w, r, e.verdict, status)
}
