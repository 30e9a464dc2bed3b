package settings

// This file reads text as editors, web pages and Windows tools leave it.

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"

	"oncegate/internal/encoding"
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
	return encoding.AsUTF8(text), err
}

// oddSpace finds a character that looks like a space or like nothing, where YAML
// wants a space: in the indentation, or after a key or a dash.
var oddSpace = regexp.MustCompile(`^ *(?:-|[\w.-]+:?)?([^\P{Z} ]|\p{Cf})`)

var spaceNames = map[rune]string{
	'\u00a0': "no-break space",
	'\u202f': "narrow no-break space",
	'\u200b': "zero-width space",
	'\ufeff': "byte-order mark",
}

func checkSpaces(text []byte) error {
	for i, line := range strings.Split(string(text), "\n") {
		match := oddSpace.FindStringSubmatch(line)
		if match != nil {
			c, _ := utf8.DecodeRuneInString(match[1])
			return fmt.Errorf(
				"line %d has a %s (%U), which YAML takes for a letter; "+
					"it often comes with text from a web page, so type that line again",
				i+1,
				cmp.Or(spaceNames[c], "special space or invisible character"),
				c,
			)
		}
	}
	return nil
}
