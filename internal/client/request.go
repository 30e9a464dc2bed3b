// Package client holds a client's request, and says what that request shows of whoever sent it. It does no I/O.
package client

import (
	"net/http"
	"slices"
	"strings"
)

// Request is a request as its sender wrote it.
type Request struct {
	Method string
	URI    string // the path and the query, neither decoded nor cleaned
	Header http.Header
	Body   []byte // nil unless the entry point has read it
	// MoreBody is set if the body goes on after Body, and the rest will follow the request to the application.
	MoreBody bool
}

// Path is the URI without its query.
func (r Request) Path() string {
	path, _, _ := strings.Cut(r.URI, "?")
	return path
}

// Query is what follows the first question mark.
func (r Request) Query() string {
	_, query, _ := strings.Cut(r.URI, "?")
	return query
}

// OnlyValue is the value of a header or a field that may be repeated.
// It is "" for two values that differ, of which the application might read the other.
func OnlyValue(values []string) string {
	isOther := func(value string) bool { return value != values[0] }
	if len(values) == 0 || slices.ContainsFunc(values, isOther) {
		return ""
	}
	return values[0]
}

// Cookies lists the value of each cookie with this name.
func Cookies(header http.Header, name string) (values []string) {
	r := http.Request{Header: header}
	for _, cookie := range r.CookiesNamed(name) {
		values = append(values, cookie.Value)
	}
	return values
}

// NewCookie is one of oncegate's own cookies. With seconds below 0, it removes that cookie.
func NewCookie(name, value string, seconds int, overHTTPS bool) *http.Cookie {
	return &http.Cookie{ //nolint:gosec // It is Secure wherever the site is.
		Name:     name,
		Value:    value,
		Path:     "/",
		MaxAge:   seconds,
		HttpOnly: true,
		SameSite: http.SameSiteLaxMode, // A link in a mail is opened from another site.
		Secure:   overHTTPS,
	}
}
