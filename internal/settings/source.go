package settings

import (
	"regexp"
	"strings"
)

// Source is one item of token_from: a place in which a client's request may carry the token.
type Source struct {
	Kind, Name string
	Path       *regexp.Regexp // for the kind "path": it matches the whole path, and captures the token
	PathStart  *regexp.Regexp // the same without its last slash, and with any text behind it
	// before and after are the rest of the token's segment, cut at each other {name}.
	before, after []string
}

var (
	headerName   = regexp.MustCompile("^[\\w!#$%&'*+.^`|~-]+$")
	placeholder  = regexp.MustCompile(`\\\{\w+\\\}`) // a {name}, after regexp.QuoteMeta
	tokenSegment = regexp.MustCompile(`([^/]*)\{token\}([^/]*)`)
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
			pattern = "^" + placeholder.ReplaceAllLiteralString(pattern, "[^/]+")
			s.Path, s.PathStart = regexp.MustCompile(pattern+"$"), regexp.MustCompile(strings.TrimSuffix(pattern, "/"))
			around := tokenSegment.FindStringSubmatch(s.Name)
			s.before, s.after = namedPart.Split(around[1], -1), namedPart.Split(around[2], -1)
		default:
			r.Fault("token_from", "each item must be query:NAME, header:NAME, cookie:NAME, bearer, or a path such as path:/reset/{token}/")
		}
		sources = append(sources, s)
	}
	return sources
}

// TokensIn lists the parts of a path's segment that {token} could stand for, up to a number.
// There are several if it shares the segment with another {name}, since a token can hold a hyphen too.
func (s Source) TokensIn(segment string, most int) (tokens []string) {
	opening, closing := s.before[len(s.before)-1], s.after[0]
	var starts, ends []int
	for i := range len(segment) + 1 {
		if strings.HasSuffix(segment[:i], opening) && (len(s.before) > 1 || i == len(opening)) {
			starts = append(starts, i)
		}
		if strings.HasPrefix(segment[i:], closing) && (len(s.after) > 1 || i == len(segment)-len(closing)) {
			ends = append(ends, i)
		}
	}
	for _, start := range starts {
		for i := len(ends) - 1; i >= 0 && ends[i] > start && len(tokens) < most; i-- {
			tokens = append(tokens, segment[start:ends[i]])
		}
	}
	return tokens
}
