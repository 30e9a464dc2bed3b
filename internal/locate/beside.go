package locate

// This file looks for a second token in the places that count only once a request is known to be guarded.
// Most frameworks merge the query, the body and the route's parameters, and they differ on which of those wins.

import (
	"net/http"
	"slices"
	"strings"
	"unicode/utf8"

	"oncegate/internal/client"
	"oncegate/internal/fields"
	"oncegate/internal/result"
	"oncegate/internal/signing"
)

var errLegacyToken = result.Refusal{
	Result: result.Malformed,
	Detail: "The request has text that could be a second token, and that is not in UTF-8.",
}

// names are those under which a view of the policy may ask for its token.
func (p *Rules) names() fields.Names {
	var names fields.Names
	for _, source := range p.Sources {
		if names == nil {
			names = slices.Clip(source.names()) // Most policies have one name, and so need no copy.
		} else {
			names = append(names, source.names()...)
		}
	}
	return names
}

// looselyRead is a source in whose header an application may find what the search does not look for on every path.
type looselyRead interface {
	everyReading(http.Header) []candidate
}

// inHeaders lists all that an application may find in the policy's headers.
func (r *request) inHeaders(p *Rules) (candidates []candidate) {
	for _, source := range p.Sources {
		inHeader, isLoose := source.(looselyRead)
		if isLoose {
			candidates = append(candidates, inHeader.everyReading(r.Header)...)
		}
	}
	return candidates
}

// textsBeside lists all that stands in the policy's headers, and under its names in the query and in the body.
func (r *request) textsBeside(p *Rules) (texts []string, err error) {
	if r.call != nil {
		return nil, nil
	}
	for _, c := range r.inHeaders(p) {
		texts = append(texts, c.texts...)
	}

	names := p.names()
	if len(names) > 0 && r.hidesQuery {
		return nil, errCharset
	}
	for _, parameter := range r.longParameters {
		if names.Match(parameter.name) {
			texts = append(texts, parameter.value)
		}
	}

	posted, err := r.postedFields(p)
	for _, field := range posted.found {
		texts = append(texts, field.Value)
	}
	return texts, err
}

// validAmong finds those of the texts that are a token of any policy. known is left out.
func (site *Site) validAmong(r *request, texts []string, known string) ([]validToken, error) {
	texts = slices.DeleteFunc(texts, func(text string) bool { return text == known || len(text) < signing.MinToken })
	if len(texts) == 0 {
		return nil, nil
	}
	s := &search{request: r, known: known}
	for _, p := range site.policies {
		if !p.isFoundAnywhere() {
			continue
		}
		s.begin(p)
		err := s.offer(texts...)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(texts, s.mayBeRecoded) {
			return nil, errLegacyToken
		}
	}
	return s.valid, nil
}

// mayBeRecoded reports text that an application may decode into a token whose payload is not ASCII.
// Django takes a form that is not UTF-8 for Latin-1.
func (s *search) mayBeRecoded(text string) bool {
	isASCII := !strings.ContainsFunc(text, func(c rune) bool { return c >= utf8.RuneSelf })
	if isASCII || !signing.HasSignature(s.policy.Format, text) {
		return false
	}
	return !utf8.ValidString(text) || fields.HasLegacyCharset(s.Header)
}

// HasNoToken reports a request in which no application could find a token, whatever its method.
func (site *Site) HasNoToken(from client.Request, p *Rules) bool {
	r, err := splitClientRequest(from)
	if err != nil || len(from.Body) > 0 || from.MoreBody {
		return false
	}
	valid, _, searchErr := site.search(r, "")
	beside, besideErr := r.textsBeside(p)
	return searchErr == nil && besideErr == nil && len(valid) == 0 && len(beside) == 0
}
