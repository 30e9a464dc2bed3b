package web

// This file finds the valid tokens in a request, whatever its path. It runs for every page of a site.

import (
	"cmp"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"oncegate/internal/decision"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
)

// These are for each policy, so that one request cannot ask for thousands of signature checks.
const (
	mostSuspects = 64
	mostRepaired = 3
)

var errTooManySuspects = decision.Refusal{Result: decision.TooLarge, Detail: "The request has too many parts that could each be a token."}

// foundToken is text in a request that has a valid signature under a policy.
type foundToken struct {
	policy   *settings.Policy
	text, id string
	damage   int // the characters that a repair took away
}

// validTokens looks for every policy's tokens. It skips the one text that is known already.
// With an error it returns the policy that gave up, and no text.
func validTokens(policies []*settings.Policy, uri string, readings []string, header http.Header, known string) (found []foundToken, err error) {
	parts, hidden := splitRequest(uri, readings, header), mayHideQuery(uri, header)
	for _, p := range policies {
		var tried []string
		try := func(text string) (goOn bool) {
			if text != known && !slices.Contains(tried, text) {
				tried = append(tried, text)
				if token, valid := signing.Recognise(p.Format, text, len(tried) <= mostRepaired); valid {
					found = append(found, foundToken{p, text, token.ID, len(text) - len(cmp.Or(token.Text, text))})
				}
			}
			return len(tried) <= mostSuspects
		}
		for i := range p.TokenFrom {
			if source := &p.TokenFrom[i]; source.Kind == "query" && hidden {
				return []foundToken{{policy: p}}, errCharset
			} else if !parts.eachSuspect(p, source, try) {
				return []foundToken{{policy: p}}, errTooManySuspects
			}
		}
	}
	return found, nil
}

// requestParts is a request that has been split once, for all the policies.
// It keeps only the segments and parameters that are long enough for a token, and most requests have none.
type requestParts struct {
	uri        string
	header     http.Header
	segments   []string
	parameters []parameter
}

func splitRequest(uri string, readings []string, header http.Header) requestParts {
	parts := requestParts{uri: uri, header: header}
	for _, reading := range readings {
		for segment := range strings.SplitSeq(reading, "/") {
			if len(segment) >= signing.MinToken {
				parts.segments = append(parts.segments, segment)
			}
		}
	}
	_, query, _ := strings.Cut(uri, "?")
	if strings.Contains(query, ";") { // Some frameworks also split a query at semicolons.
		query += "&" + strings.ReplaceAll(query, ";", "&")
	}
	for pair := range strings.SplitSeq(query, "&") {
		if len(pair) >= signing.MinToken {
			parts.parameters = append(parts.parameters, readParameter(pair))
		}
	}
	return parts
}

// eachSuspect tries each text that an application could take for a token in one source. It reports whether try let it finish.
func (parts *requestParts) eachSuspect(p *settings.Policy, source *settings.Source, try func(string) bool) (finished bool) {
	stopsAt := func(text string) bool { return signing.Resembles(p.Format, text) && !try(text) }
	switch {
	case source.Kind == "cookie": // A browser sends it with every request, so the first picture on a page would spend it.
		return true
	case source.Kind == "url" && p.Paths != nil: // Its path is signed too. So on a path that the policy does not list, it is another of the site's links.
		return true
	case source.Kind == "query":
		return !slices.ContainsFunc(parts.parameters, func(q parameter) bool { return q.name == source.Name && stopsAt(q.value) })
	case source.Kind == "path":
		return !slices.ContainsFunc(parts.segments, func(segment string) bool {
			return signing.Resembles(p.Format, segment) && !eachInSegment(source, segment, try)
		})
	}
	return !slices.ContainsFunc(inSource(*source, parts.uri, parts.header), stopsAt)
}

var extension = regexp.MustCompile(`\.[^.]+$`)

// eachInSegment also tries the segment without an ending such as .json, which Rails takes for the format, whatever it is.
func eachInSegment(source *settings.Source, segment string, try func(string) bool) (finished bool) {
	for _, spelling := range []string{segment, extension.ReplaceAllLiteralString(segment, "")} {
		for _, text := range append(source.TokensIn(spelling, mostSuspects+1), spelling) {
			if !try(text) {
				return false
			}
		}
	}
	return true
}
