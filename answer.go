package main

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

// maxHeaderPayload is the most that gateways can be relied on to carry in a header.
const maxHeaderPayload = 4 << 10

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

// answerWithoutBody is all that a gateway needs of a verdict.
func answerWithoutBody(w http.ResponseWriter, policy string, v verdict) {
	setTokenHeaders(w.Header(), policy, v)
	w.WriteHeader(results[v.result].status)
}

// answer writes a verdict as JSON, or a refusal as a page if the client prefers one.
func answer(w http.ResponseWriter, r *http.Request, p *policy, v verdict) {
	setTokenHeaders(w.Header(), p.name, v)
	status := results[v.result].status
	body := answerBody{Result: v.result.String(), Policy: p.name, Message: cmp.Or(v.detail, results[v.result].message)}
	if v.result.passes() {
		body.Subject, body.Payload, body.TokenID = &v.subject, v.token.Payload, v.token.ID
		body.IssuedAt, body.ExpiresAt = v.issuedAt.UTC(), v.expiresAt.UTC()
	} else if wantsPage(r, v.result) {
		p.pages.Write(w, r, status, pages.Page{Policy: p.name, Result: body.Result, Detail: v.detail})
		return
	}
	writeJSON(w, status, body)
}

// wantsPage gives a client that has no preference JSON, except where only a page makes sense.
func wantsPage(r *http.Request, result result) bool {
	offers := []string{"application/json", "text/html"}
	if result == resultConfirm {
		slices.Reverse(offers)
	}
	return cmp.Or(goautoneg.Negotiate(r.Header.Get("Accept"), offers), offers[0]) == "text/html"
}

// setTokenHeaders sets all five even when empty, so that a gateway overwrites a client's copies.
func setTokenHeaders(h http.Header, policy string, v verdict) {
	var subject, payload string
	if len(v.subject) <= maxHeaderPayload {
		subject = escapeSubject(v.subject)
	}
	if len(v.token.Payload) <= maxHeaderPayload {
		payload = base64.RawURLEncoding.EncodeToString(v.token.Payload)
	}
	h.Set("Cache-Control", "no-store")
	h.Set("X-Token-Result", v.result.String())
	h.Set("X-Token-Policy", policy)
	h.Set("X-Token-Id", v.token.ID)
	h.Set("X-Token-Subject", subject)
	h.Set("X-Token-Payload", payload)
	if results[v.result].status == http.StatusUnauthorized {
		h.Set("WWW-Authenticate", `Bearer realm="oncegate"`)
	}
}

// escapeSubject also escapes a space at either end: HTTP would trim it, and " admin" is not "admin".
func escapeSubject(subject string) string {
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

// writeError answers a request that never came to a verdict.
func writeError(w http.ResponseWriter, status int, message string) {
	writeJSON(w, status, map[string]string{"message": message})
}

func writeJSON(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only when the client has gone
}
