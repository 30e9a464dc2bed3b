package web

import (
	"cmp"
	"iter"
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

// validTokens looks for every policy's tokens, whatever the path. It skips the one text that is known already.
// With an error it returns the policy that gave up, and no text.
func validTokens(policies []*settings.Policy, uri string, readings []string, header http.Header, known string) (found []foundToken, err error) {
	for _, p := range policies {
		var tried []string
		for _, source := range p.TokenFrom {
			if source.Kind == "query" && mayHideQuery(uri, header) {
				return []foundToken{{policy: p}}, errCharset
			}
			for text := range suspects(p, source, uri, readings, header) {
				if text == known || slices.Contains(tried, text) || source.Kind != "path" && !signing.Resembles(p.Format, text) {
					continue
				}
				if tried = append(tried, text); len(tried) > mostSuspects {
					return []foundToken{{policy: p}}, errTooManySuspects
				}
				if token, valid := signing.Recognise(p.Format, text, len(tried) <= mostRepaired); valid {
					found = append(found, foundToken{p, text, token.ID, len(text) - len(cmp.Or(token.Text, text))})
				}
			}
		}
	}
	return found, nil
}

// suspects gives each text that an application could take for a token in that source.
func suspects(p *settings.Policy, source settings.Source, uri string, readings []string, header http.Header) iter.Seq[string] {
	var texts []string
	switch _, query, _ := strings.Cut(uri, "?"); source.Kind {
	case "cookie": // A browser sends it with every request, so the first picture on a page would spend it.
	case "url": // Its path is signed too. So on a path that the policy does not list, it is another of the site's links.
		if p.Paths == nil {
			texts = inSource(source, uri, header)
		}
	case "path":
		return inAnySegment(p, source, readings)
	case "query": // Some frameworks also split a query at semicolons.
		if texts = inQuery(query, source.Name); strings.Contains(query, ";") {
			texts = append(texts, inQuery(strings.ReplaceAll(query, ";", "&"), source.Name)...)
		}
	default:
		texts = inSource(source, uri, header)
	}
	return slices.Values(texts)
}

var extension = regexp.MustCompile(`\.[^.]+$`)

// inAnySegment also tries each segment without an ending such as .json, which Rails takes for the format, whatever it is.
func inAnySegment(p *settings.Policy, source settings.Source, readings []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, reading := range readings {
			for segment := range strings.SplitSeq(reading, "/") {
				if !signing.Resembles(p.Format, segment) {
					continue
				}
				for _, spelling := range []string{segment, extension.ReplaceAllLiteralString(segment, "")} {
					for _, text := range append(source.TokensIn(spelling, mostSuspects+1), spelling) {
						if !yield(text) {
							return
						}
					}
				}
			}
		}
	}
}
