package locate

import (
	"errors"
	"net/http"
	"regexp"
	"strings"

	"oncegate/internal/tidy"
)

// Source is one place in which a client's request may carry the token.
type Source struct {
	Kind   string
	values func(uri string, header http.Header) []string
}

var (
	fieldName   = regexp.MustCompile("^[\\w!#$%&'*+.^`|~-]+$")
	placeholder = regexp.MustCompile(`\\\{\w+\\\}`) // in a quoted pattern
)

// ParseSource reads one item of token_from.
func ParseSource(text string) (Source, error) {
	kind, name, _ := strings.Cut(text, ":")
	s := Source{Kind: kind}
	switch name = strings.TrimSpace(name); {
	case text == "bearer":
		s.values = func(_ string, header http.Header) []string { return inBearer(header) }
	case kind == "query" && name != "":
		s.values = func(uri string, _ http.Header) []string {
			_, query, _ := strings.Cut(uri, "?")
			return inQuery(query, name)
		}
	case kind == "header" && fieldName.MatchString(name):
		s.values = func(_ string, header http.Header) []string { return header.Values(name) }
	case kind == "cookie" && fieldName.MatchString(name):
		s.values = func(_ string, header http.Header) (values []string) {
			for _, cookie := range (&http.Request{Header: header}).CookiesNamed(name) {
				values = append(values, cookie.Value)
			}
			return values
		}
	case kind == "path" && strings.HasPrefix(name, "/") && strings.Count(name, "{token}") == 1 && !strings.Contains(name, "?"):
		s.values = inPath(name)
	default:
		return s, errors.New("each item must be query:NAME, header:NAME, cookie:NAME, bearer, or a path such as path:/reset/{token}/")
	}
	return s, nil
}

// inPath matches the whole path. Each {name} stands for one segment, or a part of one.
func inPath(pattern string) func(string, http.Header) []string {
	whole := regexp.MustCompile("^" + placeholder.ReplaceAllStringFunc(regexp.QuoteMeta(pattern), func(name string) string {
		if name == `\{token\}` {
			return "([^/]+)"
		}
		return "[^/]+"
	}) + "$")
	return func(uri string, _ http.Header) []string {
		if match := whole.FindStringSubmatch(Path(uri)); match != nil {
			return match[1:]
		}
		return nil
	}
}

// Path is a URI's path, decoded and not cleaned. It is empty if it holds an encoded slash,
// on whose meaning applications differ.
func Path(uri string) string {
	path, _, _ := strings.Cut(uri, "?")
	decoded := tidy.Unescape(path)
	if strings.Count(decoded, "/") != strings.Count(path, "/") {
		return ""
	}
	return decoded
}
