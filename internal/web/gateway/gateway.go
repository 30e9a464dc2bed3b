// Package gateway is the entry point for forward auth, in which a gateway asks whether a client's request may go on.
package gateway

import (
	"fmt"
	"net/http"

	"oncegate/internal/advice"
	"oncegate/internal/decision"
	"oncegate/internal/settings"
	"oncegate/internal/web/answer"
)

// Gate is what forward auth needs of the running policies.
type Gate interface {
	decision.Decider
	Config() *settings.Config
}

// Handlers serve the routes for gateways.
type Handlers struct {
	gate   Gate
	advice *advice.Log
}

// New returns handlers that ask gate.
func New(gate Gate, log *advice.Log) *Handlers { return &Handlers{gate: gate, advice: log} }

// Auth answers a gateway that names the policy.
func (h *Handlers) Auth(d *Dialect) func(http.ResponseWriter, *http.Request, *settings.Policy) {
	return func(w http.ResponseWriter, r *http.Request, p *settings.Policy) { h.serve(w, r, d, p.Name) }
}

// Site answers a gateway that asks about every request of a site.
func (h *Handlers) Site(d *Dialect) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { h.serve(w, r, d, "") }
}

func (h *Handlers) serve(w http.ResponseWriter, r *http.Request, d *Dialect, policy string) {
	original, err := d.read(r)
	if err != nil {
		err = h.advice.Refuse(fmt.Sprintf("This route is for %s, and %v.%s", d.Name, err, RightRoutes(r, policy)))
	}
	request := decision.Request{
		Request:     original,
		Purpose:     decision.Admit,
		Policy:      policy,
		Peer:        r.RemoteAddr,
		OtherMethod: r.Method,
		GatewayID:   r.PathValue("id"),
		Fault:       err,
	}
	if d.noPages {
		request.GatewayWithoutPages = d.Name
	}
	v := h.gate.Decide(request)

	switch {
	case v.LetsThrough():
		answer.SetHeaders(w.Header(), &v)
		w.Header().Set(decision.ReceiptHeader, v.Receipt)
		w.WriteHeader(http.StatusOK)
	case d.dropsBody && v.Detail == "":
		answer.SetHeaders(w.Header(), &v)
		w.WriteHeader(answer.Status(v.Result))
	default:
		answer.ToClient(w, r, original, &v, officeStatusFor(r))
	}
}

// RightRoutes is advice for a gateway that has asked in the wrong place.
// It names the routes for one policy, or for the whole site if policy is "".
func RightRoutes(r *http.Request, policy string) (advice string) {
	names, _ := Recognise(r)
	for _, name := range names {
		route := "/site/" + name
		if policy != "" {
			route = "/auth/" + name + "/" + policy
		}
		advice += fmt.Sprintf(" If the gateway is %s, its route is %s.", name, route)
	}
	return advice
}
