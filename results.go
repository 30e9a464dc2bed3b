package main

import (
	"errors"
	"net/http"
	"time"

	"oncegate/internal/locate"
	"oncegate/internal/signing"
	"oncegate/internal/store"
)

// result is how a request ends. The zero value refuses.
type result int

const (
	resultStoreUnavailable result = iota
	resultOK
	resultUnspent
	resultMissing
	resultMalformed
	resultTooLarge
	resultBadSignature
	resultBadPayload
	resultExpired
	resultNotYetValid
	resultReplayed
	resultRevoked
	resultUnknown
	resultStateLost
	resultWrongRequest
	resultProbe
	resultConfirm
	resultCount
)

var results = [resultCount]struct {
	name    string
	status  int
	message string
}{
	resultStoreUnavailable: {"store_unavailable", http.StatusServiceUnavailable, "The token cannot be checked right now. Try again shortly."},
	resultOK:               {"ok", http.StatusOK, ""},
	resultUnspent:          {"unspent", http.StatusOK, ""},
	resultMissing:          {"missing", http.StatusUnauthorized, "The request has no token."},
	resultMalformed:        {"malformed", http.StatusUnauthorized, "The token is incomplete, or in the wrong format."},
	resultTooLarge:         {"too_large", http.StatusUnauthorized, "The token, its payload or the request is too large."},
	resultBadSignature:     {"bad_signature", http.StatusUnauthorized, "The token's signature does not match."},
	resultBadPayload:       {"bad_payload", http.StatusUnauthorized, "The token is signed, but its payload is not what this policy expects."},
	resultExpired:          {"expired", http.StatusUnauthorized, "This token has expired."},
	resultNotYetValid:      {"not_yet_valid", http.StatusUnauthorized, "This token is dated in the future."},
	resultReplayed:         {"replayed", http.StatusForbidden, "This token has already been used."},
	resultRevoked:          {"revoked", http.StatusForbidden, "This token has been withdrawn."},
	resultUnknown:          {"unknown", http.StatusForbidden, "This token is not on record."},
	resultStateLost:        {"state_lost", http.StatusForbidden, "It is no longer known whether this token was used. Ask for a new one."},
	resultWrongRequest:     {"wrong_request", http.StatusForbidden, "This token is for another path or method."},
	resultConfirm:          {"confirm", http.StatusForbidden, "Open this link in a browser, and press the button."},
	resultProbe:            {"probe", http.StatusForbidden, "This kind of request neither uses a token nor passes."},
}

func (r result) String() string { return results[r].name }

func (r result) passes() bool { return results[r].status == http.StatusOK }

// refusalNamed never returns a result that passes.
func refusalNamed(name string) result {
	for r := range resultCount {
		if r.String() == name && !r.passes() {
			return r
		}
	}
	return resultStoreUnavailable
}

// verdict is a result with what the answer tells of it.
type verdict struct {
	result result

	token               signing.Token // these four on a pass
	subject             string
	issuedAt, expiresAt time.Time

	firstUse time.Time // on a replay, where known
	detail   string    // replaces the result's usual message
}

// refusalOf gives store_unavailable, the zero result, for a state that is not listed.
var refusalOf = map[store.State]result{
	store.Spent: resultReplayed, store.Lost: resultStateLost,
	store.Revoked: resultRevoked, store.Unknown: resultUnknown,
}

var errWrongRequest = errors.New("the token names another request")

// refusalFor maps the errors of reading a request or a token to results.
func refusalFor(err error) verdict {
	switch {
	case errors.Is(err, locate.ErrMissing):
		return verdict{result: resultMissing}
	case errors.Is(err, signing.ErrTooLarge), errors.Is(err, locate.ErrTooLarge):
		return verdict{result: resultTooLarge}
	case errors.Is(err, signing.ErrBadSignature):
		return verdict{result: resultBadSignature}
	case errors.Is(err, signing.ErrBadPayload):
		return verdict{result: resultBadPayload}
	case errors.Is(err, errWrongRequest):
		return verdict{result: resultWrongRequest}
	case errors.Is(err, locate.ErrTwoTokens):
		return verdict{result: resultMalformed, detail: "The request has two different tokens."}
	case errors.Is(err, locate.ErrBadBody):
		return verdict{result: resultMalformed, detail: "The body is not a form or a JSON object whose token, path and method are strings."}
	}
	return verdict{result: resultMalformed}
}
