// Package result names the ways in which a request can end.
package result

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
	Repeated // the client gets the answer that was kept for it, and the application gets nothing
	InProgress
	OutcomeUnknown
	KeyReused
	Unguarded // no policy's result
	Count
)

var results = [Count]struct{ name, message string }{
	StoreUnavailable: {"store_unavailable", "The token cannot be checked right now. Try again shortly."},
	OK:               {"ok", ""},
	Unspent:          {"unspent", ""},
	Unguarded:        {"unguarded", ""},
	Missing:          {"missing", "The request has no token."},
	Malformed:        {"malformed", "The token is incomplete, or in the wrong format."},
	TooLarge:         {"too_large", "The token, its payload or the request is too large."},
	BadSignature:     {"bad_signature", "The token's signature does not match."},
	BadPayload:       {"bad_payload", "The token is signed, but its payload is not what this policy expects."},
	Expired:          {"expired", "This token has expired."},
	NotYetValid:      {"not_yet_valid", "This token is dated in the future."},
	Replayed:         {"replayed", "This token has already been used."},
	Revoked:          {"revoked", "This token has been withdrawn."},
	Unknown:          {"unknown", "This token is not on record."},
	StateLost:        {"state_lost", "It is no longer known whether this token was used. Ask for a new one."},
	WrongRequest:     {"wrong_request", "This token is for another path or method."},
	Confirm:          {"confirm", "Open this link in a browser, and press the button."},
	Repeated:         {"repeated", ""},
	InProgress:       {"in_progress", "Another request with this token is still running. Try again shortly."},
	KeyReused:        {"key_reused", "This key was first used with another method, path, query or body."},
	OutcomeUnknown: {
		"outcome_unknown",
		"The call with this key was sent, and no answer was recorded, so it may or may not have taken effect. " +
			"It is not sent again unless an operator restores it.",
	},
	Probe: {"probe", "This kind of request neither uses a token nor passes."},
}

func (r Result) String() string { return results[r].name }

// Message explains a refusal.
func (r Result) Message() string { return results[r].message }

// Passes reports a result that lets the request through.
func (r Result) Passes() bool { return r == OK || r == Unspent || r == Unguarded }

// HasPage reports a refusal that a person with a link can get.
func (r Result) HasPage() bool {
	return !r.Passes() && r != Repeated && r != OutcomeUnknown && r != KeyReused
}

// RefusalNamed finds a result by its name. It never returns a result that passes, or one that has no page.
func RefusalNamed(name string) Result {
	for r := range Count {
		if r.String() == name && r.HasPage() {
			return r
		}
	}
	return StoreUnavailable
}
