package web

// This file mends the URL around a token. internal/signing/repair.go mends the token itself.

import (
	"net/url"
	"regexp"
	"slices"
	"strings"

	"oncegate/internal/settings"
	"oncegate/internal/signing"
)

// inDamagedPath finds a valid token in a path that has lost or gained its last slash, or has text joined on behind.
func inDamagedPath(p *settings.Policy, uri string) (string, error) {
	path, _, _ := strings.Cut(uri, "?")
	for _, source := range p.TokenFrom {
		if source.PathStart == nil {
			continue
		}
		match := source.PathStart.FindStringSubmatch(signing.Unescape(path))
		if match == nil {
			continue
		}
		if _, err := signing.Read(p.Format, match[1]); err != nil {
			continue
		}
		// The text behind it could lead the application to another token, as in /reset/MINE/../SPENT/.
		readings, err := readingsOf(path)
		if err != nil {
			return "", err
		}
		found, err := validTokens([]*settings.Policy{p}, path, readings, nil, match[1])
		if err != nil {
			return "", err
		}
		return theOneToken(p, match[1], found)
	}
	return "", errMissing
}

// usualFormat is an ending that asks for a kind of answer, and so is no joined text.
var usualFormat = regexp.MustCompile(`^\.(json|xml|html|js|turbo_stream|pdf|csv|ics|txt|zip)$`)

// repairedURI is the link as it was sent, for an application that checks the token itself. given is the
// text that the request had, and token is that text after its repair. A URI that needs no repair stays byte for byte.
func repairedURI(p *settings.Policy, uri, given, token string) string {
	path, query, hasQuery := strings.Cut(uri, "?")
	for _, source := range p.TokenFrom {
		switch source.Kind {
		case "url":
			return token
		case "query":
			query = repairedQuery(query, source.Name, given, token)
		case "path":
			if !usualFormat.MatchString(strings.TrimPrefix(given, token)) {
				path = withoutJoinedText(p, source, repairedSegments(path, given, token), token)
			}
		}
	}
	if hasQuery {
		return path + "?" + query
	}
	return path
}

func repairedQuery(query, name, given, token string) string {
	pairs := strings.Split(query, "&")
	for i, pair := range pairs {
		key, _, _ := strings.Cut(pair, "=")
		if q := readParameter(pair); q.name == name && (q.value != token || unescape(key) != name) && signing.Trim(q.value) == signing.Trim(given) {
			pairs[i] = url.QueryEscape(name) + "=" + strings.ReplaceAll(url.QueryEscape(token), "%3A", ":")
		}
	}
	return strings.Join(pairs, "&")
}

func repairedSegments(path, given, token string) string {
	segments := strings.Split(path, "/")
	for i, segment := range segments {
		if decoded := signing.Unescape(segment); given != token && strings.Contains(decoded, given) {
			segments[i] = url.PathEscape(strings.Replace(decoded, given, token, 1))
		}
	}
	return strings.Join(segments, "/")
}

// withoutJoinedText ends a path as the source's pattern does, unless the policy lists the path as it is.
func withoutJoinedText(p *settings.Policy, source settings.Source, path, token string) string {
	decoded := signing.Unescape(path)
	start := source.PathStart.FindString(decoded)
	isListed := slices.ContainsFunc(p.TokenFrom, func(s settings.Source) bool { return s.Path != nil && s.Path.MatchString(decoded) }) ||
		slices.ContainsFunc(p.Paths, func(pattern settings.PathPattern) bool {
			return pattern.Text != source.Name && pattern.Matches(settings.Segments(settings.FoldCase(decoded)))
		})
	if isListed || !strings.Contains(start, token) {
		return path
	}
	if strings.HasSuffix(source.Name, "/") {
		start += "/"
	}
	return (&url.URL{Path: start}).EscapedPath()
}
