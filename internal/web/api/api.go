// Package api is the entry point for an application that asks for itself, at /verify, /peek and /release.
package api

import (
	"net/http"

	"oncegate/internal/advice"
	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/locate"
	"oncegate/internal/result"
	"oncegate/internal/settings"
	"oncegate/internal/web/answer"
	"oncegate/internal/web/body"
	"oncegate/internal/web/gateway"
)

// Gate is what the API needs of the running policies.
type Gate interface {
	decision.Decider
	// Release undoes the use that a receipt was given for.
	// An error that is not a failure says why there was nothing to release.
	Release(policy, receipt string) error
}

// Handlers serve the API.
type Handlers struct {
	gate   Gate
	advice *advice.Log
}

// New returns handlers that ask gate.
func New(gate Gate, log *advice.Log) *Handlers { return &Handlers{gate: gate, advice: log} }

// Ask serves /verify or /peek.
func (h *Handlers) Ask(purpose decision.Purpose) func(http.ResponseWriter, *http.Request, *settings.Policy) {
	return func(w http.ResponseWriter, r *http.Request, p *settings.Policy) {
		if r.Method != http.MethodGet && r.Method != http.MethodPost && !client.OnlyAsks(r.Method) {
			w.Header().Set("Allow", "GET, POST")
			answer.Error(w, http.StatusMethodNotAllowed, "Use GET or POST.")
			return
		}
		call, err := readCall(w, r)
		gateways, clientMethod := gateway.Recognise(r)
		if gateways != nil && purpose == decision.Peek {
			err = locate.ErrMissing // A gateway that asked /peek would let a Bearer token through for ever.
		}

		v := h.gate.Decide(decision.Request{
			Request:     call,
			Purpose:     purpose,
			Policy:      p.Name,
			Peer:        r.RemoteAddr,
			OtherMethod: clientMethod,
			Fault:       err,
		})
		if gateways != nil && v.Result == result.Missing {
			v.Detail = h.advice.Refuse("This route is for applications." + gateway.RightRoutes(r, p.Name)).Detail
		}
		answer.Verdict(w, r, &v)
	}
}

// readCall reads the body of a POST only.
func readCall(w http.ResponseWriter, r *http.Request) (call client.Request, err error) {
	call = client.Request{Method: r.Method, URI: "/?" + r.URL.RawQuery, Header: r.Header}
	if r.Method == http.MethodPost {
		call.Body, err = body.Read(w, r)
	}
	return call, err
}
