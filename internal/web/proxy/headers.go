package proxy

// This file decides which headers the proxy hands on.

import (
	"net/http"
	"net/http/httputil"
	"net/netip"
	"slices"
	"strings"
	"unicode"

	"oncegate/internal/decision"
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

// describesClient reports a header in which a gateway tells the application about the client's connection.
func describesClient(name string) bool {
	is := func(whole string) bool { return len(name) == len(whole) && startsLike(name, whole) }
	return startsLike(name, "x-forwarded-") || is("forwarded") || is("x-real-ip")
}

func isOddPunctuation(c rune) bool { return c != '-' && !unicode.IsLetter(c) && !unicode.IsDigit(c) }

// setForwardedHeaders keeps what a trusted proxy says about the client, and replaces what anyone else says.
func setForwardedHeaders(r *http.Request, trusted []netip.Prefix) {
	peer := netip.AddrFrom4([4]byte{127, 0, 0, 1}) // A client on a Unix socket is on this machine.
	address, err := netip.ParseAddrPort(r.RemoteAddr)
	if err == nil {
		peer = address.Addr().Unmap().WithZone("")
	}
	isTrusted := slices.ContainsFunc(trusted, func(network netip.Prefix) bool { return network.Contains(peer) })
	for name := range r.Header {
		// Even a trusted proxy hands on a client's alias, such as X_Forwarded_For.
		if describesClient(name) && (!isTrusted || strings.ContainsFunc(name, isOddPunctuation)) {
			delete(r.Header, name)
		}
	}
	r.Header.Set("X-Forwarded-For", strings.Join(append(r.Header["X-Forwarded-For"], peer.String()), ", "))
	if r.Header["X-Forwarded-Host"] == nil {
		r.Header.Set("X-Forwarded-Host", r.Host)
	}
	if r.Header["X-Forwarded-Proto"] == nil {
		r.Header.Set("X-Forwarded-Proto", "http")
	}
}

// cleanRequestHeaders runs after ReverseProxy has dropped the headers that a client's Connection names.
func cleanRequestHeaders(r *httputil.ProxyRequest) {
	for name, values := range r.In.Header {
		if describesClient(name) {
			r.Out.Header[name] = values
		} else if startsLike(name, "x-token-") {
			delete(r.Out.Header, name)
		}
	}
	r.Out.Trailer = nil // Some servers add trailers to the headers.
	// After an upgrade to h2c, the client could send the application further requests that no one has checked.
	if !strings.EqualFold(r.Out.Header.Get("Upgrade"), "websocket") {
		r.Out.Header.Del("Upgrade")
		r.Out.Header.Del("Connection")
	}
}

// dropPrivateHeaders keeps from the client what is between oncegate and the application.
func dropPrivateHeaders(h http.Header) {
	for _, name := range []string{decision.ReceiptHeader, decision.ReleaseHeader} {
		delete(h, name)
		delete(h, http.TrailerPrefix+name)
	}
}

// discreetWriter drops the private headers from interim answers such as 103, which ReverseProxy relays with no hook.
type discreetWriter struct{ http.ResponseWriter }

func (w discreetWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w discreetWriter) WriteHeader(status int) {
	dropPrivateHeaders(w.Header())
	w.ResponseWriter.WriteHeader(status)
}
