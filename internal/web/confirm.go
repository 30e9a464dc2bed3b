package web

// With spend_on: confirm, a button tells a person from a mail scanner. It POSTs to the link. The answer is a redirect
// to the same link with a cookie, and the GET that brings the cookie spends the token. So the application sees a plain GET.

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const clickLifetime = time.Minute

// clickCookie is a hash of the token, so it fits no other and every sidecar can check it. It needs
// no key: whoever has the token can press the button.
func clickCookie(token string, issued int64) (name, value string) {
	which, proof := sha256.Sum256([]byte("oncegate cookie "+token)), sha256.Sum256(fmt.Appendf(nil, "oncegate click %d %s", issued, token))
	return fmt.Sprintf("oncegate_%x", which[:6]), fmt.Sprintf("%d.%x", issued, proof[:16])
}

// wasClicked reports whether the request follows a recent click for this token.
func wasClicked(r *http.Request, token string, now time.Time, clockSkew time.Duration) bool {
	name, _ := clickCookie(token, 0)
	for _, c := range r.CookiesNamed(name) {
		stamp, _, _ := strings.Cut(c.Value, ".")
		issued, _ := strconv.ParseInt(stamp, 10, 64)
		if _, want := clickCookie(token, issued); c.Value == want && now.Sub(time.Unix(issued, 0)).Abs() <= clickLifetime+clockSkew {
			return true
		}
	}
	return false
}

// redirectClick answers the click. r is the gateway's request, and uri the client's.
func redirectClick(w http.ResponseWriter, r *http.Request, uri, token string, now time.Time) {
	name, value := clickCookie(token, now.Unix())
	http.SetCookie(w, &http.Cookie{ //nolint:gosec // Secure wherever the site is.
		Name: name, Value: value, Path: "/", MaxAge: int(clickLifetime.Seconds()),
		HttpOnly: true, SameSite: http.SameSiteLaxMode, Secure: r.Header.Get("X-Forwarded-Proto") == "https",
	})
	w.Header().Set("Location", onThisSite(uri))
	w.Header().Set("Referrer-Policy", "no-referrer")
	w.WriteHeader(http.StatusSeeOther)
}

// onThisSite spells a URI so that no browser can read a host into it.
func onThisSite(uri string) string {
	var out []byte
	path, _, _ := strings.Cut(uri, "?")
	for i := range len(uri) {
		// Browsers drop tabs and line breaks, and take a backslash in a path for a slash.
		if c := uri[i]; c <= ' ' || c > '~' || c == '\\' && i < len(path) {
			out = fmt.Appendf(out, "%%%02X", c)
		} else {
			out = append(out, c)
		}
	}
	switch location := string(out); {
	case strings.HasPrefix(location, "//"):
		return "/." + location // the same path
	case !strings.HasPrefix(location, "/"):
		return "/" + location
	default:
		return location
	}
}
