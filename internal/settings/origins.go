package settings

import (
	"net/url"
	"strings"
)

// AnyOrigin in allow_origins stands for every origin.
const AnyOrigin = "*"

// Origins reads allow_origins, and spells each as a browser does in the header Origin.
func (r Reader) Origins() (origins []string) {
	for _, item := range r.List("allow_origins") {
		origin := strings.TrimSuffix(strings.ToLower(strings.TrimSpace(item)), "/")
		u, err := url.Parse(origin)
		isOrigin := err == nil && u.Hostname() != "" && origin == u.Scheme+"://"+u.Host
		switch {
		case origin == AnyOrigin:
		case !isOrigin, strings.Contains(origin, "*"):
			r.Fault("allow_origins", "each item must be a scheme and a host with no path, "+
				"such as https://app.example.com, or * alone")
		case u.Scheme == "https":
			origin = strings.TrimSuffix(origin, ":443")
		case u.Scheme == "http":
			origin = strings.TrimSuffix(origin, ":80")
		}
		origins = append(origins, origin)
	}
	return origins
}
