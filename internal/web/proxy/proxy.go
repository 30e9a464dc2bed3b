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
	"sync"
	"time"

	"golang.org/x/time/rate"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/listen"
	"oncegate/internal/result"
	"oncegate/internal/settings"
	"oncegate/internal/store"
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
	budgets   sync.Map // a *budget for each policy's name
	faultLog  rate.Sometimes
	cutOffLog rate.Sometimes
}

// noLog takes ReverseProxy's own lines, which are about clients that hung up, and can quote a header.
var noLog = log.New(io.Discard, "", 0)

// New returns all that proxy_listen serves.
func New(gate Gate) http.Handler {
	const often = 10 * time.Second
	return &proxy{gate: gate, faultLog: rate.Sometimes{Interval: often}, cutOffLog: rate.Sometimes{Interval: often}}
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
	setForwardedHeaders(r, p.gate.Config().Proxy.Trusted)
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
	if v.Result == result.Repeated {
		sent.refuse(v.Result, func() { sendKept(outcome.from(w), r, v) })
		return
	}
	if !v.LetsThrough() {
		sent.refuse(v.Result, func() { answer.ToClient(outcome.from(w), r, original, v, http.StatusOK) })
		return
	}

	e := &exchange{proxy: p, verdict: v, outcome: outcome, original: original, sent: sent, uri: original.URI}
	e.to = p.upstreams.get(p.gate.Config())
	if v.Policy != nil && !v.OnTrial {
		e.uri = v.Policy.RepairedURI(original.URI, v.Given, v.Token.Text)
	}
	e.forward(w, r)
}

// exchange is one request that has passed, on its way to the application and back.
type exchange struct {
	*proxy
	verdict  decision.Verdict
	outcome  *outcome
	original client.Request
	sent     *body
	uri      string // as the application gets it
	to       *upstream
	watched  *watchedBody // nil unless the verdict has a Watch

	// These two are nil unless the request used its token.
	once       *sendOnce
	onAnswered func(done <-chan struct{})
}

func (e *exchange) forward(w http.ResponseWriter, r *http.Request) {
	usedToken := e.verdict.Result == result.OK
	listen.StartStreaming(w, r, usedToken)
	defer listen.FinishStreaming(w, r)

	r = e.sent.handOn()
	if e.verdict.Watch != nil {
		e.watched = &watchedBody{ReadCloser: r.Body, watch: e.verdict.Watch}
		r = r.WithContext(r.Context())
		r.Body = e.watched
	}
	if usedToken {
		ctx, end := e.outlastClient(r.Context())
		defer end()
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

// outlastClient is the context of a request that used its token. The answer decides on a release, and a repeat
// may be waiting for it. So it is awaited, and recorded, even if the client hangs up, as in a double click.
func (e *exchange) outlastClient(whileClientWaits context.Context) (ctx context.Context, end func()) {
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(whileClientWaits))
	stopTimer := func() bool { return false }
	if e.verdict.Use != nil && e.verdict.Use.Kind == store.Turn {
		// Another request may take the token over after this time, however long the body took to send.
		stopTimer = time.AfterFunc(time.Until(e.verdict.EndBy), func() { cancel(context.DeadlineExceeded) }).Stop
	}
	end = func() {
		stopTimer()
		cancel(nil)
	}
	e.onAnswered = func(done <-chan struct{}) {
		stopTimer()
		context.AfterFunc(whileClientWaits, func() {
			if done != nil {
				<-done
			}
			end()
		})
	}
	return ctx, end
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
	settled := e.gate.Settle(e.verdict, decision.Delivery{Answer: response, BodyStreams: e.sent.goesOn()})
	e.outcome.released = settled.Released
	e.outcome.answered(response.StatusCode)
	if e.onAnswered != nil {
		e.onAnswered(settled.Done)
	}
	prepareAnswer(response.Header, e.verdict, settled.Cookies)
	return nil
}

func (e *exchange) failed(w http.ResponseWriter, r *http.Request, err error) {
	cutOff := e.watched.cutOffFor()
	delivery := decision.Delivery{
		CutOff:     cutOff != nil,
		NeverSent:  e.once != nil && !e.once.began.Load(),
		ClientLeft: e.sent.brokeOff.Load() || e.once == nil && r.Context().Err() != nil,
	}
	e.outcome.released = e.gate.Settle(e.verdict, delivery).Released
	w = e.outcome.from(w)
	if cutOff != nil {
		e.refuseLate(w, r, result.RefusalFor(cutOff))
		return
	}

	status, cause := explainFault(err)
	if !delivery.ClientLeft {
		e.faultLog.Do(func() { slog.Error("the application did not answer", "cause", cause) })
	}
	answer.NoAnswer(w, r, e.original, e.verdict, status)
}

// refuseLate answers a request whose body was cut off. The application has seen its start, so its token stays spent.
func (e *exchange) refuseLate(w http.ResponseWriter, r *http.Request, refusal result.Refusal) {
	v := e.verdict
	e.cutOffLog.Do(func() {
		slog.Warn("a request was cut off while its body went to the application",
			"policy", v.Policy.Name, "token_id", v.Token.ID, "cause", refusal.Error())
	})
	v.Result = refusal.Result
	v.Detail = refusal.Detail
	w.Header().Set("Connection", "close")
	answer.ToClient(w, r, e.original, v, http.StatusOK)
}
