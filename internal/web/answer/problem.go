package answer

// This file writes oncegate's own answers to a call with an idempotency key, as in the IETF's draft on that header.

import (
	"cmp"
	"net/http"

	"oncegate/internal/decision"
	"oncegate/internal/result"
	"oncegate/internal/store"
)

// problem is application/problem+json.
type problem struct {
	Type   string `json:"type"`
	Title  string `json:"title"`
	Status int    `json:"status"`
	Detail string `json:"detail"`

	Result      string `json:"result"`
	Policy      string `json:"policy"`
	TokenID     string `json:"token_id,omitempty"`
	FirstStatus int    `json:"first_status,omitempty"`

	// Stripe's library for Node.js takes any JSON without this member for a success, whatever its status.
	Error stripeError `json:"error"`
}

type stripeError struct {
	Type    string `json:"type"`
	Code    string `json:"code"`
	Message string `json:"message"`
}

// statusForKey keeps 401 for a call that has no caller, since a client takes it for a wrong credential.
func statusForKey(v *decision.Verdict) int {
	switch {
	case v.NoCaller:
		return http.StatusUnauthorized
	case v.Result == result.Missing, v.Result == result.Malformed:
		return http.StatusBadRequest
	case v.Result == result.TooLarge:
		return http.StatusRequestEntityTooLarge
	case v.Result == result.Replayed:
		return http.StatusConflict
	}
	return Status(v.Result)
}

func refuseKey(w http.ResponseWriter, v *decision.Verdict) {
	status := statusForKey(v)
	if status != http.StatusUnauthorized {
		w.Header().Del("WWW-Authenticate")
	}
	if v.Result == result.Replayed || v.Result == result.OutcomeUnknown {
		w.Header().Set("Stripe-Should-Retry", "false") // Stripe's libraries retry every other 409.
	}
	writeProblem(w, status, v, v.Result.String(), cmp.Or(v.Detail, v.Result.Message()))
}

// noAnswerToKey has the status of a gateway's fault, and says what a retry will do.
func noAnswerToKey(w http.ResponseWriter, status int, v *decision.Verdict, wasSent bool) {
	if wasSent {
		writeProblem(w, status, v, result.OutcomeUnknown.String(), result.OutcomeUnknown.Message())
		return
	}
	writeProblem(w, status, v, string(store.NotSent),
		"The application could not be reached, so the call has not run. Try again with the same key.")
}

func writeProblem(w http.ResponseWriter, status int, v *decision.Verdict, outcome, detail string) {
	body := problem{
		Type:        "about:blank",
		Title:       http.StatusText(status),
		Status:      status,
		Detail:      detail,
		Result:      outcome,
		Policy:      v.Policy.Name,
		FirstStatus: v.FirstStatus,
		Error:       stripeError{Type: "idempotency_error", Code: outcome, Message: detail},
	}
	if status == http.StatusConflict || outcome == result.OutcomeUnknown.String() {
		body.TokenID = v.Token.ID
	}
	if status >= http.StatusInternalServerError {
		body.Error.Type = "api_error"
	}
	writeJSON(w, status, "application/problem+json", body)
}
