package answer

import (
	"net/http"
	"slices"

	"oncegate/internal/decision"
	"oncegate/internal/settings"
)

// allowOrigin lets a script of another origin read one of oncegate's own answers, if allow_origins lists that origin.
func allowOrigin(h, request http.Header, v *decision.Verdict) {
	p := policyOf(v)
	if len(p.AllowOrigins) == 0 {
		return
	}
	h.Add("Vary", "Origin")
	origin := request.Get("Origin")
	switch {
	case origin != settings.AnyOrigin && slices.Contains(p.AllowOrigins, origin):
		h.Set("Access-Control-Allow-Origin", origin)
		h.Set("Access-Control-Allow-Credentials", "true") // Without it, a script that sends cookies can read nothing.
	case slices.Contains(p.AllowOrigins, settings.AnyOrigin):
		h.Set("Access-Control-Allow-Origin", settings.AnyOrigin)
	default:
		return
	}
	exposed := "X-Token-Result, X-Token-Policy"
	if p.ReleaseOn.Always || p.IsCall() {
		exposed += ", Retry-After"
	}
	if v.ID != "" {
		exposed += ", " + decision.IDHeader
	}
	h.Set("Access-Control-Expose-Headers", exposed)
}
