package fields

// This file reads a JSON object. encoding/json will not do: it holds each string whole, and it
// rejects what other parsers take, such as Ruby's comments and unknown escapes, and Python's NaN.

import (
	"bytes"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"oncegate/internal/result"
)

// maxDepth is PHP's limit. Ruby's is 100.
const maxDepth = 512

// nonText is reported once, for all the numbers and booleans under a name that matches.
// An application may turn them into text, and so into a token that has no signature.
const nonText = "\x00"

var errTooDeep = result.Refusal{
	Result: result.TooLarge,
	Detail: "The body is nested more than " + strconv.Itoa(maxDepth) + " levels deep.",
}

// jsonState is what the next byte belongs to.
type jsonState int

const (
	betweenStrings jsonState = iota
	inString
	inEscape
	inCodePoint // the four digits of \u
	afterSlash
	inLineComment
	inBlockComment
	afterStar // in a block comment
	finished  // The object has ended, or no parser would take the body for one.
)

// level is an object or an array that is open.
type level struct {
	name    mark
	isArray bool
	index   int
}

type jsonParser struct {
	*Reader
	state  jsonState
	began  bool // the body starts as an object does
	levels []level

	name       *matcher // of the current member, such as user[token]
	expectsKey bool
	value      []byte // only under a name that matches
	hasNonText bool   // nonText has been reported

	codePoint, highSurrogate rune
	digits                   int // that the code point still needs
}

func newJSONParser(r *Reader) *jsonParser { return &jsonParser{Reader: r, name: newMatcher(r.names)} }

func (j *jsonParser) write(piece []byte) error {
	for len(piece) > 0 && j.state != finished {
		if j.state == inString {
			plain := bytes.IndexAny(piece, `"\`)
			if plain < 0 {
				j.addToString(piece)
				break
			}
			j.addToString(piece[:plain])
			piece = piece[plain:]
		}
		err := j.read(piece[0])
		if err != nil {
			return err
		}
		piece = piece[1:]
	}
	return j.hasRoomFor(len(j.value))
}

func (j *jsonParser) read(c byte) error {
	switch j.state {
	case betweenStrings:
		return j.readStructure(c)
	case inString:
		if c == '"' {
			return j.endString()
		}
		j.state = inEscape
	case inEscape:
		j.readEscape(c)
	case inCodePoint:
		j.readCodePoint(c)
	default:
		j.state = nextInComment(j.state, c)
	}
	return nil
}

func nextInComment(state jsonState, c byte) jsonState {
	switch {
	case state == afterSlash && c == '/':
		return inLineComment
	case state == afterSlash && c == '*':
		return inBlockComment
	case state == afterSlash:
		return finished
	case state == inLineComment && c == '\n', state == afterStar && c == '/':
		return betweenStrings
	case state == inLineComment:
		return inLineComment
	case c == '*':
		return afterStar
	}
	return inBlockComment
}

// readStructure gives up at a byte that no parser takes, so that a file which merely starts with { is left alone.
func (j *jsonParser) readStructure(c byte) error {
	switch {
	case c == ' ' || c == '\t' || c == '\r' || c == '\n':
	case c == '/':
		j.state = afterSlash
	case !j.began && c != '{', j.expectsKey && c != '"' && c != '}':
		j.state = finished
	case c == '{' || c == '[':
		return j.open(c == '[')
	case c == '}' || c == ']':
		j.close()
	case c == ',':
		j.nextMember()
	case c == '"':
		j.state = inString
	case c != ':' && !isOfLiteral(c):
		j.state = finished
	case j.name.matched && !j.hasNonText && !strings.ContainsRune(":null", rune(c)):
		j.hasNonText = true
		return j.keep(Field{Value: nonText})
	}
	return nil
}

func isOfLiteral(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || c == '+' || c == '-' || c == '.'
}

func (j *jsonParser) open(isArray bool) error {
	if len(j.levels) == maxDepth {
		return errTooDeep
	}
	j.began = true
	j.levels = append(j.levels, level{name: j.name.mark(), isArray: isArray})
	j.nextMember()
	return nil
}

func (j *jsonParser) close() {
	j.levels = j.levels[:len(j.levels)-1]
	j.expectsKey = false
	if len(j.levels) == 0 {
		j.state = finished
	}
}

// nextMember starts the name of the next member of the innermost object or array.
func (j *jsonParser) nextMember() {
	innermost := &j.levels[len(j.levels)-1]
	j.name.rewind(innermost.name)
	if len(j.levels) > 1 {
		j.name.add('[')
	}
	j.expectsKey = !innermost.isArray
	if innermost.isArray && !j.name.closed {
		j.name.addText(strconv.Itoa(innermost.index) + "]")
		innermost.index++
	}
}

func (j *jsonParser) addToString(text []byte) {
	switch {
	case j.expectsKey:
		for i := 0; i < len(text) && !j.name.closed; i++ {
			j.name.add(text[i])
		}
	case j.name.matched:
		j.value = append(j.value, text...)
	}
}

func (j *jsonParser) endString() (err error) {
	switch {
	case j.expectsKey && len(j.levels) > 1:
		j.name.add(']')
	case j.expectsKey:
		j.name.mayEnd()
	case j.name.matched:
		err = j.keep(Field{Name: j.name.plain(), Value: string(j.value)})
	}
	j.state = betweenStrings
	j.expectsKey = false
	j.value = j.value[:0]
	return err
}

// readEscape takes an escape that it does not know for the character itself, as Ruby does.
func (j *jsonParser) readEscape(c byte) {
	if c == 'u' {
		j.state = inCodePoint
		j.codePoint = 0
		j.digits = 4
		return
	}
	known := strings.IndexByte("bfnrt", c)
	if known >= 0 {
		c = "\b\f\n\r\t"[known]
	}
	j.addToString([]byte{c})
	j.state = inString
}

func (j *jsonParser) readCodePoint(c byte) {
	digit, isDigit := hexDigit(c)
	if !isDigit {
		j.state = finished
		return
	}
	j.codePoint = j.codePoint<<4 | rune(digit)
	j.digits--
	if j.digits > 0 {
		return
	}

	j.state = inString
	character := j.codePoint
	if utf16.IsSurrogate(character) {
		character = utf16.DecodeRune(j.highSurrogate, j.codePoint)
		j.highSurrogate = j.codePoint
	}
	if character != utf8.RuneError || j.codePoint == utf8.RuneError { // Half of a pair adds nothing.
		var encoded [utf8.UTFMax]byte
		j.addToString(utf8.AppendRune(encoded[:0], character))
	}
}
