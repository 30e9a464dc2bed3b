package result

import (
	"cmp"
	"errors"
	"strings"

	"oncegate/internal/signing"
)

// Refusal is an error that says which result it leads to.
type Refusal struct {
	Result Result
	Detail string // replaces the result's usual message
}

func (r Refusal) Error() string { return cmp.Or(r.Detail, r.Result.Message()) }

// RefusalFor gives the refusal for an error in reading a request or a token.
func RefusalFor(err error) Refusal {
	refusal, isRefusal := errors.AsType[Refusal](err)
	switch {
	case isRefusal:
		return refusal
	case errors.Is(err, signing.ErrTooLarge):
		return Refusal{Result: TooLarge}
	case errors.Is(err, signing.ErrBadSignature):
		return Refusal{Result: BadSignature}
	case errors.Is(err, signing.ErrBadPayload):
		return Refusal{Result: BadPayload, Detail: payloadDetail(err)}
	case errors.Is(err, signing.ErrNoKeys):
		return Refusal{
			Result: StoreUnavailable,
			Detail: "The issuer has given no key to check the token with. Try again shortly.",
		}
	}
	return Refusal{Result: Malformed}
}

// payloadDetail is what a format has added to ErrBadPayload, such as a purpose that differs.
func payloadDetail(err error) string {
	_, detail, found := strings.Cut(err.Error(), ": ")
	if !found {
		return ""
	}
	return "The token is signed, but " + detail + "."
}
