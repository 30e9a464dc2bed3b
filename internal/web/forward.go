package web

import (
	"fmt"
	"net/http"
	"time"

	"oncegate/internal/decision"
	"oncegate/internal/settings"
	"oncegate/internal/web/pages"
)

// serveAuth answers a gateway that names the policy.
func (h *handlers) serveAuth(d *dialect) policyHandler {
	return func(w http.ResponseWriter, r *http.Request, p decision.Verifier) {
		start := time.Now()
		original, err := d.Read(r)
		c := choice{policy: p}
		if c.token, c.err = FindToken(p.Settings(), original.URI, r.Header); err != nil {
			c.err = h.misconfigured(fmt.Sprintf("This route is for %s, and %v.%s", d.Name, err, rightRoutes(r, "/auth/%s/"+p.Settings().Name)))
		}
		h.answerGateway(w, r, d, original, c, start)
	}
}

// serveSite answers a gateway that asks about every request of a site.
func (h *handlers) serveSite(d *dialect) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		start := time.Now()
		original, err := d.Read(r)
		var c choice
		switch cfg := h.gate.Config(); {
		case err != nil:
			c = h.refuseSite(fmt.Sprintf("This route is for %s, and %v.%s", d.Name, err, rightRoutes(r, "/site/%s")))
		case cfg.SiteFault != "":
			c = h.refuseSite("The /site/ routes cannot choose a policy: " + cfg.SiteFault + ".")
		default:
			c = h.choose(original.URI, r.Header)
		}
		if c.policy == nil {
			h.gate.RecordUnguarded()
			setTokenHeaders(w.Header(), "", decision.Verdict{Result: decision.Unguarded})
			w.Header().Set(receiptHeader, "")
			return
		}
		h.answerGateway(w, r, d, original, c, start)
	}
}

// refuseSite refuses a request for which no policy can be chosen, under the first one.
func (h *handlers) refuseSite(advice string) choice {
	for {
		if p, found := h.gate.Policy(h.gate.Config().Policies[0].Name); found { // Only a reload in between can make it miss.
			return choice{policy: p, err: h.misconfigured(advice)}
		}
	}
}

func (h *handlers) answerGateway(w http.ResponseWriter, r *http.Request, d *dialect, original clientRequest, c choice, start time.Time) {
	policy := c.policy.Settings()
	if d.NoPages && policy.SpendOn == settings.SpendOnConfirm {
		c.err = h.misconfigured(d.Name + " cannot show the page that spend_on: confirm needs.")
	}
	v := h.decide(r, original, c)
	record(r, c.policy, v, false, start)
	if !v.Result.Passes() && (!d.DropsBody || v.Detail != "") {
		answerClient(w, r, original, c, v, officeStatusFor(r))
		return
	}
	if setTokenHeaders(w.Header(), policy.Name, v); v.Result.Passes() { // A refusal's headers go on to the client.
		w.Header().Set(receiptHeader, receiptOf(policy, v))
	}
	w.WriteHeader(statusOf(v.Result))
}

// serveNginxPage shows the refusal that nginx was given. To decide again here would race.
func (h *handlers) serveNginxPage(w http.ResponseWriter, r *http.Request, p decision.Verifier) {
	v := decision.Verdict{Result: decision.RefusalNamed(r.Header.Get("X-Token-Result"))}
	original, _ := nginx.Read(r)
	c := choice{policy: p}
	if v.Result == decision.Confirm { // Only a click needs the token.
		if c.token, c.err = FindToken(p.Settings(), original.URI, r.Header); c.err != nil {
			_, c.token, c.err = choosePolicy(h.gate.Config(), original.URI, r.Header)
		}
	}
	answerClient(w, r, original, c, v, http.StatusOK) // This route asks no one's leave, so its 200 lets nothing through.
}

// officeStatusFor gives Traefik a status that no application uses, if its file asks. It can change a status, and cannot match a header.
func officeStatusFor(r *http.Request) int {
	if r.URL.Path == "/site/traefik" && r.URL.RawQuery == "office=470" {
		return 470
	}
	return http.StatusForbidden
}

// serveOfficePage is the body that Traefik sends in place of a 470.
func serveOfficePage(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Token-Result", decision.Probe.String())
	pages.Set(nil).Write(w, r, http.StatusForbidden, pages.Page{Result: decision.Probe.String()})
}

// serveNginxFault is the page for a refusal that named no policy, such as that of a wrong auth URL.
func serveNginxFault(w http.ResponseWriter, r *http.Request) {
	writeVerdict(w, r, &settings.Policy{}, decision.Verdict{Result: decision.StoreUnavailable}, http.StatusForbidden)
}

// rightRoutes is advice for a gateway that has asked in the wrong place. route has %s for the gateway's name.
func rightRoutes(r *http.Request, route string) (advice string) {
	names, _ := recogniseGateway(r)
	for _, name := range names {
		advice += fmt.Sprintf(" If the gateway is %s, its route is %s.", name, fmt.Sprintf(route, name))
	}
	return advice
}
