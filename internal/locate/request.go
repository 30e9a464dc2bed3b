package locate

import (
	"strings"

	"oncegate/internal/client"
	"oncegate/internal/fields"
	"oncegate/internal/signing"
)

// request is a request that has been split once, for all the policies.
type request struct {
	client.Request
	readings []string // of the path

	// These have only the parts that are long enough for a token, and most requests have none.
	longSegments   []string
	longParameters []parameter

	hidesQuery bool          // the application may decode the query in a charset that could hide a token
	call       *form         // nil unless the request is an application's own call
	posted     *postedFields // nil until a client's body has been read
}

func splitClientRequest(from client.Request) (*request, error) {
	readings, err := readingsOf(from.Path())
	if err != nil {
		return nil, err
	}
	r := &request{
		Request:        from,
		readings:       readings,
		longParameters: longParameters(from.Query()),
		hidesQuery:     from.Query() != "" && fields.HasOddCharset(from.Header),
	}
	for _, reading := range readings {
		for segment := range strings.SplitSeq(reading, "/") {
			if len(segment) >= signing.MinToken {
				r.longSegments = append(r.longSegments, segment)
			}
		}
	}
	return r, nil
}

// sourcesOf says where in this request a policy's token may be.
func (r *request) sourcesOf(p *Rules) []Source {
	if r.call != nil {
		return callSources
	}
	return p.Sources
}

// tokenInPlace is the value of the first source that has one, or "" if none has.
func (r *request) tokenInPlace(p *Rules) (string, error) {
	switch {
	case r.call != nil:
	case p.IsCall():
		return r.tokenOfCall(p)
	case p.IsOpaque:
		return r.soleValue(p)
	}
	sources := r.sourcesOf(p)
	for _, source := range sources {
		values, err := source.values(r, p)
		if err != nil {
			return "", err
		}
		token, err := oneValue(values)
		if token != "" || err != nil {
			return token, err
		}
	}
	return inDamagedPath(r, p.Format, sources), nil
}

// oneValue wants all the values of one place to agree, or the
// application could act on another token than the one that was spent.
func oneValue(values []string) (string, error) {
	if strings.Join(values, "") == "" {
		return "", nil
	}
	for _, value := range values {
		if value != values[0] && signing.Trim(value) != signing.Trim(values[0]) {
			return "", errTwoTokens
		}
	}
	return values[0], nil
}

// whyNoToken is the refusal of a guarded request in which no token was found.
func (r *request) whyNoToken(p *Rules) error {
	if r.MoreBody && p.TakesTokenFromBody() {
		return errBodyTooLarge
	}
	return ErrMissing
}
