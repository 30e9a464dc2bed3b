package settings

import (
	"regexp"
	"strings"
)

// Source is one item of token_from: a place in which a client's request may carry the token.
type Source struct {
	Kind, Name string
	Path       *regexp.Regexp // for the kind "path": it matches the whole path, and captures the token
}

var (
	headerName  = regexp.MustCompile("^[\\w!#$%&'*+.^`|~-]+$")
	placeholder = regexp.MustCompile(`\\\{\w+\\\}`) // a {name}, after regexp.QuoteMeta
)

// Sources reads token_from.
func (r Reader) Sources() (sources []Source) {
	for _, text := range r.List("token_from") {
		kind, name, _ := strings.Cut(text, ":")
		s := Source{Kind: kind, Name: strings.TrimSpace(name)}
		switch {
		case text == "bearer", kind == "query" && s.Name != "", (kind == "header" || kind == "cookie") && headerName.MatchString(s.Name):
		case kind == "path" && strings.HasPrefix(s.Name, "/") && strings.Count(s.Name, "{token}") == 1 && !strings.Contains(s.Name, "?"):
			// Each {name} stands for one segment, or a part of one.
			pattern := strings.Replace(regexp.QuoteMeta(s.Name), `\{token\}`, "([^/]+)", 1)
			s.Path = regexp.MustCompile("^" + placeholder.ReplaceAllLiteralString(pattern, "[^/]+") + "$")
		default:
			r.Fault("token_from", "each item must be query:NAME, header:NAME, cookie:NAME, bearer, or a path such as path:/reset/{token}/")
		}
		sources = append(sources, s)
	}
	return sources
}
