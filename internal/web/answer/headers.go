package answer

import (
	"encoding/base64"
	"fmt"
	"net/http"

	"oncegate/internal/decision"
	"oncegate/internal/result"
)

var tokenHeaders = [...]string{"X-Token-Result", "X-Token-Policy", "X-Token-Id", "X-Token-Subject", "X-Token-Payload"}

// SetHeaders sets the headers of an answer that has a verdict.
func SetHeaders(h http.Header, v *decision.Verdict) {
	SetTokenHeaders(h, v)
	h["Cache-Control"] = []string{"no-store"}
	if v.LetsThrough() {
		return
	}
	if v.Result == result.InProgress {
		h.Set("Retry-After", "1")
	}
	if Status(v.Result) == http.StatusUnauthorized {
		h.Set("WWW-Authenticate", `Bearer realm="oncegate"`)
	}
}

// SetTokenHeaders sets each X-Token- header even if it is empty, so that a gateway overwrites a client's copy.
// A refusal's headers go on to the client, and show nothing of its token.
func SetTokenHeaders(h http.Header, v *decision.Verdict) {
	var id, subject, payload string
	if v.Result.Passes() {
		id = v.Token.ID
		if len(v.Subject) <= decision.MaxHeaderPayload {
			subject = EscapeSubject(v.Subject)
		}
		if len(v.Token.Payload) <= decision.MaxHeaderPayload {
			payload = base64.RawURLEncoding.EncodeToString(v.Token.Payload)
		}
	}
	values := []string{v.Result.String(), policyOf(v).Name, id, subject, payload}
	for i, name := range tokenHeaders {
		h[name] = values[i : i+1 : i+1] // Set would allocate a slice for each.
	}
	SetID(h, v)
}

// SetID names the decision's line in the audit log, if it has one.
func SetID(h http.Header, v *decision.Verdict) {
	if v.ID != "" {
		h[decision.IDHeader] = []string{v.ID}
	}
}

// EscapeSubject percent-encodes a subject for a header. That includes a
// space at either end: HTTP would trim it, and " admin" is not "admin".
func EscapeSubject(subject string) string {
	out := make([]byte, 0, len(subject))
	for i := range len(subject) {
		c := subject[i]
		isOuterSpace := c == ' ' && (i == 0 || i == len(subject)-1)
		if c < ' ' || c > '~' || c == '%' || isOuterSpace {
			out = fmt.Appendf(out, "%%%02X", c)
		} else {
			out = append(out, c)
		}
	}
	return string(out)
}
