package signing

import (
	"cmp"
	"encoding/base64"
	"strings"
	"unicode"
)

// This file notices a token on a path where no policy expects one.

// Resembles is a quick test that a text is long enough for a signature, and may have the separator before one.
func Resembles(o Options, text string) bool {
	const sha1Signature = 27
	return len(text) > sha1Signature && (strings.Contains(text, o.separator()) || strings.Contains(text, "%"))
}

func (o Options) separator() string { return cmp.Or(o.Separator, o.Kind().defaults.Separator, ".") }

// Recognise is Read, but it also takes the spellings of a signature that Python's base64 decoder takes, and so
// itsdangerous and PyJWT. Such a token must never pass. It must be noticed, because the application would accept it.
func Recognise(format Format, o Options, text string) (Token, bool) {
	text = strings.TrimFunc(text, func(c rune) bool { return unicode.IsSpace(c) || unicode.IsControl(c) }) // A form's field strips any amount.
	token, err := Read(format, text)
	if err != nil {
		separator := o.separator()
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
