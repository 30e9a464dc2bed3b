package web

import (
	"fmt"
	"net/http"
	"time"

	"oncegate/internal/decision"
	"oncegate/internal/settings"
)

// serveGateway answers a gateway that asks about a client's request.
func (h *handlers) serveGateway(d *dialect) policyHandler {
	return func(w http.ResponseWriter, r *http.Request, p decision.Verifier) {
		start := time.Now()
		original, err := d.Read(r)
		var v decision.Verdict
		switch {
		case isProbe(p, r, original.Method):
			v.Result = decision.Probe
		case err != nil:
			v = h.misconfigured(fmt.Sprintf("This route is for %s, and %v.%s", d.Name, err, rightRoutes(r, p)))
		case d.NoPages && p.Settings().SpendOn == settings.SpendOnConfirm:
			v = h.misconfigured(d.Name + " cannot show the page that spend_on: confirm needs.")
		default:
			v = h.decideGateway(p, r, original)
		}
		record(r, p, v, false, start)
		if v.Result.Passes() || d.DropsBody && v.Detail == "" {
			setTokenHeaders(w.Header(), p.Settings().Name, v)
			w.WriteHeader(statusOf(v.Result))
		} else {
			answerClient(p, w, r, original, v)
		}
	}
}

func isProbe(p decision.Verifier, r *http.Request, method string) bool {
	showsForm := p.Settings().SpendOn == settings.SpendOnSubmit && method == http.MethodHead
	return declaresProbe(r.Header) || !showsForm && (neverSpends(method) || neverSpends(r.Method))
}

func (h *handlers) decideGateway(p decision.Verifier, r *http.Request, original clientRequest) decision.Verdict {
	token, err := FindToken(p.Settings().TokenFrom, original.URI, r.Header)
	if err != nil {
		return decision.RefusalFor(err)
	}
	if original.ID != "" && !h.requestIDs.trusts(original.ID, token) {
		original.ID = ""
		h.warnOnce("the gateway's request id does not look random, so it counts as none, and a request that the gateway asks about twice is refused as replayed",
			"End the auth URL with $request_id in nginx, or {http.request.uuid} in Caddy.")
	}
	req := decision.Request{Token: token, Path: PathOf(original.URI), Method: original.Method, GatewayID: original.ID, MaxPayload: maxHeaderPayload}
	ifValid := decision.OK
	switch get := original.Method == http.MethodGet; {
	case p.Settings().SpendOn == settings.SpendOnSubmit && (get || original.Method == http.MethodHead):
		req.Peek, req.AnyMethod, ifValid = true, true, decision.Unspent // the token names the form's method, not this one
	case p.Settings().SpendOn == settings.SpendOnConfirm && (!get || !wasClicked(r, token, p.Now(), p.Settings().ClockSkew)):
		req.Peek, req.Method, ifValid = true, http.MethodGet, decision.Confirm
	}
	v := p.Verify(req)
	if v.Result != decision.OK {
		return v
	}
	if v.Result = ifValid; !ifValid.Passes() { // The page with the button shows nothing of the token.
		v = decision.Verdict{Result: ifValid}
	}
	return v
}

// answerClient is what a gateway relays to the client.
func answerClient(p decision.Verifier, w http.ResponseWriter, r *http.Request, original clientRequest, v decision.Verdict) {
	if v.Result == decision.Confirm && original.Method == http.MethodPost {
		if token, err := FindToken(p.Settings().TokenFrom, original.URI, r.Header); err == nil {
			setTokenHeaders(w.Header(), p.Settings().Name, v)
			redirectClick(w, r, original.URI, token, p.Now())
			return
		}
	}
	writeVerdict(w, r, p.Settings(), v)
}

// serveNginxPage shows the refusal that nginx was given. To decide again here would race.
func serveNginxPage(w http.ResponseWriter, r *http.Request, p decision.Verifier) {
	original, _ := nginx.Read(r) // only a click needs it
	answerClient(p, w, r, original, decision.Verdict{Result: decision.RefusalNamed(r.Header.Get("X-Token-Result"))})
}

// rightRoutes is advice for a gateway that has asked in the wrong place.
func rightRoutes(r *http.Request, p decision.Verifier) (advice string) {
	names, _ := recogniseGateway(r)
	for _, name := range names {
		advice += fmt.Sprintf(" If the gateway is %[1]s, its route is /auth/%[1]s/%[2]s.", name, p.Settings().Name)
	}
	return advice
}
