package gateway

import (
	"fmt"
	"net/http"
	"strings"

	"oncegate/internal/client"
)

// Dialect is one gateway's way of asking, at /site/NAME or /auth/NAME/POLICY. It reads only the headers that its
// gateway overwrites. Any other may come straight from the client, so no dialect falls back on another.
type Dialect struct {
	Name string
	// HasID is set where the path may go on with the gateway's request id.
	HasID bool
	// dropsBody is set for a gateway that cannot relay a body, and hangs up when it is sent one.
	dropsBody bool
	// noPages is set where a page cannot reach the client in any other way either.
	noPages bool
	// read gives the request that the gateway asks about. It fails when
	// the gateway's configuration is wrong. Its errors quote nothing from the request.
	read func(*http.Request) (client.Request, error)
}

var nginx = &Dialect{
	Name:      "nginx",
	HasID:     true,
	dropsBody: true,
	read:      fromHeaders("X-Original-Method", "X-Original-URI"),
}

// Dialects are the gateways that say in headers what the client asked for.
var Dialects = []*Dialect{
	nginx,
	{Name: "traefik", read: fromHeaders("X-Forwarded-Method", "X-Forwarded-Uri")},
	{Name: "caddy", HasID: true, read: fromHeaders("X-Forwarded-Method", "X-Forwarded-Uri")},
	{
		Name:      "ingress-nginx",
		HasID:     true,
		dropsBody: true,
		noPages:   true,
		read:      fromHeaders("X-Original-Method", "X-Original-URL"),
	},
}

// Envoy puts the client's path after the policy, so its route must not clean that path.
var Envoy = &Dialect{Name: "envoy", read: readEnvoy}

func fromHeaders(methodHeader, uriHeader string) func(*http.Request) (client.Request, error) {
	methodKey := http.CanonicalHeaderKey(methodHeader)
	uriKey := http.CanonicalHeaderKey(uriHeader)
	return func(r *http.Request) (client.Request, error) {
		original := client.Request{
			Method: r.Header.Get(methodKey),
			URI:    withoutHost(r.Header.Get(uriKey)),
			Header: r.Header,
		}
		switch {
		case len(r.Header[uriKey]) != 1 || original.URI == "":
			return original, errNotSentOnce(uriHeader)
		case len(r.Header[methodKey]) != 1 || original.Method == "":
			return original, errNotSentOnce(methodHeader)
		}
		return original, nil
	}
}

func errNotSentOnce(header string) error {
	return fmt.Errorf("it must send the header %s, once", header)
}

// withoutHost cuts at the first slash, and not at a ?, which a client could put in its Host header.
func withoutHost(uri string) string {
	_, rest, hasScheme := strings.Cut(uri, "://")
	if !hasScheme || uri[0] == '/' {
		return uri
	}
	_, path, _ := strings.Cut(rest, "/")
	return "/" + path
}

// SplitEnvoy reads the client's URI out of one of Envoy's requests, and the policy unless it asks /site/.
// The URI is empty for any other request.
func SplitEnvoy(r *http.Request) (policy, uri string) {
	target := withoutHost(r.RequestURI)
	rest, isAuth := strings.CutPrefix(target, "/auth/envoy/")
	if !isAuth {
		var isSite bool
		rest, isSite = strings.CutPrefix(target, "/site/envoy")
		if !isSite {
			return "", ""
		}
	}
	end := strings.IndexAny(rest+"/", "/?")
	namesPolicy := end > 0
	if namesPolicy != isAuth {
		return "", ""
	}
	return rest[:end], "/" + strings.TrimPrefix(rest[end:], "/")
}

func readEnvoy(r *http.Request) (client.Request, error) {
	_, uri := SplitEnvoy(r)
	return client.Request{Method: r.Method, URI: uri, Header: r.Header}, nil
}

// Recognise guesses which gateways could have sent a request to a route that is not theirs, and the client's method.
// What it returns may come from a client, so it is only ever a reason to refuse.
func Recognise(r *http.Request) (names []string, method string) {
	for _, d := range Dialects {
		original, _ := d.read(r)
		if original.URI != "" {
			names = append(names, d.Name)
			method = original.Method
		}
	}
	return names, method
}
