package signing

import (
	"encoding/base64"
	"strings"
	"unicode"
)

// This file notices a token on a path where no policy expects one.

// Resembles is a quick test that a text is long enough for a signature, and may have the separator before one.
func Resembles(format Format, text string) bool {
	const sha1Signature = 27
	return len(text) > sha1Signature && (strings.Contains(text, format.Shape().Separator) || strings.ContainsAny(text, "%="))
}

// Recognise finds a token in any spelling that an application may accept, though oncegate would not. A form's field
// strips white space, and Python's base64 decoder, and so itsdangerous and PyJWT, take a signature in many spellings.
// With repair it also makes the guesses that Read makes, which no application does.
func Recognise(format Format, text string, repair bool) (Token, bool) {
	text = strings.TrimFunc(text, func(c rune) bool { return unicode.IsSpace(c) || unicode.IsControl(c) })
	read := format.Verify
	if repair {
		read = func(text string) (Token, error) { return Read(format, text) }
	}
	token, err := read(text)
	if separator := format.Shape().Separator; err != nil {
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
		if isBase64(rune(c)) {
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
