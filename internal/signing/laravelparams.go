package signing

// This file deals with the parameters that mail services and social networks add to a Laravel URL after it was signed.

import (
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
)

var paramPattern = regexp.MustCompile(`^[\w.*-]+$`)

// ignoredParams are the items of ignore_params, in which * stands for any text.
type ignoredParams []string

func readIgnoredParams(r *reader) ignoredParams {
	ignored := ignoredParams(r.list("ignore_params"))
	switch {
	case slices.ContainsFunc(ignored, func(item string) bool { return !paramPattern.MatchString(item) }):
		r.Fault("ignore_params", "each item must be a parameter's name, in which * stands for any text, such as utm_*")
		return nil
	case ignored.match("signature"), ignored.match("expires"):
		r.Fault("ignore_params", "must match neither signature nor expires")
	}
	return ignored
}

func (ignored ignoredParams) match(pair string) bool {
	return slices.ContainsFunc(ignored, func(pattern string) bool {
		matches, _ := path.Match(pattern, nameOf(pair)) // paramPattern leaves no pattern malformed.
		return matches
	})
}

func nameOf(pair string) string {
	name, _, _ := strings.Cut(pair, "=")
	return Unescape(name)
}

// signedQueries lists what a query may have been when it was signed. The site may itself have signed
// a parameter that is ignored, and Laravel puts the signature last, so what follows that is tried first.
func (ignored ignoredParams) signedQueries(query string) []string {
	pairs := strings.Split(query, "&")
	if !slices.ContainsFunc(pairs, ignored.match) {
		return []string{query}
	}
	end := slices.IndexFunc(pairs, isSignature) + 1
	withoutAppended := slices.Concat(pairs[:end], slices.DeleteFunc(slices.Clone(pairs[end:]), ignored.match))
	withoutAny := slices.DeleteFunc(pairs, ignored.match)
	return slices.Compact([]string{strings.Join(withoutAppended, "&"), strings.Join(withoutAny, "&"), query})
}

func isSignature(pair string) bool { return strings.HasPrefix(pair, "signature=") }

// mostPairs bounds the work of addedParams.
const mostPairs = 32

// addedParams names the shortest run of parameters without which a URL is valid. It returns "" if there is none.
func addedParams(raw string, isValid func(string) bool) string {
	link, query, _ := strings.Cut(raw, "?")
	pairs := strings.Split(query, "&")
	for length := 1; length < len(pairs) && len(pairs) <= mostPairs; length++ {
		for start := range len(pairs) - length + 1 {
			if !isValid(link + "?" + strings.Join(slices.Concat(pairs[:start], pairs[start+length:]), "&")) {
				continue
			}
			var names []string
			for _, pair := range pairs[start : start+length] {
				names = append(names, fmt.Sprintf("%q", nameOf(pair)))
			}
			return strings.Join(names, ", ")
		}
	}
	return ""
}
