package fields

import (
	"bytes"
	"io"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

// unicodeParser hands a JSON parser UTF-8. Python's json.loads tells UTF-16 and UTF-32 by a body's first four bytes.
type unicodeParser struct {
	parser  *jsonParser
	start   []byte
	decoded io.Writer // nil until there are four bytes
}

func (u *unicodeParser) write(piece []byte) error {
	if u.parser.state == finished {
		return nil
	}
	if u.decoded == nil {
		if len(u.start) > 0 || len(piece) < 4 {
			u.start = append(u.start, piece...)
			piece = u.start
		}
		if len(piece) < 4 {
			return nil
		}
		piece = bytes.TrimPrefix(piece, []byte("\xef\xbb\xbf"))
		u.decoded = writerFunc(u.parser.write)
		wide := wideEncodingOf(piece)
		if wide != nil {
			u.decoded = transform.NewWriter(u.decoded, wide.NewDecoder())
		}
	}
	_, err := u.decoded.Write(piece)
	return err
}

func (u *unicodeParser) end() error {
	if u.decoded == nil {
		return u.parser.write(u.start)
	}
	return nil
}

// unsettled is 0 because no parser gives out a string before its closing quote, and by then it has been reported.
func (*unicodeParser) unsettled() int { return 0 }

// wideEncodingOf is nil for UTF-8. JSON starts with an ASCII character, so the zero bytes show the width.
func wideEncodingOf(start []byte) encoding.Encoding {
	switch {
	case len(start) < 4:
		return nil
	case start[0] == 0 && start[1] == 0:
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case start[2] == 0 && start[3] == 0:
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case start[0] == 0 || start[0] == 0xFE:
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case start[1] == 0 || start[0] == 0xFF:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	}
	return nil
}

type writerFunc func([]byte) error

func (write writerFunc) Write(piece []byte) (int, error) { return len(piece), write(piece) }
