package decision

import (
	"cmp"
	"errors"
	"strings"
	"time"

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
	Unguarded // no policy's result
	ResultCount
)

var results = [ResultCount]struct{ name, message string }{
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
	Probe:            {"probe", "This kind of request neither uses a token nor passes."},
}

func (r Result) String() string { return results[r].name }

// Message explains a refusal.
func (r Result) Message() string { return results[r].message }

// Passes reports a result that lets the request through.
func (r Result) Passes() bool { return r == OK || r == Unspent || r == Unguarded }

// RefusalNamed finds a result by its name. It never returns a result that passes.
func RefusalNamed(name string) Result {
	for r := range ResultCount {
		if r.String() == name && !r.Passes() {
			return r
		}
	}
	return StoreUnavailable
}

// Verdict is a result with the details that go into the answer.
type Verdict struct {
	Result Result

	Token               signing.Token // these four on a pass
	Subject             string
	IssuedAt, ExpiresAt time.Time

	Use     *store.Marker // on a pass that spent the token
	Receipt string        // the same, under release_on

	FirstUse time.Time // on a replay, where known
	Detail   string    // replaces the result's usual message
}

// Refusal is an error that carries its own verdict.
type Refusal struct {
	Result Result
	Detail string
}

func (r Refusal) Error() string { return cmp.Or(r.Detail, r.Result.Message()) }

// RefusalFor gives the verdict for an error in reading a request or a token.
func RefusalFor(err error) Verdict {
	switch refusal, isRefusal := errors.AsType[Refusal](err); {
	case isRefusal:
		return Verdict{Result: refusal.Result, Detail: refusal.Detail}
	case errors.Is(err, signing.ErrTooLarge):
		return Verdict{Result: TooLarge}
	case errors.Is(err, signing.ErrBadSignature):
		return Verdict{Result: BadSignature}
	case errors.Is(err, signing.ErrBadPayload):
		return Verdict{Result: BadPayload, Detail: detailOf(err)}
	case errors.Is(err, signing.ErrNoKeys):
		return Verdict{Result: StoreUnavailable, Detail: "The issuer has given no key to check the token with. Try again shortly."}
	}
	return Verdict{Result: Malformed}
}

// detailOf is what a format has added to ErrBadPayload, such as a purpose that differs.
func detailOf(err error) string {
	if _, detail, found := strings.Cut(err.Error(), ": "); found {
		return "The token is signed, but " + detail + "."
	}
	return ""
}

type failure struct{ error }

// Failure marks an error as something that went wrong at run time, which is exit status 1 or a 503.
// Any other error is the caller's mistake, which is exit status 2 or a 4xx. Failure(nil) is nil.
func Failure(err error) error {
	if err == nil {
		return nil
	}
	return failure{err}
}

// IsFailure reports an error that Failure marked.
func IsFailure(err error) bool {
	_, marked := errors.AsType[failure](err)
	return marked
}
