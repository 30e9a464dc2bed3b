package proxy

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"strings"
	"time"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/listen"
	"oncegate/internal/result"
	"oncegate/internal/settings"
	"oncegate/internal/store"
	"oncegate/internal/web/answer"
)

// noLog takes ReverseProxy's own lines, which are about clients that hung up, and can quote a header.
var noLog = log.New(io.Discard, "", 0)

// exchange is one request that has passed, on its way to the application and back.
type exchange struct {
	*proxy
	verdict  decision.Verdict
	outcome  *outcome
	original client.Request
	sent     *body
	uri      string // as the application gets it
	config   *settings.Config
	trip     trip
	watched  *watchedBody // nil unless the verdict has a Watch

	onAnswered func(done <-chan struct{}) // nil unless the request used its token
}

func (e *exchange) forward(w http.ResponseWriter, r *http.Request) {
	usedToken := e.verdict.Result == result.OK
	listen.StartStreaming(w, r, usedToken)
	e.sent.readyForUpgrade()
	if e.sent.goesOn() {
		defer listen.FinishStreaming(w, r)
	}

	r = e.sent.handOn()
	if e.verdict.Watch != nil {
		e.watched = &watchedBody{ReadCloser: r.Body, watch: e.verdict.Watch}
		r = r.WithContext(r.Context())
		r.Body = e.watched
	}
	if usedToken {
		ctx, end := e.outlastClient(r)
		defer end()
		r = r.WithContext(ctx)
	}
	e.trip = trip{
		to:       e.upstreams.get(e.config),
		onlyOnce: usedToken,
		isAlone:  usedToken && !e.config.Proxy.ReuseConnections,
		isSmall:  !e.sent.goesOn() && r.ContentLength <= freeBytes,
		hearsOut: e.hearsOut,
	}

	relay := httputil.ReverseProxy{
		Rewrite:        e.rewrite,
		ModifyResponse: e.answered,
		ErrorHandler:   func(w http.ResponseWriter, _ *http.Request, err error) { e.failed(w, r, err) },
		Transport:      &e.trip,
		FlushInterval:  100 * time.Millisecond,
		BufferPool:     copyBuffers,
		ErrorLog:       noLog,
	}
	defer e.outcome.relayed() // An answer that breaks off ends the handler by a panic.
	relay.ServeHTTP(newRelayWriter(w, r), r)
	dropPrivateHeaders(w.Header()) // By now these are the trailers.
}

// hearsOut is asked when the body has failed. If the request used its token, the answer may yet release that.
func (e *exchange) hearsOut() bool { return e.trip.onlyOnce && e.watched.cutOffFor() == nil }

// outlastClient is the context of a request that used its token. The answer decides on a release, and a repeat
// may be waiting for it. So it is awaited, and recorded, even if the client hangs up, as in a double click.
// It is given up only if its place is needed, so that a view that hangs cannot stop the site.
func (e *exchange) outlastClient(r *http.Request) (ctx context.Context, end func()) {
	whileClientWaits := r.Context()
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(whileClientWaits))
	stopOutlasting := listen.Outlast(r, func() { cancel(decision.ErrGivenUp) })
	stopTimer := func() bool { return false }
	if e.verdict.Use != nil && e.verdict.Use.Kind == store.Turn || e.verdict.Policy.IsCall() {
		// Another request may take the token over after this time, however long the body took to send.
		stopTimer = time.AfterFunc(time.Until(e.verdict.EndBy), func() { cancel(context.DeadlineExceeded) }).Stop
	}
	stopAll := func() {
		stopOutlasting()
		stopTimer()
		cancel(nil)
	}
	stopWatchingClient := func() bool { return false }
	e.onAnswered = func(done <-chan struct{}) {
		stopTimer()
		stopWatchingClient = context.AfterFunc(whileClientWaits, func() {
			if done != nil {
				<-done
			}
			stopAll()
		})
	}
	return ctx, func() {
		stopWatchingClient()
		stopAll()
	}
}

func (e *exchange) rewrite(r *httputil.ProxyRequest) {
	// As an opaque URL, the URI is not respelt by net/url.
	r.Out.URL.Opaque, r.Out.URL.RawQuery, _ = strings.Cut(e.uri, "?")
	if e.config.Proxy.UpstreamIsHost || r.Out.Host == "" {
		r.Out.Host = cmp.Or(e.trip.to.Host, "localhost")
	}
	cleanRequestHeaders(r, !e.sent.goesOn())
	if e.verdict.Policy == nil {
		r.Out.Header.Set("X-Token-Result", e.verdict.Result.String())
		return
	}
	answer.SetTokenHeaders(r.Out.Header, &e.verdict)
	if e.verdict.Receipt != "" {
		r.Out.Header.Set(decision.ReceiptHeader, e.verdict.Receipt)
	}
}

// answered settles before the client gets the answer, so that the client's next try finds a released token unspent.
func (e *exchange) answered(response *http.Response) error {
	settled := e.gate.Settle(e.verdict, decision.Delivery{Answer: response, BodyStreams: e.sent.goesOn()})
	e.outcome.relaying(response.StatusCode, settled)
	if e.onAnswered != nil {
		e.onAnswered(settled.Done)
	}
	prepareAnswer(response.Header, e.verdict, settled.Cookies)
	return nil
}

func (e *exchange) failed(w http.ResponseWriter, r *http.Request, err error) {
	cutOff := e.watched.cutOffFor()
	wasGivenUp := errors.Is(context.Cause(r.Context()), decision.ErrGivenUp)
	delivery := decision.Delivery{
		CutOff:     cutOff != nil,
		NeverSent:  e.trip.onlyOnce && !e.trip.hasBegun,
		ClientLeft: e.sent.brokeOff.Load() || wasGivenUp || !e.trip.onlyOnce && r.Context().Err() != nil,
	}
	e.outcome.settled = e.gate.Settle(e.verdict, delivery)
	w = e.outcome.from(w)
	if cutOff != nil {
		e.refuseLate(w, r, result.RefusalFor(cutOff))
		return
	}

	status, cause := explainFault(err)
	if !delivery.ClientLeft {
		e.faultLog.Do(func() { slog.Error("the application did not answer", "cause", cause) })
	}
	answer.NoAnswer(w, r, e.original, &e.verdict, status, e.outcome.settled)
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
	answer.ToClient(w, r, e.original, &v, http.StatusOK)
}
