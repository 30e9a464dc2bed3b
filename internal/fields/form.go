package fields

import (
	"bytes"

	"oncegate/internal/signing"
)

// formParser reads a body that is written like a query.
type formParser struct {
	*Reader
	separators string // Some frameworks also split at a semicolon, so a form gets two parsers.

	name    *matcher
	digits  int  // that a percent escape in the name still needs
	escaped byte // what its digits have given so far
	inValue bool
	value   []byte // still encoded, and only under a name that matches
	// cutAtSemicolon is set if a semicolon began or ended the pair, which is then not a part of the plain reading.
	cutAtSemicolon bool
}

func newFormParser(r *Reader, separators string) *formParser {
	return &formParser{Reader: r, separators: separators, name: newMatcher(r.names)}
}

func (f *formParser) write(piece []byte) error {
	for {
		at := bytes.IndexAny(piece, f.separators)
		if at < 0 {
			return f.addToPair(piece)
		}
		isSemicolon := piece[at] == ';'
		f.cutAtSemicolon = f.cutAtSemicolon || isSemicolon
		err := f.addToPair(piece[:at])
		if err == nil {
			err = f.end()
		}
		if err != nil {
			return err
		}
		f.cutAtSemicolon = isSemicolon
		piece = piece[at+1:]
	}
}

func (f *formParser) addToPair(text []byte) error {
	if !f.inValue {
		var name []byte
		name, text, f.inValue = bytes.Cut(text, []byte("="))
		for i := 0; i < len(name) && !f.name.closed; i++ {
			f.addToName(name[i])
		}
		if f.inValue {
			f.name.mayEnd()
		}
	}
	if f.name.matched {
		f.value = append(f.value, text...)
	}
	return f.hasRoomFor(len(f.value))
}

func (f *formParser) addToName(c byte) {
	digit, isDigit := hexDigit(c)
	if f.digits > 0 && isDigit {
		f.escaped = f.escaped<<4 | digit
		f.digits--
		if f.digits == 0 {
			f.name.add(f.escaped)
		}
		return
	}
	if f.digits > 0 { // It was no escape.
		f.name.add('%')
		f.digits = 0
	}
	switch c {
	case '%':
		f.digits = 2
	case '+':
		f.name.add(' ')
	default:
		f.name.add(c)
	}
}

func hexDigit(c byte) (value byte, isDigit bool) {
	switch {
	case '0' <= c && c <= '9':
		return c - '0', true
	case 'a' <= c && c <= 'f':
		return c - 'a' + 10, true
	case 'A' <= c && c <= 'F':
		return c - 'A' + 10, true
	}
	return 0, false
}

// end is the end of a pair, as well as of the body.
func (f *formParser) end() (err error) {
	if f.inValue && f.name.matched {
		field := Field{Value: signing.UnescapeQuery(string(f.value))}
		if !f.cutAtSemicolon {
			field.Name = f.name.plain()
		}
		err = f.keep(field)
	}
	f.name.rewind(mark{})
	f.digits = 0
	f.inValue = false
	f.value = f.value[:0]
	return err
}

func (f *formParser) unsettled() int { return len(f.value) }
