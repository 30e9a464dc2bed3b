package proxy

// This file decides which headers the proxy hands on.

import (
	"net/http"
	"net/http/httputil"
	"slices"
	"strings"
	"unicode"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/web/answer"
)

// startsLike compares a header's name as WSGI, CGI and PHP do, to which
// X_Token_Subject and X.Token.Subject are X-Token-Subject.
func startsLike(name, prefix string) bool {
	for i, want := range prefix {
		if i == len(name) {
			return false
		}
		c := unicode.ToLower(rune(name[i]))
		standsForHyphen := want == '-' && isOddPunctuation(c)
		if c != want && !standsForHyphen {
			return false
		}
	}
	return true
}

// serverVariables are the names of CGI and its heirs, and the headers that say how to read a body.
// gunicorn takes the header SCRIPT_NAME for its own variable, and Symfony takes Content_Type for Content-Type.
var serverVariables = []string{
	"script-name", "script-filename", "script-url", "script-uri", "path-info", "path-translated", "orig-path-info",
	"request-uri", "request-method", "request-path", "query-string", "document-root", "document-uri", "php-self",
	"remote-user", "remote-addr", "remote-host", "remote-port", "auth-type", "server-name", "server-port",
	"server-protocol", "content-type", "content-length", "content-encoding", "transfer-encoding",
}

// setsServerVariable reports a header with which a client could make the application read another request
// than the one that was checked. Spelt with hyphens, the names of serverVariables are ordinary headers.
func setsServerVariable(name string) bool {
	// Some PHP frameworks route on the first two, and CGI makes the variable HTTP_PROXY of the third.
	return isLike(name, "x-original-url", "x-rewrite-url", "proxy") ||
		strings.ContainsFunc(name, isOddPunctuation) && isLike(name, serverVariables...)
}

func isLike(name string, names ...string) bool {
	matches := func(whole string) bool { return len(name) == len(whole) && startsLike(name, whole) }
	return slices.ContainsFunc(names, matches)
}

func isOddPunctuation(c rune) bool { return c != '-' && !unicode.IsLetter(c) && !unicode.IsDigit(c) }

// cleanRequestHeaders runs after ReverseProxy has dropped the headers that a client's Connection names.
func cleanRequestHeaders(r *httputil.ProxyRequest, mayUpgrade bool) {
	for name, values := range r.In.Header {
		// Without its Content-Type, Rack would read as a form a body that was checked as something else.
		if describesClient(name) || name == "Content-Type" {
			r.Out.Header[name] = values
		} else if startsLike(name, "x-token-") || setsServerVariable(name) {
			delete(r.Out.Header, name)
		}
	}
	client.DropBrowserCookies(r.Out.Header)
	r.Out.Trailer = nil // Some servers add trailers to the headers.
	// After an upgrade to h2c, the client could send the application further requests that no one has checked.
	if !mayUpgrade || !isWebSocket(r.Out.Header) {
		r.Out.Header.Del("Upgrade")
		r.Out.Header.Del("Connection")
	}
}

func isWebSocket(h http.Header) bool { return strings.EqualFold(h.Get("Upgrade"), "websocket") }

// prepareAnswer makes the header of an application's answer fit for the client.
func prepareAnswer(h http.Header, v decision.Verdict, cookies []*http.Cookie) {
	dropPrivateHeaders(h)
	if v.Policy == nil {
		return
	}
	answer.SetID(h, &v)
	if v.Policy.IsCall() { // Its URL is no secret, and its clients may rely on any header.
		return
	}
	forbidCaching(h)
	// No other site learns the link. Under no-referrer a
	// form's Origin would be null, which Django's CSRF check refuses.
	h.Set("Referrer-Policy", "same-origin")
	for _, cookie := range slices.Concat(v.Cookies, cookies) {
		h.Add("Set-Cookie", cookie.String())
	}
}

// forbidCaching also drops the headers that outrank Cache-Control in a gateway's cache or in a CDN.
func forbidCaching(h http.Header) {
	for name := range h {
		isForCache := strings.HasSuffix(name, "-Cache-Control") // such as CDN-Cache-Control
		if isForCache || isLike(name, "surrogate-control", "x-accel-expires", "edge-control", "expires") {
			delete(h, name)
		}
	}
	h.Set("Cache-Control", "no-store")
}

// dropPrivateHeaders keeps from the client what is between oncegate and the application.
func dropPrivateHeaders(h http.Header) {
	for _, name := range []string{decision.ReceiptHeader, decision.ReleaseHeader} {
		delete(h, name)
		delete(h, http.TrailerPrefix+name)
	}
}
