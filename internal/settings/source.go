package settings

import (
	"regexp"
	"strings"
)

// Source is one item of token_from: a place in which a client's request may carry the token.
type Source struct {
	Kind, Name string
	Path       *regexp.Regexp // for the kind "path": it matches the whole path, and captures the token
	Segment    *regexp.Regexp // the same for the one segment that has the token
}

var (
	headerName   = regexp.MustCompile("^[\\w!#$%&'*+.^`|~-]+$")
	placeholder  = regexp.MustCompile(`\\\{\w+\\\}`) // a {name}, after regexp.QuoteMeta
	tokenSegment = regexp.MustCompile(`[^/]*\{token\}[^/]*`)
)

// Sources reads token_from.
func (r Reader) Sources() (sources []Source) {
	for _, text := range r.List("token_from") {
		kind, name, _ := strings.Cut(text, ":")
		s := Source{Kind: kind, Name: strings.TrimSpace(name)}
		switch {
		case text == "bearer", kind == "query" && s.Name != "", (kind == "header" || kind == "cookie") && headerName.MatchString(s.Name):
		case kind == "path" && strings.HasPrefix(s.Name, "/") && strings.Count(s.Name, "{token}") == 1 && !strings.Contains(s.Name, "?"):
			s.Path, s.Segment = capturingToken(s.Name), capturingToken(tokenSegment.FindString(s.Name))
		default:
			r.Fault("token_from", "each item must be query:NAME, header:NAME, cookie:NAME, bearer, or a path such as path:/reset/{token}/")
		}
		sources = append(sources, s)
	}
	return sources
}

// capturingToken lets each {name} stand for one segment, or a part of one.
func capturingToken(pattern string) *regexp.Regexp {
	pattern = strings.Replace(regexp.QuoteMeta(pattern), `\{token\}`, "([^/]+)", 1)
	return regexp.MustCompile("^" + placeholder.ReplaceAllLiteralString(pattern, "[^/]+") + "$")
}
