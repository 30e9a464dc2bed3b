package audit

// This file says who sent a request. A client can put a token in any header,
// so each value is either parsed and written anew, or has the request's token taken out.

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// Sender is what a request shows of whoever sent it.
type Sender struct {
	Method  string
	Header  http.Header
	Peer    string         // the other end of the connection, as host:port
	Trusted []netip.Prefix // the hops in X-Forwarded-For that are not the client
	Token   string         // must not reach the line
}

// SetSender fills in the fields that describe the request's sender.
func (l *Line) SetSender(s Sender) {
	l.Client = s.address()
	l.UserAgent = withoutToken(s.Header.Get("User-Agent"), s.Token)
	l.Method = plainMethod(s.Method)
	l.TraceID = traceIn(s.Header.Get("Traceparent"))
}

// address reads X-Forwarded-For from its end, since only what a trusted hop has added can be believed.
// The peer is believed: the proxy has dropped the header of any other, and listen is private.
func (s Sender) address() string {
	var nearest netip.Addr
	for hops := strings.Join(s.Header["X-Forwarded-For"], ","); hops != ""; {
		comma := strings.LastIndexByte(hops, ',')
		hop := parseAddress(strings.TrimSpace(hops[comma+1:]))
		if !hop.IsValid() {
			break
		}
		nearest, hops = hop, hops[:max(comma, 0)]
		if !slices.ContainsFunc(s.Trusted, func(network netip.Prefix) bool { return network.Contains(hop) }) {
			break
		}
	}
	if !nearest.IsValid() {
		nearest = parseAddress(s.Peer)
	}
	if !nearest.IsValid() { // It is a Unix socket.
		return ""
	}
	return nearest.String()
}

// parseAddress takes an address with or without a port. It drops a zone, which can be any text.
func parseAddress(text string) netip.Addr {
	address := netip.Addr{}
	if strings.HasPrefix(text, "[") || strings.Count(text, ":") == 1 {
		withPort, _ := netip.ParseAddrPort(text)
		address = withPort.Addr()
	} else {
		address, _ = netip.ParseAddr(text)
	}
	return address.Unmap().WithZone("")
}

// withoutToken replaces each word that may hold a token. Some scanners name the link that they are fetching,
// and no token may have been found in that request. The end of one that was found is what no encoding changes.
func withoutToken(agent, token string) string {
	const shortest, enough, longestAgent = 6, 12, 4 * MaxText
	agent = agent[:min(len(agent), longestAgent)]
	token = strings.TrimRight(token, `=.,;:!?)]>/"' `)
	end := token[max(0, len(token)-enough):]
	mayHoldToken := func(text string) bool {
		hasQuery := strings.Contains(text, "?") && strings.Contains(text, "=")
		return hasQuery || len(end) >= shortest && strings.Contains(text, end) || mayHoldSignature(text)
	}
	if !mayHoldToken(agent) {
		return agent
	}
	words := strings.Split(agent, " ")
	for i, word := range words {
		if mayHoldToken(word) {
			words[i] = "[token]"
		}
	}
	return strings.Join(words, " ")
}

// mayHoldSignature looks for a run of letters with a digit in it, as long as the shortest signature.
func mayHoldSignature(text string) bool {
	const shortest = 27
	run, hasDigit := 0, false
	for i := range len(text) {
		c := text[i]
		switch {
		case '0' <= c && c <= '9':
			run, hasDigit = run+1, true
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z', c == '-', c == '_', c == '%':
			run++
		default:
			run, hasDigit = 0, false
		}
		if run >= shortest && hasDigit {
			return true
		}
	}
	return false
}

func plainMethod(method string) string {
	const longest = len("PROPPATCH")
	isOdd := func(c rune) bool { return c < 'A' || c > 'Z' }
	if len(method) > longest || strings.ContainsFunc(method, isOdd) {
		return "OTHER"
	}
	return method
}

// traceIn reads the trace id of a W3C traceparent, such as 00-TRACE-SPAN-01.
func traceIn(parent string) string {
	const start, end, length = 3, 35, 55
	if len(parent) < length || parent[start-1] != '-' || parent[end] != '-' {
		return ""
	}
	trace := parent[start:end]
	if strings.Trim(trace, "0123456789abcdef") != "" || strings.Trim(trace, "0") == "" {
		return ""
	}
	return trace
}
