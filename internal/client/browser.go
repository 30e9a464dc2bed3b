package client

// A link's answer may hold a session, so having the link must never be enough to get it. The proxy gives a browser
// a secret with the link's form or button, in a cookie, and an answer is kept only for the holder of that secret.

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"
)

// A mark takes the secret's place once the browser has got the answer to its GET. It opens no answer.
const (
	MarkWorked = "worked"
	MarkFailed = "failed"
)

const (
	cookiePrefix = "oncegate_browser_"
	// Browsers take a cookie with this prefix only from the host itself, and only over HTTPS.
	hostOnlyPrefix = "__Host-"
	// mostCookies bounds what a person who follows many links sends with each request.
	mostCookies = 8
)

var (
	secretRule = regexp.MustCompile(`^[A-Z2-7]{26,52}$`)
	cookieRule = regexp.MustCompile(`^ ?((?:` + hostOnlyPrefix + `)?` + cookiePrefix + `[0-9a-f]{12})=[0-9A-Za-z]+$`)
)

// Browser is what a request shows of the browser that sent it, for one token. It is zero for any other client.
type Browser struct {
	Secret, Mark string // at most one is set

	cookie string   // its name
	others []string // the names of the cookies for other tokens, oldest first
}

// BrowserOf takes only a navigation for a browser's request, so that programs and scripts never meet the cookie.
func BrowserOf(header http.Header, tokenID string) (b Browser) {
	if header.Get("Sec-Fetch-Mode") != "navigate" {
		return b
	}
	which := sha256.Sum256([]byte("oncegate browser " + tokenID))
	b.cookie = fmt.Sprintf("%s%x", cookiePrefix, which[:6])
	if IsOverHTTPS(header) {
		b.cookie = hostOnlyPrefix + b.cookie
	}
	for piece := range strings.SplitSeq(strings.Join(header["Cookie"], ";"), ";") {
		name := browserCookieIn(piece)
		if name != "" && name != b.cookie {
			b.others = append(b.others, name)
		}
	}

	values := Cookies(header, b.cookie)
	switch {
	case len(values) != 1: // Of two, one was planted from another host or path.
	case values[0] == MarkWorked || values[0] == MarkFailed:
		b.Mark = values[0]
	case secretRule.MatchString(values[0]):
		b.Secret = values[0]
	}
	return b
}

// IsOverHTTPS goes by the word of the gateway that is nearest to the client.
func IsOverHTTPS(header http.Header) bool {
	first, _, _ := strings.Cut(header.Get("X-Forwarded-Proto"), ",")
	return strings.EqualFold(strings.TrimSpace(first), "https")
}

// IsForLoopback reports the only hosts to which a browser sends Sec-Fetch-Mode without HTTPS.
func IsForLoopback(header http.Header) bool {
	host := (&url.URL{Host: header.Get("X-Forwarded-Host")}).Hostname()
	address, _ := netip.ParseAddr(host)
	return address.IsLoopback() || strings.HasSuffix("."+host, ".localhost")
}

// Exists is false for a client that is not a browser.
func (b Browser) Exists() bool { return b.cookie != "" }

// NewSecret has at least 128 random bits.
func NewSecret() string { return rand.Text() }

// Give returns the cookie that stores a secret or a mark, and then those that remove the oldest of too many.
// It is for a browser that Exists.
func (b Browser) Give(value string, lifetime time.Duration) []*http.Cookie {
	cookies := []*http.Cookie{browserCookie(b.cookie, value, max(1, int(lifetime.Seconds())))}
	surplus := len(b.others) + 1 - mostCookies
	for _, name := range b.others[:min(max(0, surplus), mostCookies)] {
		cookies = append(cookies, browserCookie(name, "", -1))
	}
	return cookies
}

func browserCookie(name, value string, seconds int) *http.Cookie {
	return NewCookie(name, value, seconds, strings.HasPrefix(name, hostOnlyPrefix))
}

// DropBrowserCookies keeps the secrets from the application and its logs. Every other byte of the header stays.
func DropBrowserCookies(header http.Header) {
	hasOne := func(line string) bool { return strings.Contains(line, cookiePrefix) }
	if !slices.ContainsFunc(header["Cookie"], hasOne) {
		return
	}
	lines := header["Cookie"]
	header.Del("Cookie")
	for _, line := range lines {
		others := slices.DeleteFunc(strings.Split(line, ";"), func(piece string) bool {
			return browserCookieIn(piece) != ""
		})
		if len(others) > 0 {
			header.Add("Cookie", strings.TrimPrefix(strings.Join(others, ";"), " "))
		}
	}
}

// browserCookieIn returns the name in one piece of a Cookie header, if the piece is exactly as Give would make it.
func browserCookieIn(piece string) (name string) {
	match := cookieRule.FindStringSubmatch(piece)
	if match == nil {
		return ""
	}
	return match[1]
}
