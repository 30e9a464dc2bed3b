package locate

import (
	"net/url"
	"strings"

	"oncegate/internal/signing"
)

// withListedCase spells a path as the policy's paths do, if it differs from one of them only in case.
// A pattern matches in any case, so /Activate/ spends the token, and most applications would answer it with a 404.
func (p *Rules) withListedCase(uri string) string {
	path, _, _ := strings.Cut(uri, "?")
	repaired := path
	for _, pattern := range p.Paths {
		spelt, matches := pattern.respell(path)
		switch {
		case matches && spelt == path:
			return uri
		case matches && repaired == path:
			repaired = spelt
		}
	}
	return repaired + uri[len(path):]
}

// respell changes only whole segments that the pattern spells out, and leaves those that have a {name}.
// The path may go on after the pattern only if that ends in {name...}, or holds the token and so may have joined text.
func (p Pattern) respell(path string) (spelt string, matches bool) {
	segments := strings.Split(path, "/")
	next := 0
	for i, segment := range segments {
		decoded := signing.Unescape(segment)
		switch {
		case segment == "":
			continue
		case next == len(p.typed):
			return strings.Join(segments, "/"), p.rest || p.ofSource
		case !matchSegment(p.segments[next], foldCase(decoded)):
			return "", false
		case p.typed[next] != "" && decoded != p.typed[next]:
			segments[i] = url.PathEscape(p.typed[next])
		}
		next++
	}
	return strings.Join(segments, "/"), next == len(p.typed)
}
