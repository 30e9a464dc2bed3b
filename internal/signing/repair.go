package signing

import (
	"cmp"
	"encoding/base64"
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

// Recognise is Read, but it also takes the spellings of a signature that Python's base64 decoder takes, and so
// itsdangerous and PyJWT. Such a token must never pass. It must be noticed, because the application would accept it.
func Recognise(format Format, o Options, text string) (Token, bool) {
	token, err := Read(format, text)
	if err != nil {
		separator := cmp.Or(o.withDefaults().Separator, ".")
		signed, signature := cutLast(text, separator)
		if strict := asPythonDecodes(signature); strict != signature {
			token, err = format.Verify(signed + separator + strict)
		}
	}
	return token, err == nil
}

// asPythonDecodes skips what is not base64, stops at padding, and clears the unused bits of the last character.
func asPythonDecodes(signature string) string {
	var kept []byte
	padding := 0
	for _, c := range []byte(strings.NewReplacer("+", "-", "/", "_").Replace(signature)) {
		if c == '-' || c == '_' || strings.IndexByte(base62, c) >= 0 {
			kept, padding = append(kept, c), 0
		} else if c == '=' && len(kept)%4 >= 2 {
			if padding++; len(kept)%4+padding >= 4 {
				break
			}
		}
	}
	decoded, _ := base64.RawURLEncoding.DecodeString(string(kept)) // What it gives after an error is no valid signature.
	return base64.RawURLEncoding.EncodeToString(decoded)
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
