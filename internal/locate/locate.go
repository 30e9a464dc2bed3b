// Package locate finds the token in a request.
package locate

import (
	"errors"
	"net/http"
	"slices"
	"strings"

	"oncegate/internal/tidy"
)

// The ways in which no single token is found.
var (
	ErrMissing   = errors.New("no token")
	ErrTwoTokens = errors.New("two different tokens in one place")
	ErrTooLarge  = errors.New("the body is over 64 KiB")
	ErrBadBody   = errors.New("the body cannot be read")
)

// InGatewayRequest looks in each of the sources in turn.
func InGatewayRequest(sources []Source, uri string, header http.Header) (string, error) {
	for _, source := range sources {
		if token, err := first(source.values(uri, header)); !errors.Is(err, ErrMissing) {
			return token, err
		}
	}
	return "", ErrMissing
}

// Question is what an application asks: a token, and the request that it came with.
type Question struct{ Token, Path, Method string }

// InAPIRequest looks in the query, then in the body, then in a Bearer header.
func InAPIRequest(w http.ResponseWriter, r *http.Request) (q Question, err error) {
	posted, err := inBody(w, r)
	if err != nil {
		return q, err
	}
	// Two that differ are as good as none, and match no token.
	q.Path = only(append(inQuery(r.URL.RawQuery, "path"), posted["path"]...))
	q.Method = only(append(inQuery(r.URL.RawQuery, "method"), posted["method"]...))
	q.Token, err = first(inQuery(r.URL.RawQuery, "token"), posted["token"], inBearer(r.Header))
	return q, err
}

func only(values []string) string {
	if values = slices.Compact(values); len(values) == 1 {
		return values[0]
	}
	return ""
}

// Bearer looks in a Bearer header alone.
func Bearer(header http.Header) (string, error) { return first(inBearer(header)) }

// first takes the token of the first place that has one. Within a place all must agree,
// or the application could act on another token than the one that was spent.
func first(places ...[]string) (string, error) {
	for _, values := range places {
		if strings.Join(values, "") == "" {
			continue
		}
		for _, value := range values {
			if value != values[0] && tidy.Trim(value) != tidy.Trim(values[0]) {
				return "", ErrTwoTokens
			}
		}
		return values[0], nil
	}
	return "", ErrMissing
}

// inQuery does not use url.ParseQuery, which drops a value that it dislikes without saying which.
func inQuery(query, name string) (values []string) {
	for pair := range strings.SplitSeq(query, "&") {
		// A link that was copied out of HTML has &amp; for &.
		if key, value, _ := strings.Cut(pair, "="); strings.ReplaceAll(unescape(key), "amp;", "") == name {
			values = append(values, unescape(value))
		}
	}
	return values
}

func unescape(text string) string { return tidy.Unescape(strings.ReplaceAll(text, "+", " ")) }

func inBearer(header http.Header) (values []string) {
	for _, line := range header.Values("Authorization") {
		if scheme, value, _ := strings.Cut(line, " "); strings.EqualFold(scheme, "Bearer") {
			values = append(values, strings.TrimLeft(value, " "))
		}
	}
	return values
}
