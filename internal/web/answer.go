package web

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/munnerz/goautoneg"

	"oncegate/internal/decision"
	"oncegate/internal/settings"
	"oncegate/internal/web/pages"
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
	Receipt   string          `json:"receipt,omitempty"`
	IssuedAt  time.Time       `json:"issued_at,omitzero"`
	ExpiresAt time.Time       `json:"expires_at,omitzero"`
}

// statusOf gives 401 to a token that is not valid, and 403 to a valid one that may not pass.
func statusOf(r decision.Result) int {
	switch r {
	case decision.OK, decision.Unspent, decision.Unguarded:
		return http.StatusOK
	case decision.StoreUnavailable:
		return http.StatusServiceUnavailable
	case decision.Missing, decision.Malformed, decision.TooLarge, decision.BadSignature, decision.BadPayload, decision.Expired, decision.NotYetValid:
		return http.StatusUnauthorized
	}
	return http.StatusForbidden
}

// An office suite opens the browser only after a 200 with a page. To a gateway or an application a 200 means
// "let it through", so they get a refusal with this header, and change its status themselves.
const clientStatusHeader = "X-Token-Client-Status"

// writeVerdict writes a verdict as JSON, or a refusal as a page if the client prefers one.
// officeStatus is the status of the refusal that an office suite gets.
func writeVerdict(w http.ResponseWriter, r *http.Request, p *settings.Policy, v decision.Verdict, officeStatus int) {
	setTokenHeaders(w.Header(), p.Name, v)
	status, forOffice := statusOf(v.Result), v.Result == decision.Probe && isOffice(r.Header)
	if forOffice {
		status = officeStatus
		w.Header().Set(clientStatusHeader, "200")
	}
	body := answerBody{Result: v.Result.String(), Policy: p.Name, Message: cmp.Or(v.Detail, v.Result.Message())}
	if v.Result.Passes() {
		body.Subject, body.Payload, body.TokenID = &v.Subject, v.Token.Payload, v.Token.ID
		body.IssuedAt, body.ExpiresAt, body.Receipt = v.IssuedAt.UTC(), v.ExpiresAt.UTC(), receiptOf(p, v)
	} else if forOffice || wantsPage(r, v.Result) {
		pages.Set(p.Pages).Write(w, r, status, pages.Page{Policy: p.Name, Result: body.Result, Detail: v.Detail, HelpURL: p.HelpURL})
		return
	}
	writeJSON(w, status, body)
}

// wantsPage gives a client that has no preference JSON, except where only a page makes sense.
func wantsPage(r *http.Request, result decision.Result) bool {
	offers := []string{"application/json", "text/html"}
	if result == decision.Confirm {
		slices.Reverse(offers)
	}
	accept := r.Header.Get("Accept")
	accept = accept[:min(len(accept), 1024)] // Parsing a long one would take a hundred times its size.
	return cmp.Or(goautoneg.Negotiate(accept, offers), offers[0]) == "text/html"
}

// setTokenHeaders sets the headers of an answer that has a verdict.
func setTokenHeaders(h http.Header, policy string, v decision.Verdict) {
	copyTokenHeaders(h, policy, v)
	if h["Cache-Control"] = []string{"no-store"}; statusOf(v.Result) == http.StatusUnauthorized {
		h.Set("WWW-Authenticate", `Bearer realm="oncegate"`)
	}
}

// copyTokenHeaders sets each header even if it is empty, so that a gateway overwrites a client's copy.
func copyTokenHeaders(h http.Header, policy string, v decision.Verdict) {
	var subject, payload string
	if len(v.Subject) <= maxHeaderPayload {
		subject = EscapeSubject(v.Subject)
	}
	if len(v.Token.Payload) <= maxHeaderPayload {
		payload = base64.RawURLEncoding.EncodeToString(v.Token.Payload)
	}
	values := []string{v.Result.String(), policy, v.Token.ID, subject, payload}
	for i, name := range [...]string{"X-Token-Result", "X-Token-Policy", "X-Token-Id", "X-Token-Subject", "X-Token-Payload"} {
		h[name] = values[i : i+1 : i+1] // Set would allocate for each
	}
}

// EscapeSubject percent-encodes a subject for a header. That includes a space at either end: HTTP would trim it, and " admin" is not "admin".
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
