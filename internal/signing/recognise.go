package signing

import (
	"encoding/base64"
	"errors"
	"strings"
	"unicode"

	"oncegate/internal/client"
)

// This file notices a token on a path where no policy expects one.

// Resembles is a quick test that a text is long enough for a signature, and may have the separator before one.
func Resembles(format Format, text string) bool {
	return len(text) >= MinToken &&
		(strings.Contains(text, format.Shape().Separator) || strings.ContainsAny(text, "%="))
}

// HasSignature is a stricter test: that the separator is followed by a run of characters as long as a signature.
func HasSignature(format Format, text string) (found bool) {
	shape := format.Shape()
	if len(shape.Lengths) > 0 {
		shape.eachEnd(text, func(_, _ int) { found = true })
	}
	return found
}

// Recognise finds a token in any spelling that an application may accept, though oncegate would not. A form's field
// strips white space, and most libraries take a signature in several spellings.
// With repair it also makes the guesses that Read makes, which no application does.
func Recognise(format Format, text string, from client.Request, repair bool) (Token, bool) {
	text = strings.TrimFunc(text, func(c rune) bool { return unicode.IsSpace(c) || unicode.IsControl(c) })
	token, found := recognise(format, text, from, repair)

	// Laravel strips dozens of characters that look like nothing, and in Latin-1 the byte A0 is a space.
	bare := strings.TrimFunc(text, func(c rune) bool { return c <= ' ' || c > '~' })
	if !found && bare != text {
		return recognise(format, bare, from, false)
	}
	return token, found
}

func recognise(format Format, text string, from client.Request, repair bool) (Token, bool) {
	read := Format.Verify
	if repair {
		read = Read
	}
	token, err := read(format, text, from)
	lenient := format.Shape().lenient
	if err != nil && lenient != nil && lenient(text) != text {
		token, err = format.Verify(lenient(text), from)
	}
	return token, err == nil || errors.Is(err, ErrNoKeys) // Without keys it cannot be ruled out.
}

// base64Shape is for the formats whose signature is base64url, which Python's libraries decode before they compare it.
func base64Shape(separator string, lengths ...int) Shape {
	return Shape{Separator: separator, Lengths: lengths, Others: ".", lenient: func(text string) string {
		signed, signature := cutLast(text, separator)
		return signed + separator + asPythonDecodes(signature)
	}}
}

var toURLAlphabet = strings.NewReplacer("+", "-", "/", "_")

// asPythonDecodes skips what is not base64, stops at padding, and clears the unused bits of the last character.
func asPythonDecodes(signature string) string {
	var kept []byte
	padding := 0
	for _, c := range []byte(toURLAlphabet.Replace(signature)) {
		if isBase64(rune(c)) {
			kept, padding = append(kept, c), 0
		} else if c == '=' && len(kept)%4 >= 2 {
			padding++
			if len(kept)%4+padding >= 4 {
				break
			}
		}
	}
	// After an error the decoder gives a part of the bytes, which is no valid signature.
	decoded, _ := base64.RawURLEncoding.DecodeString(string(kept))
	return base64.RawURLEncoding.EncodeToString(decoded)
}
