package locate

// This file notices a copy of a token that a client has sent beside it. A view may put such
// a copy into its redirect, as it does with ?next=, and that must not pass for a redirect back to the link.

import (
	"slices"
	"strings"

	"oncegate/internal/client"
	"oncegate/internal/fields"
	"oncegate/internal/signing"
)

// buildsURLs are the headers from which a framework makes its own URLs.
// The Referer is left to the caller, since a form's own page is the link.
var buildsURLs = []string{"Origin", "Forwarded", "X-Forwarded-Host", "X-Forwarded-Prefix", "X-Script-Name"}

// MayHaveCopy reports that a request may hold the end of its token outside that token's own places.
// The request must have the URI that the application gets.
func (p *Rules) MayHaveCopy(sent client.Request, token, end string) bool {
	c := copyFinder{Request: sent, policy: p, token: token, end: string(fields.Loose(end))}
	return c.inURI() || c.inHeaders() || c.inBody()
}

type copyFinder struct {
	client.Request
	policy     *Rules
	token, end string
}

// count goes by letters and digits, since a URL parser drops some other characters. It looks under every
// layer of percent-encoding, and takes a text with more layers than an honest one has for two copies.
func (c copyFinder) count(text string) (most int) {
	for range signing.MostLayers {
		most = max(most, strings.Count(string(fields.Loose(text)), c.end))
		decoded := signing.Unescape(text)
		if decoded == text {
			return most
		}
		text = decoded
	}
	return 2
}

// isCopy is false for the token itself, alone under its own name.
func (c copyFinder) isCopy(name, value string) bool {
	isOwn := strings.TrimSpace(value) == c.token && c.policy.names().Match(name)
	return c.count(name) > 0 || !isOwn && c.count(value) > 0
}

func (c copyFinder) inURI() bool {
	_, isSignedWhole := c.policy.Sources[0].(wholeSource)
	if isSignedWhole {
		return false
	}
	inPath := c.count(c.Path())
	if inPath > 0 {
		return inPath > 1 || c.count(c.Query()) > 0 || pathSources(c.policy.Sources) == nil
	}
	return slices.ContainsFunc(strings.Split(c.Query(), "&"), func(pair string) bool {
		name, value, _ := strings.Cut(pair, "=")
		return c.isCopy(signing.UnescapeQuery(name), signing.UnescapeQuery(value))
	})
}

func (c copyFinder) inHeaders() bool {
	for cookie := range strings.SplitSeq(strings.Join(c.Header["Cookie"], ";"), ";") {
		name, value, _ := strings.Cut(cookie, "=")
		value = strings.Trim(value, `"`)
		if c.isCopy(name, signing.Unescape(value)) || c.isCopy(name, signing.Unescape(withoutBackslashes(value))) {
			return true
		}
	}
	return slices.ContainsFunc(buildsURLs, func(name string) bool {
		return c.count(strings.Join(c.Header[name], "")) > 0
	})
}

// inBody is also true of a body that cannot all be seen.
func (c copyFinder) inBody() bool {
	if c.MoreBody || len(c.Body) == 0 {
		return c.MoreBody
	}
	if isCompressed(c.Header["Content-Encoding"]) {
		return true
	}
	hasFields := false
	for field, err := range fields.All(c.Header, c.Body) {
		if err != nil || c.isCopy(field.Name, field.Value) {
			return true
		}
		hasFields = true
	}
	return !hasFields && c.count(string(c.Body)) > 0
}
