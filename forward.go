package main

import (
	"fmt"
	"net/http"
	"time"

	"oncegate/internal/confirm"
	"oncegate/internal/gateway"
	"oncegate/internal/locate"
)

// serveGateway answers a gateway that asks about a client's request.
func (g *gate) serveGateway(dialect *gateway.Dialect) policyHandler {
	return func(w http.ResponseWriter, r *http.Request, p *policy) {
		start := time.Now()
		original, err := dialect.Read(r)
		var v verdict
		switch {
		case p.isProbe(r, original.Method):
			v.result = resultProbe
		case err != nil:
			v = g.misconfigured(fmt.Sprintf("This route is for %s, and %v.%s", dialect.Name, err, rightRoutes(r, p)))
		case dialect.NoPages && p.spendOn == spendOnConfirm:
			v = g.misconfigured(dialect.Name + " cannot show the page that spend_on: confirm needs.")
		default:
			v = p.decideGateway(r, original)
		}
		g.record(p, v, false, start)
		if v.result.passes() || dialect.DropsBody && v.detail == "" {
			answerWithoutBody(w, p.name, v)
		} else {
			p.answerClient(w, r, original, v)
		}
	}
}

func (p *policy) isProbe(r *http.Request, method string) bool {
	showsForm := p.spendOn == spendOnSubmit && method == http.MethodHead
	return gateway.DeclaresProbe(r.Header) || !showsForm && (neverSpends(method) || neverSpends(r.Method))
}

func (p *policy) decideGateway(r *http.Request, original gateway.Original) verdict {
	token, err := locate.InGatewayRequest(p.tokenFrom, original.URI, r.Header)
	if err != nil {
		return refusalFor(err)
	}
	req := request{token: token, path: locate.Path(original.URI), method: original.Method, gatewayID: original.ID, maxPayload: maxHeaderPayload}
	pass := resultOK
	switch get := original.Method == http.MethodGet; {
	case p.spendOn == spendOnSubmit && (get || original.Method == http.MethodHead):
		req.peek, req.anyMethod, pass = true, true, resultUnspent // the token names the form's method, not this one
	case p.spendOn == spendOnConfirm && (!get || !confirm.Clicked(r, token, p.now(), p.clockSkew)):
		req.peek, req.method, pass = true, http.MethodGet, resultConfirm
	}
	v := p.verify(req)
	if v.result == resultOK {
		if v.result = pass; !pass.passes() {
			v = verdict{result: pass}
		}
	}
	return v
}

// answerClient is what a gateway relays to the client.
func (p *policy) answerClient(w http.ResponseWriter, r *http.Request, original gateway.Original, v verdict) {
	if v.result == resultConfirm && original.Method == http.MethodPost {
		if token, err := locate.InGatewayRequest(p.tokenFrom, original.URI, r.Header); err == nil {
			setTokenHeaders(w.Header(), p.name, v)
			confirm.Redirect(w, r, original.URI, token, p.now())
			return
		}
	}
	answer(w, r, p, v)
}

// serveNginxPage shows the refusal that nginx was given. To decide again here would race.
func serveNginxPage(w http.ResponseWriter, r *http.Request, p *policy) {
	original, _ := gateway.Nginx.Read(r) // only a click needs it
	p.answerClient(w, r, original, verdict{result: refusalNamed(r.Header.Get("X-Token-Result"))})
}

// rightRoutes is advice for a gateway that has asked in the wrong place.
func rightRoutes(r *http.Request, p *policy) (advice string) {
	names, _ := gateway.Recognise(r)
	for _, name := range names {
		advice += fmt.Sprintf(" If the gateway is %[1]s, its route is /auth/%[1]s/%[2]s.", name, p.name)
	}
	return advice
}
