// Package gateway reads a client's request out of a gateway's question about it.
//
// A dialect reads only the headers that its own gateway overwrites. Any other may come
// straight from the client, so there is no fallback from one dialect to another.
package gateway

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
)

// Original is the client's request.
type Original struct {
	Method string
	URI    string
	ID     string // the gateway's own id for it, if the route has one
}

// Dialect is one gateway's way of asking.
type Dialect struct {
	Name     string
	Patterns []string // its routes, with {policy} and perhaps {id}
	// DropsBody is set for a gateway that cannot relay a body, and hangs up when it is sent one.
	DropsBody bool

	methodHeader, uriHeader string
}

// Dialects are the gateways that oncegate answers.
var Dialects = []*Dialect{
	{
		Name: "nginx", Patterns: []string{"/auth/nginx/{policy}", "/auth/nginx/{policy}/{id}"}, DropsBody: true,
		methodHeader: "X-Original-Method", uriHeader: "X-Original-URI",
	},
	{
		Name: "traefik", Patterns: []string{"/auth/traefik/{policy}"},
		methodHeader: "X-Forwarded-Method", uriHeader: "X-Forwarded-Uri",
	},
}

// A variable that the gateway did not expand would make every request a repeat of the first.
var requestID = regexp.MustCompile(`^[\w.-]*$`)

// Read fails when the gateway's configuration is wrong. Its errors quote nothing from r.
func (d *Dialect) Read(r *http.Request) (Original, error) {
	original := Original{Method: r.Header.Get(d.methodHeader), URI: r.Header.Get(d.uriHeader), ID: r.PathValue("id")}
	for _, name := range []string{d.uriHeader, d.methodHeader} {
		if values := r.Header.Values(name); len(values) != 1 || values[0] == "" {
			return original, fmt.Errorf("it must send the header %s, once", name)
		}
	}
	if !requestID.MatchString(original.ID) {
		return original, errors.New("the request id at the end of the path is a variable that was not expanded")
	}
	return original, nil
}

// Recognise guesses which gateway sent a request to a route that is not for gateways.
// What it returns may come from a client, so it is only ever a reason to refuse.
func Recognise(r *http.Request) (*Dialect, Original) {
	for _, d := range Dialects {
		if original, _ := d.Read(r); original.URI != "" {
			return d, original
		}
	}
	return nil, Original{}
}
