package main

import (
	"fmt"
	"net/http"
	"time"

	"oncegate/internal/answer"
	"oncegate/internal/confirm"
	"oncegate/internal/gateway"
	"oncegate/internal/locate"
)

// serveGateway answers a gateway that asks about a client's request.
func (g *gate) serveGateway(dialect *gateway.Dialect) policyHandler {
	return func(w http.ResponseWriter, r *http.Request, p *policy) {
		start := time.Now()
		original, err := dialect.Read(r)
		var v answer.Verdict
		switch {
		case p.isProbe(r, original.Method):
			v.Result = answer.Probe
		case err != nil:
			v = g.misconfigured(fmt.Sprintf("This route is for %s, and %v.%s", dialect.Name, err, rightRoutes(r, p)))
		case dialect.NoPages && p.spendOn == spendOnConfirm:
			v = g.misconfigured(dialect.Name + " cannot show the page that spend_on: confirm needs.")
		default:
			v = p.decideGateway(r, original)
		}
		g.record(p, v, false, start)
		if v.Result.Passes() || dialect.DropsBody && v.Detail == "" {
			answer.WithoutBody(w, p.name, v)
		} else {
			p.answerClient(w, r, original, v)
		}
	}
}

func (p *policy) isProbe(r *http.Request, method string) bool {
	showsForm := p.spendOn == spendOnSubmit && method == http.MethodHead
	return gateway.DeclaresProbe(r.Header) || !showsForm && (neverSpends(method) || neverSpends(r.Method))
}

func (p *policy) decideGateway(r *http.Request, original gateway.Original) answer.Verdict {
	token, err := locate.InGatewayRequest(p.tokenFrom, original.URI, r.Header)
	if err != nil {
		return answer.RefusalFor(err)
	}
	req := request{token: token, path: locate.Path(original.URI), method: original.Method, gatewayID: original.ID, maxPayload: answer.MaxHeaderPayload}
	pass := answer.OK
	switch get := original.Method == http.MethodGet; {
	case p.spendOn == spendOnSubmit && (get || original.Method == http.MethodHead):
		req.peek, req.anyMethod, pass = true, true, answer.Unspent // the token names the form's method, not this one
	case p.spendOn == spendOnConfirm && (!get || !confirm.Clicked(r, token, p.now(), p.clockSkew)):
		req.peek, req.method, pass = true, http.MethodGet, answer.Confirm
	}
	v := p.verify(req)
	if v.Result == answer.OK {
		if v.Result = pass; !pass.Passes() {
			v = answer.Verdict{Result: pass}
		}
	}
	return v
}

// answerClient is what a gateway relays to the client.
func (p *policy) answerClient(w http.ResponseWriter, r *http.Request, original gateway.Original, v answer.Verdict) {
	if v.Result == answer.Confirm && original.Method == http.MethodPost {
		if token, err := locate.InGatewayRequest(p.tokenFrom, original.URI, r.Header); err == nil {
			answer.SetHeaders(w.Header(), p.name, v)
			confirm.Redirect(w, r, original.URI, token, p.now())
			return
		}
	}
	answer.Write(w, r, p.name, p.pages, v)
}

// serveNginxPage shows the refusal that nginx was given. To decide again here would race.
func serveNginxPage(w http.ResponseWriter, r *http.Request, p *policy) {
	original, _ := gateway.Nginx.Read(r) // only a click needs it
	p.answerClient(w, r, original, answer.Verdict{Result: answer.RefusalNamed(r.Header.Get("X-Token-Result"))})
}

// rightRoutes is advice for a gateway that has asked in the wrong place.
func rightRoutes(r *http.Request, p *policy) (advice string) {
	names, _ := gateway.Recognise(r)
	for _, name := range names {
		advice += fmt.Sprintf(" If the gateway is %[1]s, its route is /auth/%[1]s/%[2]s.", name, p.name)
	}
	return advice
}
