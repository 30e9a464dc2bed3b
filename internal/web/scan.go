package web

import (
	"iter"
	"net/http"
	"slices"
	"strings"

	"oncegate/internal/decision"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
)

const (
	shortestToken = 27 // a SHA-1 signature alone
	mostSuspects  = 32 // for each policy, so that one request cannot ask for thousands of signature checks
)

var errTooManySuspects = decision.Refusal{Result: decision.TooLarge, Detail: "The request has too many parts that could each be a token."}

// foundToken is text in a request that has a valid signature under a policy.
type foundToken struct {
	policy   *settings.Policy
	text, id string
}

// validTokens looks for every policy's tokens, whatever the path. It skips the one text that is known already.
// With an error it returns the policy that gave up, and no text.
func validTokens(policies []*settings.Policy, uri string, readings []string, header http.Header, known string) (found []foundToken, err error) {
	for _, p := range policies {
		var tried []string
		for text := range suspects(p, uri, readings, header) {
			if len(text) < shortestToken || text == known || slices.Contains(tried, text) {
				continue
			}
			if tried = append(tried, text); len(tried) > mostSuspects {
				return []foundToken{{policy: p}}, errTooManySuspects
			}
			if token, valid := signing.Recognise(p.Format, p.Signing, text); valid {
				found = append(found, foundToken{p, text, token.ID})
			}
		}
	}
	return found, nil
}

// suspects gives each text that an application could take for the policy's token. It leaves out
// cookies: a browser sends one with every request, so the first picture on a page would spend it.
func suspects(p *settings.Policy, uri string, readings []string, header http.Header) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, source := range p.TokenFrom {
			var texts []string
			switch source.Kind {
			case "cookie":
			case "path":
				texts = inAnySegment(source, readings)
			case "query": // Some frameworks also split a query at semicolons.
				if texts = inSource(source, uri, header); strings.Contains(uri, ";") {
					_, query, _ := strings.Cut(uri, "?")
					texts = append(texts, inQuery(strings.ReplaceAll(query, ";", "&"), source.Name)...)
				}
			default:
				texts = inSource(source, uri, header)
			}
			for _, text := range texts {
				if !yield(text) {
					return
				}
			}
		}
	}
}

// inAnySegment also tries each segment without an ending such as .json.
func inAnySegment(source settings.Source, readings []string) (texts []string) {
	for _, reading := range readings {
		for segment := range strings.SplitSeq(reading, "/") {
			if len(segment) < shortestToken {
				continue
			}
			spellings := []string{segment}
			if dot := strings.LastIndexByte(segment, '.'); dot > 0 {
				spellings = append(spellings, segment[:dot])
			}
			for _, spelling := range spellings {
				if texts = append(texts, spelling); source.Segment.MatchString(spelling) {
					texts = append(texts, source.Segment.FindStringSubmatch(spelling)[1])
				}
			}
		}
	}
	return texts
}
