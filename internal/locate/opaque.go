package locate

// This file finds a token that only the application can judge. Such a token cannot be told from junk, and junk may be
// a spelling that the application accepts. So whatever an application could read as the token must be the same text.

import (
	"cmp"
	"encoding/json"
	"mime"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"oncegate/internal/fields"
	"oncegate/internal/result"
	"oncegate/internal/signing"
)

var (
	errOddPlace = result.Refusal{
		Result: result.Malformed,
		Detail: "The request has a value that could be taken for its token, in a place or a form that is not expected.",
	}
	errUnreadableBody = result.Refusal{
		Result: result.Malformed,
		Detail: "The body is neither a form nor JSON, so it could hide a token.",
	}
	errUnseenBody = result.Refusal{
		Result: result.TooLarge,
		Detail: "The body is larger than max_body, so it could hide a token.",
	}

	plainName = regexp.MustCompile(`^[\w-]+$`)
)

// candidate is a value that stands under a policy's names, or in its headers.
type candidate struct {
	// texts has the value as it stands, and then what else it may be decoded to.
	texts []string
	// doubtful is set if hardly any application would read it as the token. It then counts only if it is well formed.
	doubtful bool
}

// soleValue is "" if no application could find a token in the request.
func (r *request) soleValue(p *Rules) (token string, err error) {
	var candidates []candidate
	for _, source := range p.Sources {
		values, err := source.values(r, p)
		if err != nil {
			return "", err
		}
		for _, value := range values {
			token = cmp.Or(token, value)
			candidates = append(candidates, candidate{texts: []string{value}})
		}
	}

	named, err := r.underNames(p, token)
	if err != nil {
		return token, err
	}
	return token, r.requireSameValue(p, token, slices.Concat(candidates, r.inHeaders(p), named))
}

// underNames lists what the query and the body have under the policy's names.
func (r *request) underNames(p *Rules, token string) (candidates []candidate, err error) {
	names := p.names()
	switch {
	case len(names) == 0:
		return nil, nil
	case r.hidesQuery:
		return nil, errCharset
	}
	for _, parameter := range parametersOf(r.Query(), 1) {
		if names.Match(parameter.name) {
			candidates = append(candidates, p.candidateUnder(parameter.name, parameter.value))
		}
	}

	posted, err := r.postedFields(p)
	switch {
	case err != nil:
		return nil, err
	case r.MoreBody && (token == "" || r.Method == http.MethodGet):
		// A GET's upload that broke off would get no answer, and so would keep an invented link in the store.
		return nil, errUnseenBody
	case posted.isBroken:
		return nil, errBrokenBody
	case !r.hasReadableBody():
		return nil, errUnreadableBody
	}
	return append(candidates, p.candidatesAmong(posted.found)...), nil
}

func (p *Rules) candidatesAmong(found []fields.Field) (candidates []candidate) {
	for _, field := range found {
		if field.IsDisputed {
			field.Name = ""
		}
		candidates = append(candidates, p.candidateUnder(field.Name, field.Value))
	}
	return candidates
}

// candidateUnder is for a name that is loosely one of the policy's. It is "" if the name has no plain reading.
func (p *Rules) candidateUnder(name, value string) candidate {
	isOwn := slices.ContainsFunc(p.Sources, func(source Source) bool {
		return strings.EqualFold(name, source.plainName())
	})
	switch {
	case isOwn || !plainName.MatchString(name):
		return candidate{texts: []string{value}}
	case strings.HasPrefix(name, "_"): // No parser drops that, and each of Laravel's forms has a _token.
		return candidate{}
	}
	// Only a plug-in takes resetToken for reset_token.
	return candidate{texts: []string{value}, doubtful: true}
}

func (r *request) hasReadableBody() bool {
	declared := r.Header.Get("Content-Type")
	if len(r.Body) == 0 && !r.MoreBody || declared == "" {
		return true
	}
	mediaType, _, _ := mime.ParseMediaType(declared)
	return mediaType == "application/x-www-form-urlencoded" ||
		mediaType == "multipart/form-data" ||
		strings.HasSuffix(mediaType, "/json") ||
		strings.HasSuffix(mediaType, "+json") ||
		mediaType == "text/plain" && !r.MoreBody && json.Valid(r.Body) // A script's fetch calls its JSON that.
}

// requireSameValue lets by an empty value, which is no token to any application.
func (r *request) requireSameValue(p *Rules, token string, candidates []candidate) error {
	for _, c := range candidates {
		if len(c.texts) == 0 || c.texts[0] == token {
			continue
		}
		for _, text := range c.texts {
			_, isWellFormed := signing.Recognise(p.Format, text, r.Request, false)
			switch {
			case text == "" || text == token || c.doubtful && !isWellFormed:
			case token == "":
				return errOddPlace
			default:
				return errTwoTokens
			}
		}
	}
	return nil
}

// inEveryReading lists what stands in the token's place, in each reading of the path that the source matches.
// A signed token is found in any segment, and this is all that there is to go by for an opaque one.
func (p *pathSource) inEveryReading(r *request, format signing.Format) (values []string, err error) {
	isMalformed := func(text string) bool {
		_, err := format.Verify(text, r.Request)
		return err != nil
	}
	for _, reading := range r.readings {
		segments := splitPath(reading)
		if !p.pattern.matches(foldedSegments(reading)) || len(segments) <= p.segment {
			continue
		}
		if p.takesRest {
			values = append(values, signing.Unescape(strings.Join(segments[p.segment:], "/")))
			continue
		}
		// A pattern such as {uid}-{token} can cut its segment in several places.
		segment := signing.Unescape(segments[p.segment])
		cuts := slices.DeleteFunc(p.tokensIn(segment, mostCandidates), isMalformed)
		if len(cuts) == 0 {
			return nil, signing.ErrMalformed
		}
		values = append(values, cuts...)
	}
	return values, nil
}
