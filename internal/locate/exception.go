package locate

import (
	"errors"
	"regexp"
	"slices"
	"strings"

	"oncegate/internal/signing"
)

// Exception is one item of except_paths. It is for one exact
// spelling, since the application could take any other for a guarded path.
type Exception struct {
	spellings []*regexp.Regexp // as it was typed, and as a browser sends it
}

// plainText is what a {name} may stand for. No server decodes any of it, or ends a segment at it.
const plainText = `([\w.~!$&'()*+,:=@-]+)`

// ParseException reads one item of except_paths.
func ParseException(text string) (e Exception, err error) {
	if !isPlainPath(namedPart.ReplaceAllString(text, "x")) || strings.Contains(text, "*") {
		return e, errors.New("each item must be an exact path such as /activate/complete/, " +
			"in which {name} may stand for one segment; it takes no {name...}, * or query")
	}
	asTyped := func(part string) string { return part }
	asSent := func(part string) string { return escapePath(signing.Unescape(part)) }
	for _, spell := range []func(string) string{asTyped, asSent} {
		parts := namedPart.Split(text, -1)
		for i, part := range parts {
			parts[i] = regexp.QuoteMeta(strings.ToValidUTF8(spell(part), ""))
		}
		e.spellings = append(e.spellings, regexp.MustCompile("^"+strings.Join(parts, plainText)+"$"))
	}
	return e, nil
}

func (e Exception) matches(rawPath string) bool {
	hasOtherReadings := func(text string) bool { return !hasOneReading("/" + text) }
	return slices.ContainsFunc(e.spellings, func(spelling *regexp.Regexp) bool {
		match := spelling.FindStringSubmatch(rawPath)
		return match != nil && !slices.ContainsFunc(match[1:], hasOtherReadings)
	})
}

func (p *Rules) excepts(rawPath string) bool {
	return slices.ContainsFunc(p.ExceptPaths, func(e Exception) bool { return e.matches(rawPath) })
}

// exceptsAllOf puts a text in for each {name} that no path would spell out, so that only a {name} matches it.
func (p *Rules) exceptsAllOf(pattern Pattern) bool {
	return p.excepts(namedPart.ReplaceAllString(pattern.Text, "~any~"))
}
