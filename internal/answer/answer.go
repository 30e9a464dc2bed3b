// Package answer has the results that a request can end in, and writes them as HTTP.
package answer

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/munnerz/goautoneg"

	"oncegate/internal/pages"
)

// MaxHeaderPayload is the most that gateways can be relied on to carry in a header.
const MaxHeaderPayload = 4 << 10

type answerBody struct {
	Result    string          `json:"result"`
	Policy    string          `json:"policy"`
	Message   string          `json:"message,omitempty"`
	Subject   *string         `json:"subject,omitempty"`
	Payload   json.RawMessage `json:"payload,omitempty"`
	TokenID   string          `json:"token_id,omitempty"`
	IssuedAt  time.Time       `json:"issued_at,omitzero"`
	ExpiresAt time.Time       `json:"expires_at,omitzero"`
}

// WithoutBody is all that a gateway needs of a verdict.
func WithoutBody(w http.ResponseWriter, policy string, v Verdict) {
	SetHeaders(w.Header(), policy, v)
	w.WriteHeader(v.Result.Status())
}

// Write writes a verdict as JSON, or a refusal as a page if the client prefers one.
func Write(w http.ResponseWriter, r *http.Request, policy string, set pages.Set, v Verdict) {
	SetHeaders(w.Header(), policy, v)
	status := v.Result.Status()
	body := answerBody{Result: v.Result.String(), Policy: policy, Message: cmp.Or(v.Detail, v.Result.Message())}
	if v.Result.Passes() {
		body.Subject, body.Payload, body.TokenID = &v.Subject, v.Token.Payload, v.Token.ID
		body.IssuedAt, body.ExpiresAt = v.IssuedAt.UTC(), v.ExpiresAt.UTC()
	} else if wantsPage(r, v.Result) {
		set.Write(w, r, status, pages.Page{Policy: policy, Result: body.Result, Detail: v.Detail})
		return
	}
	JSON(w, status, body)
}

// wantsPage gives a client that has no preference JSON, except where only a page makes sense.
func wantsPage(r *http.Request, result Result) bool {
	offers := []string{"application/json", "text/html"}
	if result == Confirm {
		slices.Reverse(offers)
	}
	return cmp.Or(goautoneg.Negotiate(r.Header.Get("Accept"), offers), offers[0]) == "text/html"
}

// SetHeaders sets all five even when empty, so that a gateway overwrites a client's copies.
func SetHeaders(h http.Header, policy string, v Verdict) {
	var subject, payload string
	if len(v.Subject) <= MaxHeaderPayload {
		subject = EscapeSubject(v.Subject)
	}
	if len(v.Token.Payload) <= MaxHeaderPayload {
		payload = base64.RawURLEncoding.EncodeToString(v.Token.Payload)
	}
	values := []string{"no-store", v.Result.String(), policy, v.Token.ID, subject, payload}
	for i, name := range [...]string{"Cache-Control", "X-Token-Result", "X-Token-Policy", "X-Token-Id", "X-Token-Subject", "X-Token-Payload"} {
		h[name] = values[i : i+1 : i+1] // Set would allocate for each
	}
	if v.Result.Status() == http.StatusUnauthorized {
		h.Set("WWW-Authenticate", `Bearer realm="oncegate"`)
	}
}

// EscapeSubject also escapes a space at either end: HTTP would trim it, and " admin" is not "admin".
func EscapeSubject(subject string) string {
	out := make([]byte, 0, len(subject))
	for i := range len(subject) {
		if c := subject[i]; c < ' ' || c > '~' || c == '%' || c == ' ' && (i == 0 || i == len(subject)-1) {
			out = fmt.Appendf(out, "%%%02X", c)
		} else {
			out = append(out, c)
		}
	}
	return string(out)
}

// Error answers a request that never came to a verdict.
func Error(w http.ResponseWriter, status int, message string) {
	JSON(w, status, map[string]string{"message": message})
}

// JSON writes any body.
func JSON(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only when the client has gone
}
