// Package client holds a client's request, and says what that request shows of whoever sent it. It does no I/O.
package client

import (
	"net/http"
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

// Cookies lists the value of each cookie with this name.
func Cookies(header http.Header, name string) (values []string) {
	r := http.Request{Header: header}
	for _, cookie := range r.CookiesNamed(name) {
		values = append(values, cookie.Value)
	}
	return values
}
