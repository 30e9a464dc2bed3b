package client

// With spend_on: confirm, a button tells a person from a mail scanner. It POSTs to the link.
// The answer is a redirect to the same link with a cookie, and the GET that brings the cookie
// spends the token. So the application sees a plain GET.

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// ClickLifetime is how long after a click its cookie spends the token.
const ClickLifetime = time.Minute

// ClickCookie is a hash of the token, so it fits no other and every sidecar can check it.
// It needs no key, since whoever has the token can press the button.
func ClickCookie(token string, clicked time.Time) (name, value string) {
	which := sha256.Sum256([]byte("oncegate cookie " + token))
	proof := sha256.Sum256(fmt.Appendf(nil, "oncegate click %d %s", clicked.Unix(), token))
	return fmt.Sprintf("oncegate_%x", which[:6]), fmt.Sprintf("%d.%x", clicked.Unix(), proof[:16])
}

// WasClicked reports whether the request follows a recent click for this token.
func WasClicked(header http.Header, token string, now time.Time, clockSkew time.Duration) bool {
	name, _ := ClickCookie(token, now)
	for _, value := range Cookies(header, name) {
		stamp, _, _ := strings.Cut(value, ".")
		seconds, _ := strconv.ParseInt(stamp, 10, 64)
		clicked := time.Unix(seconds, 0)
		_, want := ClickCookie(token, clicked)
		if value == want && now.Sub(clicked).Abs() <= ClickLifetime+clockSkew {
			return true
		}
	}
	return false
}

// IsPostByScript reports a POST that says that no page has sent it, and whose body has been read.
// The button sends no body.
func IsPostByScript(r Request) bool {
	saysSo := r.Header.Get("X-Requested-With") == "XMLHttpRequest" ||
		strings.HasPrefix(r.Header.Get("Content-Type"), "application/json") ||
		strings.HasPrefix(r.Header.Get("Accept"), "application/json")
	return saysSo && r.Method == http.MethodPost && len(r.Body) > 0 && !r.MoreBody
}
