package answer

import (
	"errors"
	"net/http"
	"time"

	"oncegate/internal/locate"
	"oncegate/internal/signing"
	"oncegate/internal/store"
)

// Result is how a request ends. The zero value refuses.
type Result int

// The results, and then their number.
const (
	StoreUnavailable Result = iota
	OK
	Unspent
	Missing
	Malformed
	TooLarge
	BadSignature
	BadPayload
	Expired
	NotYetValid
	Replayed
	Revoked
	Unknown
	StateLost
	WrongRequest
	Probe
	Confirm
	Count
)

var results = [Count]struct {
	name    string
	status  int
	message string
}{
	StoreUnavailable: {"store_unavailable", http.StatusServiceUnavailable, "The token cannot be checked right now. Try again shortly."},
	OK:               {"ok", http.StatusOK, ""},
	Unspent:          {"unspent", http.StatusOK, ""},
	Missing:          {"missing", http.StatusUnauthorized, "The request has no token."},
	Malformed:        {"malformed", http.StatusUnauthorized, "The token is incomplete, or in the wrong format."},
	TooLarge:         {"too_large", http.StatusUnauthorized, "The token, its payload or the request is too large."},
	BadSignature:     {"bad_signature", http.StatusUnauthorized, "The token's signature does not match."},
	BadPayload:       {"bad_payload", http.StatusUnauthorized, "The token is signed, but its payload is not what this policy expects."},
	Expired:          {"expired", http.StatusUnauthorized, "This token has expired."},
	NotYetValid:      {"not_yet_valid", http.StatusUnauthorized, "This token is dated in the future."},
	Replayed:         {"replayed", http.StatusForbidden, "This token has already been used."},
	Revoked:          {"revoked", http.StatusForbidden, "This token has been withdrawn."},
	Unknown:          {"unknown", http.StatusForbidden, "This token is not on record."},
	StateLost:        {"state_lost", http.StatusForbidden, "It is no longer known whether this token was used. Ask for a new one."},
	WrongRequest:     {"wrong_request", http.StatusForbidden, "This token is for another path or method."},
	Confirm:          {"confirm", http.StatusForbidden, "Open this link in a browser, and press the button."},
	Probe:            {"probe", http.StatusForbidden, "This kind of request neither uses a token nor passes."},
}

func (r Result) String() string { return results[r].name }

// Status is the result's HTTP status.
func (r Result) Status() int { return results[r].status }

// Message explains a refusal.
func (r Result) Message() string { return results[r].message }

// Passes reports a result that lets the request through.
func (r Result) Passes() bool { return r.Status() == http.StatusOK }

// RefusalNamed never returns a result that passes.
func RefusalNamed(name string) Result {
	for r := range Count {
		if r.String() == name && !r.Passes() {
			return r
		}
	}
	return StoreUnavailable
}

// Verdict is a result with what the answer tells of it.
type Verdict struct {
	Result Result

	Token               signing.Token // these four on a pass
	Subject             string
	IssuedAt, ExpiresAt time.Time

	FirstUse time.Time // on a replay, where known
	Detail   string    // replaces the result's usual message
}

// RefusalOf gives store_unavailable, the zero result, for a state that is not listed.
var RefusalOf = map[store.State]Result{
	store.Spent: Replayed, store.Lost: StateLost,
	store.Revoked: Revoked, store.Unknown: Unknown,
}

// ErrWrongRequest is a token that is bound to another path or method.
var ErrWrongRequest = errors.New("the token names another request")

// RefusalFor maps the errors of reading a request or a token to results.
func RefusalFor(err error) Verdict {
	switch {
	case errors.Is(err, locate.ErrMissing):
		return Verdict{Result: Missing}
	case errors.Is(err, signing.ErrTooLarge), errors.Is(err, locate.ErrTooLarge):
		return Verdict{Result: TooLarge}
	case errors.Is(err, signing.ErrBadSignature):
		return Verdict{Result: BadSignature}
	case errors.Is(err, signing.ErrBadPayload):
		return Verdict{Result: BadPayload}
	case errors.Is(err, ErrWrongRequest):
		return Verdict{Result: WrongRequest}
	case errors.Is(err, locate.ErrTwoTokens):
		return Verdict{Result: Malformed, Detail: "The request has two different tokens."}
	case errors.Is(err, locate.ErrBadBody):
		return Verdict{Result: Malformed, Detail: "The body is not a form or a JSON object whose token, path and method are strings."}
	}
	return Verdict{Result: Malformed}
}
