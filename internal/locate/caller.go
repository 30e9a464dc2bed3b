package locate

// This file reads a call, which is a request with an idempotency key or a webhook's delivery.
// The format finds its token. What is found here is its scope: whose key it is, or which endpoint the delivery is for.

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"oncegate/internal/result"
	"oncegate/internal/signing"
)

var (
	// ErrBodyNotHeld is the refusal of a call whose headers are right, and whose body has not been read whole.
	ErrBodyNotHeld = result.Refusal{Result: result.TooLarge, Detail: "The body is larger than max_body."}
	// ErrNoCaller is the refusal of a key that could be anyone's.
	ErrNoCaller = result.Refusal{
		Result: result.Missing,
		Detail: "The call has an Idempotency-Key, and nothing in the places of caller_from says who makes it.",
	}
)

// IsCall reports a policy of idempotency keys or of webhooks.
func (p *Rules) IsCall() bool { return p.Job != signing.Link }

// tokenOfCall is "" if the request has none.
func (r *request) tokenOfCall(p *Rules) (string, error) {
	token, fault := p.Format.(signing.CallFormat).TokenIn(r.Request)
	if fault != "" {
		return "", result.Refusal{Result: result.Malformed, Detail: fault}
	}
	return token, nil
}

// scopeOf needs the whole body, which is signed, or is compared with that of a retry.
func (r *request) scopeOf(p *Rules) (scope string, err error) {
	places := &Rules{Format: p.Format, Sources: p.CallerFrom}
	switch {
	case p.Job == signing.Webhook:
		scope = r.endpoint(p)
	case !r.MoreBody || !places.TakesTokenFromBody():
		scope, err = r.caller(places)
	}
	if err == nil && r.MoreBody {
		err = ErrBodyNotHeld
	}
	return scope, err
}

// caller is all that stands in the places. Only a request that has the very same values there is the same caller's.
func (r *request) caller(places *Rules) (string, error) {
	var caller strings.Builder
	isKnown := !slices.ContainsFunc(places.Sources, TellsCallersApart)
	for _, source := range places.Sources {
		values, err := r.allIn(source, places)
		if err != nil {
			return "", err
		}
		isKnown = isKnown || TellsCallersApart(source) && strings.Join(values, "") != ""
		fmt.Fprintf(&caller, "%q", values)
	}
	if !isKnown {
		return "", ErrNoCaller
	}
	return caller.String(), nil
}

// TellsCallersApart is false for the host's name, which the proxy puts into every request.
func TellsCallersApart(source Source) bool {
	header, isHeader := source.(headerSource)
	return !isHeader || !strings.EqualFold(header.name, "X-Forwarded-Host")
}

// allIn falls back on what only the application's parser would find, such as a cookie that net/http drops.
// A credential that was left out here would not be needed to get the answers of its owner.
// Those readings can take in a neighbouring cookie, whose change must not make a new caller, so they come second.
func (r *request) allIn(source Source, places *Rules) ([]string, error) {
	values, err := source.values(r, places)
	inHeader, isLoose := source.(looselyRead)
	if err != nil || !isLoose || strings.Join(values, "") != "" {
		return values, err
	}
	var loose []string
	for _, c := range inHeader.everyReading(r.Header) {
		if !c.doubtful {
			loose = append(loose, c.texts[0])
		}
	}
	slices.Sort(loose) // They come in the order of a map.
	return loose, nil
}

// endpoint gives one spelling to a delivery's path. That is not signed, and each spelling would pass once.
func (r *request) endpoint(p *Rules) string {
	for _, reading := range r.readings {
		for _, pattern := range p.Paths {
			if pattern.matches(foldedSegments(reading)) {
				return pattern.endpoint(splitPath(reading))
			}
		}
	}
	return ""
}

// endpoint only decodes a segment that has a {name}. Two of those may be two customers, of whom one would lose events.
func (p Pattern) endpoint(segments []string) string {
	segments = slices.Clone(segments)
	for i, segment := range segments {
		segments[i] = signing.Unescape(segment)
	}
	for i, typed := range p.typed {
		if typed != "" {
			segments[i] = foldCase(typed)
		}
	}
	return strings.Join(segments, "/")
}

// OnlyScope is for an operator who names a key or a delivery, and has no request. It fails if there can be several.
func (p *Rules) OnlyScope() (string, error) {
	only := p.Paths[0]
	switch {
	case p.Job == signing.KeyedCall && len(p.CallerFrom) == 0:
		return "", nil
	case p.Job == signing.KeyedCall:
		return "", errors.New("a key alone does not say whose it is; " +
			"give the token id, which is in the body of a 409 and in the audit log")
	case len(p.Paths) > 1 || only.rest || slices.Contains(only.typed, ""):
		return "", errors.New("a delivery's id does not say which of the policy's paths it came to; " +
			"give the token id, which is in the audit log")
	}
	return only.endpoint(only.typed), nil
}
