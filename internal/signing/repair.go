package signing

import (
	"cmp"
	"errors"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"oncegate/internal/client"
)

// mostGuesses bounds the signature checks that one bad token can cause.
const mostGuesses = 32

var (
	percentEscape = regexp.MustCompile(`%[0-9A-Fa-f]{2}`)
	// The = before a token becomes =3D in quoted-printable, each time that the mail is encoded.
	encodedEquals = regexp.MustCompile(`^(=?3[Dd])+`)
	// A line break comes with white space, and may come with a hyphen, with the = of quoted-printable, with
	// the ! of a mail server, or with the > of a quoted reply.
	lineBreak     = regexp.MustCompile(`[=!]?[\s\p{Z}][\s\p{Z}>]*`)
	hyphenAtBreak = regexp.MustCompile(`-[\s\p{Z}]`)
	loneEquals    = regexp.MustCompile(`=+([\w+/])`) // It is not padding, which comes at the end.
	// Only these escapes are likely in a token. Any other =AB is a folded line that goes on with AB.
	quotedPrintable = regexp.MustCompile(`=(3[AD]|2[0ED]|5F|0[AD9]|C2=A[0D]|E2=8[01]=[89A][0-9A-F]|EF=BB=BF)`)
)

// Read verifies a token as it came. If that fails, it guesses what the token was before a mail
// program changed it. It accepts a repaired token only if its signature is valid, and takes the id
// from the repaired text. So a repair makes no unsigned token valid, and gives no token a second id.
func Read(format Format, text string, from client.Request) (Token, error) {
	token, first := format.Verify(text, from)
	token.Text = cmp.Or(token.Text, text)
	if !isDamage(first) {
		return token, first
	}
	for _, guess := range guesses(format.Shape(), text) {
		token, err := format.Verify(guess, from)
		if !isDamage(err) {
			token.Text = cmp.Or(token.Text, guess)
			return token, err
		}
	}
	return Token{}, first
}

func isDamage(err error) bool { return errors.Is(err, ErrMalformed) || errors.Is(err, ErrBadSignature) }

// guesses has none for a token that is forged but well formed, so a flood of those costs no more.
func guesses(shape Shape, text string) (list []string) {
	if shape.repairs != nil {
		return shape.repairs(text)
	}
	add := func(guess string) {
		if len(list) < mostGuesses && guess != text && !slices.Contains(list, guess) {
			list = append(list, guess)
		}
	}
	bodies := withoutInsertions(shape, text)
	for _, body := range bodies {
		shape.eachEnd(body, func(end, missing int) {
			if missing == 0 {
				add(body[:end])
			}
		})
	}
	for _, body := range bodies { // Mail programs take a - or _ at the end of a link for punctuation.
		shape.eachEnd(body, func(end, missing int) {
			for _, ending := range lostEndings[missing] {
				add(body[:end] + ending)
			}
		})
	}
	return list
}

var lostEndings = [][]string{
	nil,
	{"-", "_"},
	{"--", "-_", "_-", "__"},
	{"---", "--_", "-_-", "-__", "_--", "_-_", "__-", "___"},
}

// eachEnd finds the first few places where a signature could end, whatever text follows. A
// signature has a known length, and may lack its last characters only if that length leaves no
// bits unused, since it cannot end with - or _ otherwise.
func (s Shape) eachEnd(text string, found func(end, missing int)) {
	inSignature := isBase64
	if s.Hex {
		inSignature = isHex
	}
	for from, places := 0, 0; places < 4; {
		at := strings.Index(text[from:], s.Separator)
		if at < 0 {
			return
		}
		start := from + at + len(s.Separator)
		from += at + 1 // The separator -- may follow a payload that ends with -.
		window := text[start:min(len(text), start+slices.Max(s.Lengths))]
		run := len(window) - len(strings.TrimLeftFunc(window, inSignature))
		for _, length := range s.Lengths {
			missing := max(0, length-run)
			if missing == 0 || missing < len(lostEndings) && length%4 == 0 && !s.Hex {
				found(start+length-missing, missing)
				places++
			}
		}
	}
}

// withoutInsertions gives the text, and then the text without what may have been put before the token or inside it.
func withoutInsertions(shape Shape, text string) []string {
	isForeign := func(c rune) bool {
		return !isBase64(c) && !strings.ContainsRune(shape.Others, c) && !strings.ContainsRune(shape.Separator, c)
	}
	bodies := []string{text}
	add := func(body string) {
		for _, body := range []string{body, encodedEquals.ReplaceAllLiteralString(body, "")} {
			if !slices.Contains(bodies, body) {
				bodies = append(bodies, body)
			}
		}
	}
	if !strings.ContainsFunc(text, isForeign) && !strings.HasPrefix(text, "3") && !strings.Contains(text, "=") {
		return bodies
	}
	for range 3 { // as it came, and percent-encoded once and twice more than it should be
		add(text)
		// A text payload or a padded JWT can hold any character, so the gentler repairs come first.
		visible := strings.TrimLeft(without(text, isInvisible), "<([{\"'`*=“”‘’«» ")
		add(visible)
		add(strings.ReplaceAll(visible, " ", "+")) // a plus that was not encoded
		add(lineBreak.ReplaceAllLiteralString(visible, ""))
		decoded := quotedPrintable.ReplaceAllStringFunc(text, func(escape string) string {
			return Unescape(strings.ReplaceAll(escape, "=", "%"))
		})
		add(lineBreak.ReplaceAllLiteralString(decoded, ""))
		for _, body := range []string{text, decoded, hyphenAtBreak.ReplaceAllLiteralString(text, "")} {
			add(loneEquals.ReplaceAllString(without(body, isForeign), "$1"))
		}
		if !strings.Contains(text, "%") {
			break
		}
		text = Unescape(text)
	}
	return bodies
}

func without(text string, unwanted func(rune) bool) string {
	return strings.Map(func(c rune) rune {
		if unwanted(c) {
			return -1
		}
		return c
	}, text)
}

// isInvisible is true for a soft hyphen, a zero-width space, a byte-order mark and their like.
func isInvisible(c rune) bool { return unicode.In(c, unicode.Cf, unicode.Variation_Selector) }

func isHex(c rune) bool { return '0' <= c && c <= '9' || 'a' <= c && c <= 'f' }

func isBase64(c rune) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || c == '-' || c == '_'
}

// Trim drops what cannot be the end of a signature, which is base64url in every format.
func Trim(text string) string {
	return strings.TrimRightFunc(text, func(c rune) bool { return !isBase64(c) })
}

// Unescape decodes each percent escape, and leaves a stray % as it is.
func Unescape(text string) string {
	if !strings.Contains(text, "%") {
		return text
	}
	decoded, err := url.PathUnescape(text)
	if err == nil {
		return decoded
	}
	return percentEscape.ReplaceAllStringFunc(text, Unescape)
}

// UnescapeQuery is Unescape for a name or a value of a query or a form, where + is a space.
func UnescapeQuery(text string) string { return Unescape(strings.ReplaceAll(text, "+", " ")) }

// MostLayers is how much percent-encoding a link may gain when it is put in ?next=, again and again.
const MostLayers = 8

// UnescapeFully takes off up to that many layers.
func UnescapeFully(text string) string {
	for range MostLayers {
		decoded := Unescape(text)
		if decoded == text {
			break
		}
		text = decoded
	}
	return text
}
