// Package locate finds the token in a request.
package locate

import (
	"errors"
	"net/http"
	"net/url"
	"strings"
)

const field = "token"

// The ways in which no single token is found.
var (
	ErrMissing   = errors.New("no token")
	ErrTwoTokens = errors.New("two different tokens in one place")
	ErrTooLarge  = errors.New("the body is over 64 KiB")
	ErrBadBody   = errors.New("the body cannot be read")
)

// InGatewayRequest looks in the query, then in a Bearer header.
func InGatewayRequest(uri string, header http.Header) (string, error) {
	_, query, _ := strings.Cut(uri, "?")
	return first(inQuery(query, field), inBearer(header))
}

// InAPIRequest looks in the query, then in the body, then in a Bearer header.
func InAPIRequest(w http.ResponseWriter, r *http.Request) (string, error) {
	posted, err := inBody(w, r)
	if err != nil {
		return "", err
	}
	return first(inQuery(r.URL.RawQuery, field), posted, inBearer(r.Header))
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
			if value != values[0] {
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
		if key, value, _ := strings.Cut(pair, "="); unescape(key) == name {
			values = append(values, unescape(value))
		}
	}
	return values
}

func unescape(text string) string {
	if decoded, err := url.QueryUnescape(text); err == nil {
		return decoded
	}
	return text
}

func inBearer(header http.Header) (values []string) {
	for _, line := range header.Values("Authorization") {
		if scheme, value, _ := strings.Cut(line, " "); strings.EqualFold(scheme, "Bearer") {
			values = append(values, strings.TrimLeft(value, " "))
		}
	}
	return values
}
