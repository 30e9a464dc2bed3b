package web

// This file decides which headers the proxy hands on.

import (
	"net/http"
	"net/http/httputil"
	"net/netip"
	"slices"
	"strings"
	"unicode"
)

// spelling is a header's name as WSGI, CGI and PHP see it, to which X_Token_Subject and X.Token.Subject are X-Token-Subject.
func spelling(name string) string {
	return strings.Map(func(c rune) rune {
		if unicode.IsLetter(c) || unicode.IsDigit(c) {
			return unicode.ToLower(c)
		}
		return '-'
	}, name)
}

// describesClient reports a header in which a gateway tells the application about the client's connection.
func describesClient(spelt string) bool {
	return strings.HasPrefix(spelt, "x-forwarded-") || spelt == "forwarded" || spelt == "x-real-ip"
}

// setForwardedHeaders keeps what a trusted proxy says about the client, and replaces what anyone else says.
func setForwardedHeaders(r *http.Request, trusted []netip.Prefix) {
	peer := netip.AddrFrom4([4]byte{127, 0, 0, 1}) // A client on a Unix socket is on this machine.
	if address, err := netip.ParseAddrPort(r.RemoteAddr); err == nil {
		peer = address.Addr().Unmap().WithZone("")
	}
	isTrusted := slices.ContainsFunc(trusted, func(network netip.Prefix) bool { return network.Contains(peer) })
	for name := range r.Header {
		// Even a trusted proxy hands on a client's alias, such as X_Forwarded_For.
		if spelt := spelling(name); describesClient(spelt) && (!isTrusted || !strings.EqualFold(name, spelt)) {
			delete(r.Header, name)
		}
	}
	r.Header.Set("X-Forwarded-For", strings.Join(append(r.Header["X-Forwarded-For"], peer.String()), ", "))
	for name, own := range map[string]string{"X-Forwarded-Host": r.Host, "X-Forwarded-Proto": "http"} {
		if r.Header[name] == nil {
			r.Header.Set(name, own)
		}
	}
}

// cleanRequestHeaders runs after ReverseProxy has dropped the headers that a client's Connection names.
func cleanRequestHeaders(r *httputil.ProxyRequest) {
	for name, values := range r.In.Header {
		if spelt := spelling(name); describesClient(spelt) {
			r.Out.Header[name] = values
		} else if strings.HasPrefix(spelt, "x-token-") {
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
	for _, name := range []string{receiptHeader, releaseHeader, http.TrailerPrefix + receiptHeader, http.TrailerPrefix + releaseHeader} {
		delete(h, name)
	}
}

// discreetWriter does that for interim answers such as 103, which ReverseProxy relays with no hook.
type discreetWriter struct{ http.ResponseWriter }

func (w discreetWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w discreetWriter) WriteHeader(status int) {
	dropPrivateHeaders(w.Header())
	w.ResponseWriter.WriteHeader(status)
}
