package locate

import (
	"path"
	"regexp"
	"slices"
	"strings"

	"oncegate/internal/result"
	"oncegate/internal/signing"
)

var (
	encodedSlash  = strings.NewReplacer("%2F", "%252F", "%2f", "%252f")
	pathParameter = regexp.MustCompile(`;[^/]*`)
	leadingHost   = regexp.MustCompile(`^/[/\\]+[^/\\]*`)
	encodedDot    = strings.NewReplacer("%2e", ".", "%2E", ".")
)

// rereadings are what a gateway or an application may do to a path before it routes. Each may or may not happen.
var rereadings = []func(string) string{
	withoutFragment,
	withoutHost,
	withoutDotSegments,
	withoutParameters,
	unescapeSegments,
	signing.Unescape,
	func(p string) string { return strings.ReplaceAll(p, `\`, "/") },
	withoutParameters,
	withoutDotSegments,
	afterScript(regexp.MustCompile(`/index\.php`)),
	afterScript(regexp.MustCompile(`(?i)/index\.php`)), // Some file systems ignore case.
	func(p string) string { return path.Clean("/" + p) },
}

// afterScript gives the part of a path on which PHP frameworks route.
func afterScript(name *regexp.Regexp) func(string) string {
	return func(p string) string {
		at := name.FindStringIndex(p)
		if at == nil {
			return p
		}
		return p[at[1]:]
	}
}

func withoutFragment(p string) string {
	p, _, _ = strings.Cut(p, "#")
	return p
}

// withoutHost is for an application that resolves the path against its own URL, and so takes //a/b for /b on host a.
func withoutHost(p string) string { return leadingHost.ReplaceAllLiteralString(p, "") }

// withoutDotSegments does as the URL parser of browsers and Node.js.
// Unlike path.Clean, it lets .. remove an empty segment, so that /a//../b is /a/b.
func withoutDotSegments(p string) string {
	var kept []string
	for segment := range strings.SplitSeq(strings.TrimPrefix(strings.ReplaceAll(p, `\`, "/"), "/"), "/") {
		switch encodedDot.Replace(segment) {
		case ".":
		case "..":
			kept = kept[:max(0, len(kept)-1)]
		default:
			kept = append(kept, segment)
		}
	}
	return "/" + strings.Join(kept, "/")
}

// unescapeSegments leaves an encoded slash inside its segment.
func unescapeSegments(p string) string { return signing.Unescape(encodedSlash.Replace(p)) }

func withoutParameters(p string) string { return pathParameter.ReplaceAllLiteralString(p, "") }

// maxReadings bounds the bytes of all the readings of one path. An honest path has at most a few readings.
const maxReadings = 64 << 10

var errTooManyReadings = result.Refusal{
	Result: result.TooLarge,
	Detail: "The path is too long, for the number of ways in which it can be read.",
}

// readingsOf lists the ways in which a path may be understood. A plain path has one.
func readingsOf(raw string) ([]string, error) {
	readings := []string{raw}
	size := len(raw)
	if size <= maxReadings && hasOneReading(raw) {
		return readings, nil
	}
	for _, reread := range rereadings {
		for _, reading := range readings {
			other := reread(reading)
			if !slices.Contains(readings, other) {
				readings = append(readings, other)
				size += len(other)
			}
			if size > maxReadings {
				return nil, errTooManyReadings
			}
		}
	}
	return readings, nil
}

// hasOneReading is a quick test, which spares most paths the rereadings.
func hasOneReading(raw string) bool {
	return !strings.ContainsAny(raw, `%;#\`) &&
		!strings.Contains(raw, "/.") &&
		!strings.HasPrefix(raw, "//") &&
		!strings.Contains(strings.ToLower(raw), ".php")
}
