package web

import (
	"fmt"
	"net/http"
	"strings"
)

// clientRequest is the request that a gateway asks about.
type clientRequest struct {
	Method string
	URI    string // the path and the query, as they were sent
	ID     string // the gateway's own id for it, if the route has one
}

// dialect is one gateway's way of asking, at /site/NAME or /auth/NAME/POLICY. It reads only the headers that its
// gateway overwrites. Any other may come straight from the client, so no dialect falls back on another.
type dialect struct {
	Name string
	// HasID is set where the path may go on with the gateway's request id.
	HasID bool
	// DropsBody is set for a gateway that cannot relay a body, and hangs up when it is sent one.
	DropsBody bool
	// NoPages is set where a page cannot reach the client in any other way either.
	NoPages bool
	// Read fails when the gateway's configuration is wrong. Its errors quote nothing from the request.
	Read func(*http.Request) (clientRequest, error)
}

var (
	nginx = &dialect{Name: "nginx", HasID: true, DropsBody: true, Read: fromHeaders("X-Original-Method", "X-Original-URI")}
	// envoy puts the client's path after the policy, so its route must not clean that path.
	envoy = &dialect{Name: "envoy", Read: readEnvoy}
)

// dialects are the gateways that say in headers what the client asked for.
var dialects = []*dialect{
	nginx,
	{Name: "traefik", Read: fromHeaders("X-Forwarded-Method", "X-Forwarded-Uri")},
	{Name: "caddy", HasID: true, Read: fromHeaders("X-Forwarded-Method", "X-Forwarded-Uri")},
	{Name: "ingress-nginx", HasID: true, DropsBody: true, NoPages: true, Read: fromHeaders("X-Original-Method", "X-Original-URL")},
}

func fromHeaders(methodHeader, uriHeader string) func(*http.Request) (clientRequest, error) {
	methodKey, uriKey := http.CanonicalHeaderKey(methodHeader), http.CanonicalHeaderKey(uriHeader)
	return func(r *http.Request) (clientRequest, error) {
		original := clientRequest{Method: r.Header.Get(methodKey), URI: withoutHost(r.Header.Get(uriKey)), ID: r.PathValue("id")}
		missing := uriHeader
		switch {
		case len(r.Header[uriKey]) != 1 || original.URI == "":
		case len(r.Header[methodKey]) != 1 || original.Method == "":
			missing = methodHeader
		default:
			return original, nil
		}
		return original, fmt.Errorf("it must send the header %s, once", missing)
	}
}

// withoutHost cuts at the first slash, and not at a ?, which a client could put in its Host header.
func withoutHost(uri string) string {
	if _, rest, whole := strings.Cut(uri, "://"); whole && uri[0] != '/' {
		_, path, _ := strings.Cut(rest, "/")
		return "/" + path
	}
	return uri
}

// splitEnvoy reads the client's URI out of one of Envoy's requests, and the policy unless it asks /site/.
// The URI is empty for any other request.
func splitEnvoy(r *http.Request) (policy, uri string) {
	target := withoutHost(r.RequestURI)
	rest, isAuth := strings.CutPrefix(target, "/auth/envoy/")
	if !isAuth {
		if rest = strings.TrimPrefix(target, "/site/envoy"); rest == target {
			return "", ""
		}
	}
	end := strings.IndexAny(rest+"/", "/?")
	if isAuth != (end > 0) {
		return "", ""
	}
	return rest[:end], "/" + strings.TrimPrefix(rest[end:], "/")
}

func readEnvoy(r *http.Request) (clientRequest, error) {
	_, uri := splitEnvoy(r)
	return clientRequest{Method: r.Method, URI: uri}, nil
}

// recogniseGateway guesses which gateways could have sent a request to a route that is not theirs.
// What it returns may come from a client, so it is only ever a reason to refuse.
func recogniseGateway(r *http.Request) (names []string, method string) {
	for _, d := range dialects {
		if original, _ := d.Read(r); original.URI != "" {
			names, method = append(names, d.Name), original.Method
		}
	}
	return names, method
}
