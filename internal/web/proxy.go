package web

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

	"oncegate/internal/decision"
	"oncegate/internal/settings"
	"oncegate/internal/web/pages"
)

// proxy stands between the clients and the application. It decides as forward auth does, and then sees the answer.
type proxy struct {
	handlers
	upstreams upstreams
	faultLog  rate.Sometimes
	errorLog  *log.Logger
}

// Proxy is all that proxy_listen serves.
func Proxy(gate decision.Gate) http.Handler {
	return &proxy{handlers: handlers{gate: gate}, faultLog: rate.Sometimes{Interval: 10 * time.Second}, errorLog: log.New(io.Discard, "", 0)}
}

func (p *proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	start, cfg := time.Now(), p.gate.Config()
	original := clientRequest{Method: r.Method, URI: r.RequestURI}
	if r.URL.IsAbs() {
		original.URI = r.URL.RequestURI()
	}
	if !strings.HasPrefix(original.URI, "/") || r.Method == http.MethodConnect {
		writeError(w, http.StatusBadRequest, "Ask for a path of this site.")
		return
	}
	setForwardedHeaders(r, cfg.Proxy.Trusted)

	e := &exchange{proxy: p, uri: original.URI, choice: p.choose(original.URI, r.Header), verdict: decision.Verdict{Result: decision.Unguarded}}
	if e.policy == nil {
		p.gate.RecordUnguarded()
	} else {
		e.verdict = p.decide(r, original, e.choice)
		record(r, e.policy, e.verdict, false, start)
	}
	if !e.verdict.Result.Passes() {
		answerClient(w, r, original, e.choice, e.verdict, http.StatusOK)
		return
	}
	if e.policy != nil {
		e.uri = repairedURI(e.policy.Settings(), e.uri, e.token, e.verdict.Token.Text)
	}
	e.forward(w, r, p.upstreams.get(cfg))
}

// exchange is one request that has passed, on its way to the application and back.
type exchange struct {
	*proxy
	choice
	uri     string
	verdict decision.Verdict

	once       *sendOnce // for a request that used its token
	onAnswered func()
}

func (e *exchange) forward(w http.ResponseWriter, r *http.Request, to *upstream) {
	startStreaming(w, r, e.verdict.Result == decision.OK)
	defer finishStreaming(w, r)
	if client := r.Context(); e.verdict.Result == decision.OK {
		// The answer decides on a release, so it is awaited even if the client hangs up, as in a double click.
		ctx, cancel := context.WithCancel(context.WithoutCancel(client))
		defer cancel()
		e.onAnswered = func() { context.AfterFunc(client, cancel) }
		ctx, e.once = onlyOnce(ctx)
		r = r.WithContext(ctx)
	}
	w.Header()["Content-Type"] = nil // If the application names no type, net/http must not guess one.
	(&httputil.ReverseProxy{
		Rewrite:        func(out *httputil.ProxyRequest) { to.address(out.Out, e.uri); e.setRequestHeaders(out) },
		ModifyResponse: e.answered,
		ErrorHandler:   func(w http.ResponseWriter, _ *http.Request, err error) { e.failed(w, r, err) },
		Transport:      to.transport,
		FlushInterval:  100 * time.Millisecond,
		BufferPool:     copyBuffers,
		ErrorLog:       e.errorLog, // Its lines are about clients that hung up, and can quote a header.
	}).ServeHTTP(discreetWriter{w}, r)
	dropPrivateHeaders(w.Header()) // By now these are the trailers.
}

func (e *exchange) setRequestHeaders(r *httputil.ProxyRequest) {
	cleanRequestHeaders(r)
	if e.policy == nil {
		r.Out.Header.Set("X-Token-Result", e.verdict.Result.String())
		return
	}
	copyTokenHeaders(r.Out.Header, e.policy.Settings().Name, e.verdict)
	if receipt := receiptOf(e.policy.Settings(), e.verdict); receipt != "" {
		r.Out.Header.Set(receiptHeader, receipt)
	}
}

// answered releases before the client gets the answer, so that the client's next try finds the token unspent.
func (e *exchange) answered(answer *http.Response) error {
	if e.verdict.Result == decision.OK {
		on := e.policy.Settings().ReleaseOn
		if reason := reasonToRelease(on, answer, e.verdict.Token.Text); reason != "" {
			e.logRelease(e.currentPolicy().Release(e.verdict.Receipt, reason))
		} else if asksForRelease(answer) {
			e.warnOnce("the application asked for a release, and the token stays spent", "Add asked to release_on in policy "+e.policy.Settings().Name+".")
		}
		e.onAnswered()
	}
	dropPrivateHeaders(answer.Header)
	if e.policy != nil {
		answer.Header.Set("Cache-Control", "no-store")
		// No other site learns the link. Under no-referrer a form's Origin would be null, which Django's CSRF check refuses.
		answer.Header.Set("Referrer-Policy", "same-origin")
	}
	return nil
}

// failed leaves the token spent once the request has begun to go out, since the application may have acted on it.
func (e *exchange) failed(w http.ResponseWriter, r *http.Request, err error) {
	if e.verdict.Use != nil && !e.once.began.Load() {
		e.logRelease(e.currentPolicy().ReleaseUnsent(e.verdict.Use))
	}
	status, cause := explainFault(err)
	if r.Context().Err() == nil {
		e.gate.RecordNoAnswer()
		e.faultLog.Do(func() { slog.Error("the application did not answer", "cause", cause) })
	}
	policy := &settings.Policy{}
	if e.policy != nil {
		policy = e.policy.Settings()
	}
	if w.Header().Set("Cache-Control", "no-store"); wantsPage(r, e.verdict.Result) {
		pages.Set(policy.Pages).Write(w, r, status, pages.Page{Policy: policy.Name, Result: pages.NoAnswer, HelpURL: policy.HelpURL})
	} else {
		writeError(w, status, "The application did not answer.")
	}
}

// currentPolicy is for a release. A reload may have closed the store that spent the token while the application worked.
func (e *exchange) currentPolicy() decision.Verifier {
	if p, found := e.gate.Policy(e.policy.Settings().Name); found {
		return p
	}
	return e.policy
}

func (e *exchange) logRelease(err error) {
	if err != nil {
		slog.Info("a use was not released", "policy", e.policy.Settings().Name, "token_id", e.verdict.Token.ID, "reason", err)
	}
}
