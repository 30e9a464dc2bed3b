package locate

// This file notices a copy of a token that a client has sent beside it. A view may put such
// a copy into its redirect, as it does with ?next=, and that must not pass for a redirect back to the link.

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"oncegate/internal/client"
	"oncegate/internal/fields"
	"oncegate/internal/signing"
)

// MayHaveCopy reports that a request which has passed may hold a text outside the places of its token.
// The text is the end of that token. The Referer is left to the caller, since a form's own page is the link.
func (p *Rules) MayHaveCopy(from client.Request, text string) bool {
	c := copyFinder{request: &request{Request: from}, policy: p, text: decodedLetters(text)}
	return c.inURI() || c.inHeaders() || c.inBody()
}

type copyFinder struct {
	*request
	policy *Rules
	text   string
}

func (c copyFinder) count(texts ...string) (count int) {
	for _, text := range texts {
		count += strings.Count(decodedLetters(text), c.text)
	}
	return count
}

func (c copyFinder) inURI() bool {
	_, isSignedWhole := c.policy.Sources[0].(wholeSource)
	if isSignedWhole {
		return false
	}
	if c.count(c.Path()) > 0 {
		return c.count(c.URI) > 1 || pathSources(c.policy.Sources) == nil
	}
	names := c.policy.names()
	return slices.ContainsFunc(strings.Split(c.Query(), "&"), func(pair string) bool {
		return c.count(pair) > 0 && !names.Match(readParameter(pair).name)
	})
}

// inHeaders looks at the cookies, and at the headers from which a framework builds its own URLs.
func (c copyFinder) inHeaders() bool {
	inPlace := 0
	for _, source := range c.policy.Sources {
		cookie, isCookie := source.(cookieSource)
		if isCookie {
			inPlace += c.count(client.Cookies(c.Header, cookie.name)...)
		}
	}
	inAll := 0
	for _, name := range []string{"Cookie", "Origin", "Forwarded", "X-Forwarded-Host", "X-Forwarded-Prefix"} {
		inAll += c.count(c.Header[name]...)
	}
	return inAll > inPlace
}

var inBase64 = regexp.MustCompile(`(?i)content-transfer-encoding:\W*(base64|quoted)`)

func (c copyFinder) inBody() bool {
	if c.MoreBody || isCompressed(c.Header["Content-Encoding"]) || inBase64.Match(c.Body) {
		return true // Not all of it can be seen.
	}
	posted, err := c.postedFields(c.policy)
	inPlace := 0
	for _, field := range posted.found {
		if field.Name != "" {
			inPlace += c.count(field.Value)
		}
	}
	return err != nil || c.count(string(c.Body)) > inPlace
}

var unicodeEscape = regexp.MustCompile(`\\u[0-9A-Fa-f]{4}|\\[0-3][0-7][0-7]`)

// decodedLetters leaves what is the same in every spelling of a text: in a URL, in JSON, in UTF-16 and in a cookie.
func decodedLetters(text string) string {
	text = unicodeEscape.ReplaceAllStringFunc(strings.ReplaceAll(text, "\x00", ""), func(escape string) string {
		code, err := strconv.ParseUint(strings.TrimPrefix(escape, `\u`), 16, 16)
		if err != nil {
			return withoutBackslashes(escape)
		}
		return string(rune(code))
	})
	return string(fields.Loose(signing.UnescapeFully(text)))
}
