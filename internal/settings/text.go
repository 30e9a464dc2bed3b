package settings

// This file reads text as editors, web pages and Windows tools leave it.

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// ReadText reads a small file, as UTF-8.
func ReadText(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxFile+1))
	if len(text) > maxFile {
		return nil, fmt.Errorf("%s is over 1 MiB", path)
	}
	return AsUTF8(text), err
}

// AsUTF8 drops a byte-order mark, and converts UTF-16, which Windows PowerShell writes. Without a mark, only
// a JSON object is taken for UTF-16, since a secret's file may hold any bytes.
func AsUTF8(text []byte) []byte {
	var decoder transform.Transformer = transform.Nop
	switch {
	case bytes.HasPrefix(text, []byte("{\x00")) && bytes.Contains(text, []byte("\"\x00")) && bytes.Contains(text, []byte("}\x00")):
		decoder = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	case len(text) == 0 || text[0] < 0xEF:
		return text
	}
	converted, _, _ := transform.Bytes(unicode.BOMOverride(decoder), text) // These decoders replace what they cannot read.
	return converted
}

// oddSpace finds a character that looks like a space or like nothing, where YAML wants a space: in the indentation, or after a key or a dash.
var oddSpace = regexp.MustCompile(`^ *(?:-|[\w.-]+:?)?([^\P{Z} ]|\p{Cf})`)

var spaceNames = map[rune]string{'\u00a0': "no-break space", '\u202f': "narrow no-break space", '\u200b': "zero-width space", '\ufeff': "byte-order mark"}

func checkSpaces(text []byte) error {
	for i, line := range strings.Split(string(text), "\n") {
		if match := oddSpace.FindStringSubmatch(line); match != nil {
			c, _ := utf8.DecodeRuneInString(match[1])
			return fmt.Errorf("line %d has a %s (%U), which YAML takes for a letter; it often comes with text from a web page, so type that line again",
				i+1, cmp.Or(spaceNames[c], "special space or invisible character"), c)
		}
	}
	return nil
}
