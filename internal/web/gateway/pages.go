package gateway

// This file serves the pages that a gateway fetches after a refusal, because it could not relay that refusal as it was.

import (
	"net/http"
	"time"

	"oncegate/internal/audit"
	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/result"
	"oncegate/internal/settings"
	"oncegate/internal/web/answer"
	"oncegate/internal/web/pages"
)

// NginxPage shows the refusal that nginx was given. To decide again here would race.
func (h *Handlers) NginxPage(w http.ResponseWriter, r *http.Request, p *settings.Policy) {
	original, _ := nginx.read(r)
	v := decision.Verdict{Result: result.RefusalNamed(r.Header.Get("X-Token-Result")), Policy: p, At: time.Now()}
	id := r.Header.Get(decision.IDHeader)
	if audit.IsID(id) { // Under a file that does not set this header, it is the client's.
		v.ID = id
	}
	if v.Result == result.Confirm { // The answer to a click has a cookie that is made from the token.
		v.Given = h.tokenOf(original, p)
	}
	// nginx sends this answer to the client and grants no access on it, so an office suite can get its 200 here.
	answer.ToClient(w, r, original, &v, http.StatusOK)
}

// tokenOf looks as /auth/ does and then as /site/ does, since nginx does not say which of them it asked.
func (h *Handlers) tokenOf(original client.Request, p *settings.Policy) string {
	site := &h.gate.Config().Site
	found := site.Find(original, &p.Rules)
	if found.Err != nil {
		found = site.Find(original, nil)
	}
	if found.Err != nil {
		return ""
	}
	return found.Token
}

// NginxFaultPage is the page for a refusal that named no policy, such as that of a wrong auth URL.
func NginxFaultPage(w http.ResponseWriter, r *http.Request) {
	answer.Verdict(w, r, &decision.Verdict{Result: result.StoreUnavailable})
}

// officeStatusFor gives Traefik a status that no application uses, if its file asks for that.
// Traefik can replace an answer by its status, but not by one of its headers.
func officeStatusFor(r *http.Request) int {
	if r.URL.Path == "/site/traefik" && r.URL.RawQuery == "office=470" {
		return 470
	}
	return http.StatusForbidden
}

// OfficePage is the body that Traefik sends in place of a 470.
func OfficePage(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Token-Result", result.Probe.String())
	pages.Set(nil).Write(w, r, http.StatusForbidden, pages.Page{Result: result.Probe.String()})
}
