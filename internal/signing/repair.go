package signing

import (
	"cmp"
	"errors"
	"iter"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

var percentEscape = regexp.MustCompile(`%[0-9A-Fa-f]{2}`)

// Read verifies a token as it came. If that fails, it guesses what the token was before a mail
// program changed it. It accepts a repaired token only if its signature is valid, and takes the id
// from the repaired text. So a repair makes no unsigned token valid, and gives no token a second id.
func Read(format Format, text string) (Token, error) {
	var first error
	for spelling := range spellings(text) {
		token, err := format.Verify(spelling)
		if !errors.Is(err, ErrMalformed) && !errors.Is(err, ErrBadSignature) {
			token.Text = spelling
			return token, err
		}
		first = cmp.Or(first, err)
	}
	return Token{}, first
}

// spellings gives the text itself, and then a few guesses. A clean token has no guesses.
func spellings(text string) iter.Seq[string] {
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
