package fields

// This file compares names loosely. Rack drops brackets from a name, PHP drops leading spaces and all that follows
// a NUL, and Go ignores case. No rule of theirs is copied here: two names match if their letters and digits do.

import (
	"slices"
	"unicode"
	"unicode/utf8"
)

// MaxName is the longest name that can be asked for.
const MaxName = 200

// Name is the letters and digits of a name, in lower case.
type Name string

// Names are the names that are asked for.
type Names []Name

// Loose takes all else out of a name.
func Loose(name string) Name {
	letters := make([]byte, 0, len(name))
	for _, c := range name {
		letters = appendLetter(letters, c)
	}
	return Name(letters)
}

// appendLetter keeps only ASCII, whose bytes are the same in every charset that
// is let through. The fold goes through upper case, where ſ meets s.
func appendLetter(letters []byte, c rune) []byte {
	c = unicode.ToLower(unicode.ToUpper(c))
	if 'a' <= c && c <= 'z' || '0' <= c && c <= '9' {
		return utf8.AppendRune(letters, c)
	}
	return letters
}

// Match reports that a parser could take a decoded name for one of the names, or for a part below one, as token[0] is.
func (names Names) Match(name string) bool {
	if slices.Contains(names, Name(name)) { // This spares the usual request the matcher.
		return true
	}
	m := newMatcher(names)
	m.addText(name)
	m.mayEnd()
	return m.matched
}

// matcher reads a name byte by byte, since padding can make it as long as the body.
type matcher struct {
	names   Names
	longest int

	letters []byte
	written []byte // the name as it stands, while it is no longer than one that can be asked for
	partial []byte // the first bytes of a character
	matched bool
	closed  bool // nothing that follows can make it match
}

func newMatcher(names Names) *matcher {
	m := &matcher{names: names}
	for _, name := range names {
		m.longest = max(m.longest, len(name))
		if name == anyName {
			m.longest = MaxName
		}
	}
	return m
}

func (m *matcher) addText(text string) {
	for i := 0; i < len(text) && !m.closed; i++ {
		m.add(text[i])
	}
}

func (m *matcher) add(c byte) {
	if m.closed {
		return
	}
	if len(m.written) <= 2*MaxName {
		m.written = append(m.written, c)
	}
	if c == 0 || c == '[' || c == ']' {
		m.mayEnd()
	}

	if utf8.RuneStart(c) {
		m.partial = m.partial[:0]
	}
	m.partial = append(m.partial, c)
	if utf8.FullRune(m.partial) {
		character, _ := utf8.DecodeRune(m.partial)
		m.letters = appendLetter(m.letters, character)
		m.partial = m.partial[:0]
	}
	m.closed = c == 0 || len(m.letters) > m.longest
}

// mayEnd marks a place at which some parser takes the name to end.
func (m *matcher) mayEnd() {
	isSame := func(name Name) bool { return string(name) == string(m.letters) }
	m.matched = m.matched || slices.Contains(m.names, anyName) || !m.closed && slices.ContainsFunc(m.names, isSame)
}

// plain is the name as it was written, or "" if it went on too far to be one that was asked for.
func (m *matcher) plain() string {
	if m.closed || len(m.written) > 2*MaxName {
		return ""
	}
	return string(m.written)
}

// mark is a place in a name to which the matcher can go back. The zero mark is the start.
type mark struct {
	letters, written int
	matched, closed  bool
}

func (m *matcher) mark() mark { return mark{len(m.letters), len(m.written), m.matched, m.closed} }

func (m *matcher) rewind(to mark) {
	m.letters = m.letters[:to.letters]
	m.written = m.written[:to.written]
	m.partial = m.partial[:0]
	m.matched = to.matched
	m.closed = to.closed
}
