// Package tidy guesses what a token was before a mail client or a sentence got at it.
//
// A guess counts only if its signature holds, and the token's id comes from that guess.
// So tidying makes no token valid that was not signed, and gives none a second id.
package tidy

import (
	"iter"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

var percentEscape = regexp.MustCompile(`%[0-9A-Fa-f]{2}`)

// Spellings gives the text itself, and then a few guesses. A clean token has no guesses.
func Spellings(text string) iter.Seq[string] {
	return func(yield func(string) bool) {
		if !yield(text) {
			return
		}
		tried := []string{text}
		for range 3 { // as it came, and encoded once and twice more than it should be
			end := Trim(text)
			before, _, _ := strings.Cut(strings.NewReplacer("&", "?", "#", "?").Replace(end), "?")
			for _, guess := range []string{
				end,
				strings.ReplaceAll(end, " ", "+"), // a plus that was not encoded
				strings.Join(strings.Fields(strings.TrimLeft(end, "<([\"' ")), ""), // in brackets, or wrapped
				Trim(before), // a tracker added ?utm_source=
			} {
				if !slices.Contains(tried, guess) {
					if tried = append(tried, guess); !yield(guess) {
						return
					}
				}
			}
			if !strings.Contains(text, "%") {
				return
			}
			text = Unescape(text)
		}
	}
}

// Trim drops what cannot be the end of a signature, which is base64url in every format.
func Trim(text string) string {
	return strings.TrimRightFunc(text, func(r rune) bool {
		return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) && r != '-' && r != '_'
	})
}

// Unescape decodes each percent escape, and leaves a stray % as it is.
func Unescape(text string) string {
	if !strings.Contains(text, "%") {
		return text
	}
	if decoded, err := url.PathUnescape(text); err == nil {
		return decoded
	}
	return percentEscape.ReplaceAllStringFunc(text, Unescape)
}
