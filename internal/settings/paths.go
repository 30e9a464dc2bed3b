package settings

import (
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"oncegate/internal/signing"
)

// PathPattern is one item of paths. It ignores case, and empty segments.
type PathPattern struct {
	Text     string
	segments []string // patterns for path.Match
	rest     bool     // it ends with {name...}
}

const anyText = "?*"

var (
	namedPart   = regexp.MustCompile(`\{\w+\}`)
	namedRest   = regexp.MustCompile(`/\{\w+\.\.\.\}/?$`)
	globEscaper = strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`)
)

// FoldCase gives one spelling to all the cases of a path. It goes through upper case, where ſ meets s.
func FoldCase(text string) string {
	return strings.Map(func(c rune) rune { return unicode.ToLower(unicode.ToUpper(c)) }, text)
}

// Segments splits a path, and leaves out the empty segments.
func Segments(path string) []string {
	return strings.FieldsFunc(path, func(c rune) bool { return c == '/' })
}

func newPathPattern(text string) PathPattern {
	p := PathPattern{Text: text, rest: namedRest.MatchString(text)}
	for _, segment := range Segments(namedRest.ReplaceAllString(text, "")) {
		segment = globEscaper.Replace(FoldCase(signing.Unescape(segment)))
		p.segments = append(p.segments, namedPart.ReplaceAllLiteralString(segment, anyText))
	}
	return p
}

// Matches takes the segments of a path that has been decoded and been through FoldCase.
func (p PathPattern) Matches(segments []string) bool {
	if len(segments) < len(p.segments) || len(segments) > len(p.segments) && !p.rest {
		return false
	}
	return slices.EqualFunc(p.segments, segments[:len(p.segments)], matchSegment)
}

func matchSegment(pattern, segment string) bool {
	matches, _ := path.Match(pattern, segment) // globEscaper leaves no pattern malformed.
	return matches
}

// overlaps reports that some path matches both.
func (p PathPattern) overlaps(q PathPattern) bool {
	if len(p.segments) > len(q.segments) {
		p, q = q, p
	}
	if len(p.segments) < len(q.segments) && !p.rest {
		return false
	}
	return slices.EqualFunc(p.segments, q.segments[:len(p.segments)], func(a, b string) bool {
		x, y := strings.Split(a, anyText), strings.Split(b, anyText)
		if len(x) == 1 || len(y) == 1 {
			return a == b || len(x) == 1 && matchSegment(b, a) || len(y) == 1 && matchSegment(a, b)
		}
		endX, endY := x[len(x)-1], y[len(y)-1]
		return (strings.HasPrefix(x[0], y[0]) || strings.HasPrefix(y[0], x[0])) && (strings.HasSuffix(endX, endY) || strings.HasSuffix(endY, endX))
	})
}

// SharedPath returns a pattern of each policy that match one path, unless except_paths gives that path to one of them.
func SharedPath(a, b *Policy) (ofA, ofB string, found bool) {
	for _, x := range a.Paths {
		for _, y := range b.Paths {
			if x.overlaps(y) && !slices.Contains(a.ExceptPaths, y.Text) && !slices.Contains(b.ExceptPaths, x.Text) {
				return x.Text, y.Text, true
			}
		}
	}
	return "", "", false
}

// Paths reads paths, and adds the patterns of token_from.
func (r Reader) Paths(sources []Source) (patterns []PathPattern) {
	for _, text := range r.List("paths") {
		switch bare := namedPart.ReplaceAllString(namedRest.ReplaceAllString(text, "/"), "x"); {
		case !isPlainPath(bare):
			r.Fault("paths", "each item must start with /, and have no query, host, . or .. in it; write {name} for one segment, and {name...} at the end for the rest")
		case strings.ContainsAny(bare, "*<>$^"):
			r.Fault("paths", "takes no *, <name> or regular expression; write {name} for one segment, and {name...} at the end for the rest")
		}
		patterns = append(patterns, newPathPattern(text))
	}
	for _, source := range sources {
		if source.Path != nil {
			patterns = append(patterns, newPathPattern(source.Name))
		}
	}
	return patterns
}

// ExceptPaths reads except_paths.
func (r Reader) ExceptPaths() (paths []string) {
	for _, text := range r.List("except_paths") {
		if !isPlainPath(text) || strings.Contains(text, "*") {
			r.Fault("except_paths", "each item must be one exact path, such as /activate/complete/, with no {name}, * or query")
		}
		paths = append(paths, text, (&url.URL{Path: signing.Unescape(text)}).EscapedPath())
	}
	return paths
}

func isPlainPath(text string) bool {
	segments := Segments(text)
	return strings.HasPrefix(text, "/") && !strings.HasPrefix(text, "//") && !strings.ContainsAny(text, "?#{}") &&
		!slices.Contains(segments, ".") && !slices.Contains(segments, "..")
}

// Claims reports that one of the policy's paths matches. It takes segments as Matches does.
func (p *Policy) Claims(segments []string) bool {
	listed := func(segments []string) bool {
		return slices.ContainsFunc(p.Paths, func(pattern PathPattern) bool { return pattern.Matches(segments) })
	}
	return listed(segments) || p.Signing.Kind().PathSuffixes && listed(withoutSuffix(segments))
}

// ClaimsPath is Claims for a path as a person wrote it, and in that one reading only.
func (p *Policy) ClaimsPath(raw string) bool {
	return p.Claims(Segments(FoldCase(signing.Unescape(raw))))
}

// withoutSuffix takes an ending such as .json off the last segment.
func withoutSuffix(segments []string) []string {
	if len(segments) == 0 {
		return segments
	}
	last := len(segments) - 1
	return append(segments[:last:last], strings.TrimSuffix(segments[last], path.Ext(segments[last])))
}
