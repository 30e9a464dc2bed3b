package locate

// This file says which paths a policy lists.

import (
	"errors"
	"path"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"oncegate/internal/signing"
)

// Pattern is one item of paths. It ignores case, and empty segments.
type Pattern struct {
	Text     string
	segments []string // patterns for path.Match
	typed    []string // each segment in its own case, or "" for one that has a {name}
	rest     bool     // it ends with {name...}
	ofSource bool     // it comes from a path: in token_from
}

const (
	anyText       = "?*"
	patternAdvice = "write {name} for one segment, and {name...} at the end for the rest"
)

var (
	namedPart   = regexp.MustCompile(`\{\w+\}`)
	namedRest   = regexp.MustCompile(`/\{\w+\.\.\.\}/?$`)
	globEscaper = strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`)
)

// ParsePattern reads one item of paths. After an error the pattern can still be compared with others.
func ParsePattern(text string) (Pattern, error) {
	bare := namedPart.ReplaceAllString(namedRest.ReplaceAllString(text, "/"), "x")
	var err error
	switch {
	case !isPlainPath(bare):
		err = errors.New("each item must start with /, and have no query, host, . or .. in it; " + patternAdvice)
	case strings.ContainsAny(bare, "*<>$^"):
		err = errors.New("takes no *, <name> or regular expression; " + patternAdvice)
	}
	return newPattern(text), err
}

func isPlainPath(text string) bool {
	segments := splitPath(text)
	return strings.HasPrefix(text, "/") &&
		!strings.HasPrefix(text, "//") &&
		!strings.ContainsAny(text, "?#{}") &&
		!slices.Contains(segments, ".") &&
		!slices.Contains(segments, "..")
}

func newPattern(text string) Pattern {
	p := Pattern{Text: text, rest: namedRest.MatchString(text)}
	for _, segment := range splitPath(namedRest.ReplaceAllString(text, "")) {
		segment = signing.Unescape(segment)
		if namedPart.MatchString(segment) {
			p.typed = append(p.typed, "")
		} else {
			p.typed = append(p.typed, segment)
		}
		segment = globEscaper.Replace(foldCase(segment))
		p.segments = append(p.segments, namedPart.ReplaceAllLiteralString(segment, anyText))
	}
	return p
}

// splitPath leaves out the empty segments.
func splitPath(path string) []string {
	return strings.FieldsFunc(path, func(c rune) bool { return c == '/' })
}

// foldCase gives one spelling to all the cases of a path. It goes through upper case, where ſ meets s.
func foldCase(text string) string {
	return strings.Map(func(c rune) rune { return unicode.ToLower(unicode.ToUpper(c)) }, text)
}

// foldedSegments is the form in which a path is compared with a pattern.
func foldedSegments(path string) []string { return splitPath(foldCase(path)) }

func (p Pattern) matches(folded []string) bool {
	if len(folded) < len(p.segments) || len(folded) > len(p.segments) && !p.rest {
		return false
	}
	return slices.EqualFunc(p.segments, folded[:len(p.segments)], matchSegment)
}

func matchSegment(pattern, segment string) bool {
	matches, _ := path.Match(pattern, segment) // globEscaper leaves no pattern malformed.
	return matches
}

// Remounted gives a path the start of this pattern, in each way that makes it match. A site may serve a package under
// any prefix. What is left of the path must match at least one segment that the pattern spells out.
func (p Pattern) Remounted(path string) (paths []string) {
	own, segments := splitPath(p.Text), splitPath(path)
	for kept := 1; kept <= min(len(p.typed), len(segments)); kept++ {
		replaced := len(p.typed) - kept
		moved := "/" + strings.Join(slices.Concat(own[:replaced], segments[len(segments)-kept:]), "/")
		if strings.HasSuffix(p.Text, "/") {
			moved += "/"
		}
		if strings.Join(p.typed[replaced:], "") != "" && p.matches(foldedSegments(moved)) {
			paths = append(paths, moved)
		}
	}
	return paths
}

// overlaps reports that some path matches both.
func (p Pattern) overlaps(q Pattern) bool {
	if len(p.segments) > len(q.segments) {
		p, q = q, p
	}
	if len(p.segments) < len(q.segments) && !p.rest {
		return false
	}
	return slices.EqualFunc(p.segments, q.segments[:len(p.segments)], segmentsOverlap)
}

func segmentsOverlap(a, b string) bool {
	x := strings.Split(a, anyText)
	y := strings.Split(b, anyText)
	switch {
	case a == b:
		return true
	case len(x) == 1:
		return matchSegment(b, a)
	case len(y) == 1:
		return matchSegment(a, b)
	}
	// Both have a {name}, which can take up whatever lies between their first and last parts.
	endX, endY := x[len(x)-1], y[len(y)-1]
	startAlike := strings.HasPrefix(x[0], y[0]) || strings.HasPrefix(y[0], x[0])
	endAlike := strings.HasSuffix(endX, endY) || strings.HasSuffix(endY, endX)
	return startAlike && endAlike
}

// SharedPath returns a pattern of each policy that match one path, unless except_paths gives that path to one of them.
func SharedPath(a, b *Rules) (ofA, ofB string, found bool) {
	for _, x := range a.Paths {
		for _, y := range b.Paths {
			if x.overlaps(y) && !a.exceptsAllOf(y) && !b.exceptsAllOf(x) {
				return x.Text, y.Text, true
			}
		}
	}
	return "", "", false
}

// ListsPath reports that one of the policy's paths matches a path as a person wrote it, in that one reading only.
func (p *Rules) ListsPath(raw string) bool { return p.lists(foldedSegments(signing.Unescape(raw))) }

func (p *Rules) lists(folded []string) bool { return p.patternFor(folded) != "" }

// patternFor is the first of the policy's paths that matches, as it was typed, or "".
func (p *Rules) patternFor(folded []string) string {
	for _, pattern := range p.Paths {
		if pattern.matches(folded) || p.PathSuffixes && pattern.matches(withoutSuffix(folded)) {
			return pattern.Text
		}
	}
	return ""
}

// RouteOf is the pattern that matches any reading of a request's path, or "".
func (p *Rules) RouteOf(rawPath string) string {
	if p.Paths == nil {
		return ""
	}
	readings, _ := readingsOf(rawPath) // A path that has too many has none.
	for _, reading := range readings {
		route := p.patternFor(foldedSegments(reading))
		if route != "" {
			return route
		}
	}
	return ""
}

// withoutSuffix takes an ending such as .json off the last segment.
func withoutSuffix(segments []string) []string {
	if len(segments) == 0 {
		return segments
	}
	last := len(segments) - 1
	return append(segments[:last:last], strings.TrimSuffix(segments[last], path.Ext(segments[last])))
}
