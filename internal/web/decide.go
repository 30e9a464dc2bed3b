package web

// This file is what forward auth and the proxy have in common: whether a client's request spends its token, or only looks.

import (
	"log/slog"
	"net/http"
	"time"

	"oncegate/internal/decision"
	"oncegate/internal/settings"
)

// decide takes the client's headers from r, which may be a gateway's request.
func (h *handlers) decide(r *http.Request, original clientRequest, c choice) decision.Verdict {
	p := c.policy.Settings()
	switch {
	case isProbe(p, r, original.Method):
		return decision.Verdict{Result: decision.Probe}
	case c.err != nil:
		return decision.RefusalFor(c.err)
	}
	if original.ID != "" && !h.requestIDs.trusts(original.ID, c.token) {
		original.ID = ""
		h.warnOnce("the gateway's request id does not look random, so it counts as none, and a request that the gateway asks about twice is refused as replayed",
			"End the auth URL with $request_id in nginx, or {http.request.uuid} in Caddy.")
	}
	req := decision.Request{Token: c.token, Path: PathOf(original.URI), Method: original.Method, GatewayID: original.ID, MaxPayload: maxHeaderPayload}
	ifValid := decision.OK
	switch get, head := original.Method == http.MethodGet, original.Method == http.MethodHead; {
	case p.SpendOn == settings.SpendOnSubmit && (get || head):
		req.Peek, req.AnyMethod, ifValid = true, true, decision.Unspent // the token names the form's method, not this one
	case head: // on_head: pass
		req.Peek, req.Method, ifValid = true, http.MethodGet, decision.Unspent
	case p.SpendOn == settings.SpendOnConfirm && (!get || !wasClicked(r, c.token, c.policy.Now(), p.ClockSkew)):
		req.Peek, req.Method, ifValid = true, http.MethodGet, decision.Confirm
	}
	v := c.policy.Verify(req)
	if v.Result != decision.OK {
		return v
	}
	if v.Result = ifValid; !ifValid.Passes() { // The page with the button shows nothing of the token.
		v = decision.Verdict{Result: ifValid}
	}
	return v
}

func isProbe(p *settings.Policy, r *http.Request, method string) bool {
	headLooks := method == http.MethodHead && (p.SpendOn == settings.SpendOnSubmit || p.HeadPasses)
	return declaresProbe(r.Header) || !headLooks && (neverSpends(method) || neverSpends(r.Method))
}

// answerClient answers a request that does not reach the application.
func answerClient(w http.ResponseWriter, r *http.Request, original clientRequest, c choice, v decision.Verdict, officeStatus int) {
	if v.Result == decision.Confirm && original.Method == http.MethodPost && c.token != "" {
		setTokenHeaders(w.Header(), c.policy.Settings().Name, v)
		redirectClick(w, r, original.URI, c.token, c.policy.Now())
		return
	}
	writeVerdict(w, r, c.policy.Settings(), v, officeStatus)
}

func record(r *http.Request, p decision.Verifier, v decision.Verdict, peek bool, start time.Time) {
	if p.Record(v, peek, start); slog.Default().Enabled(r.Context(), slog.LevelDebug) {
		slog.Debug("answered", "policy", p.Settings().Name, "result", v.Result.String(), "peek", peek, "token_id", v.Token.ID)
	}
}
