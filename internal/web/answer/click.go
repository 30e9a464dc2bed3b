package answer

import (
	"fmt"
	"net/http"
	"strings"

	"oncegate/internal/client"
	"oncegate/internal/decision"
)

// redirectClick answers a click on the button. It sends the browser back to the link, with the cookie that spends it.
func redirectClick(w http.ResponseWriter, click client.Request, v *decision.Verdict) {
	SetHeaders(w.Header(), v)
	name, value := client.ClickCookie(v.Given, v.At)
	seconds := int(client.ClickLifetime.Seconds())
	http.SetCookie(w, client.NewCookie(name, value, seconds, client.IsOverHTTPS(click.Header)))
	w.Header().Set("Location", onThisSite(click))
	w.Header().Set("Referrer-Policy", "no-referrer")
	w.WriteHeader(http.StatusSeeOther)
}

// onThisSite spells a request's URI so that no browser can read a host into it.
func onThisSite(r client.Request) string {
	var out []byte
	pathEnd := len(r.Path())
	for i := range len(r.URI) {
		// Browsers drop tabs and line breaks, and take a backslash in a path for a slash.
		c := r.URI[i]
		if c <= ' ' || c > '~' || c == '\\' && i < pathEnd {
			out = fmt.Appendf(out, "%%%02X", c)
		} else {
			out = append(out, c)
		}
	}
	location := string(out)
	switch {
	case strings.HasPrefix(location, "//"):
		return "/." + location // It is the same path.
	case !strings.HasPrefix(location, "/"):
		return "/" + location
	}
	return location
}
