package fields

// This file reads a multipart form. Parsers agree on one that is well formed, and on little else: Django splits
// at a boundary in the middle of a line, and reads what stands before the first one, and PHP takes a bare line feed
// for a line's end. So this refuses any other form. mime/multipart would skip those places without a word.

import (
	"bytes"
	"io"
	"mime"
	"mime/quotedprintable"
	"regexp"
	"slices"
	"strings"
	"sync"

	"oncegate/internal/result"
	"oncegate/internal/signing"
)

// maxHead bounds the headers of a part, and the text around the parts. PHP breaks a line that is over 5 KiB.
const maxHead = 4 << 10

var errMultipart = result.Refusal{
	Result: result.Malformed,
	Detail: "The body is not a well-formed multipart form, so it could hide a token.",
}

// section is the piece of a multipart form that comes next.
type section int

const (
	preamble section = iota
	afterDelimiter
	head
	content
	epilogue
)

type multipartParser struct {
	*Reader
	delimiter []byte
	lineEnd   string // as the first delimiter has it
	// hasBlankLine is set once the body has had the CR LF CR LF that Django and Rack take for the end of a head.
	hasBlankLine bool

	section section
	buffer  []byte // the section so far, or only the last bytes of a content whose name does not match
	part    part
}

// part is what a part's head says.
type part struct {
	matches    bool
	name       string
	isDisputed bool
	encoding   string // Content-Transfer-Encoding
}

func newMultipartParser(r *Reader, boundary string) *multipartParser {
	return &multipartParser{Reader: r, delimiter: []byte("--" + boundary)}
}

func (m *multipartParser) unsettled() int { return len(m.buffer) }

// scratches spare each upload that has stalled a buffer of the size of a whole piece.
var scratches = sync.Pool{New: func() any { return new([]byte) }}

func (m *multipartParser) write(piece []byte) error {
	scratch, _ := scratches.Get().(*[]byte)
	defer scratches.Put(scratch)
	*scratch = append(append((*scratch)[:0], m.buffer...), piece...)
	rest := *scratch
	if m.lineEnd != "\r\n" && bytes.Contains(rest, []byte("\r\n\r\n")) {
		m.hasBlankLine = true
	}

	for {
		before := m.section
		used, err := m.readSection(rest)
		if err != nil {
			return err
		}
		rest = rest[used:]
		if m.section == before {
			break
		}
	}
	m.buffer = append(m.buffer[:0], rest...)

	if m.lineEnd == "\n" && m.hasBlankLine {
		return errMultipart
	}
	return nil
}

// end lets a form pass that merely breaks off, unless it does so where parsers differ on what they have read.
func (m *multipartParser) end() error {
	isInField := m.section == content && m.part.matches
	isInHead := (m.section == afterDelimiter || m.section == head) && len(m.buffer) > 0
	if isInField || isInHead {
		return errMultipart
	}
	return nil
}

// readSection moves on to the next section if the text holds the end of this one.
func (m *multipartParser) readSection(text []byte) (used int, err error) {
	switch m.section {
	case afterDelimiter:
		return m.readAfterDelimiter(text)
	case head:
		return m.readHead(text)
	case content:
		return m.readContent(text)
	}
	return m.readAround(text)
}

// readAround reads the text before the first part or after the last. Without a colon, it cannot pass for a head.
func (m *multipartParser) readAround(text []byte) (used int, err error) {
	around, _, hasDelimiter := bytes.Cut(text, m.delimiter)
	switch {
	case !hasDelimiter && m.section == preamble:
		around = m.withoutStartOfDelimiter(text)
	case hasDelimiter && m.section == epilogue, hasDelimiter && len(around) > 0 && around[len(around)-1] != '\n':
		return 0, errMultipart
	}
	if len(around) > maxHead || bytes.Contains(around, []byte(":")) {
		return 0, errMultipart
	}
	if !hasDelimiter {
		return 0, nil
	}
	m.section = afterDelimiter
	return len(around) + len(m.delimiter), nil
}

// withoutStartOfDelimiter leaves out the end of a text, if a delimiter may be starting there.
func (m *multipartParser) withoutStartOfDelimiter(text []byte) []byte {
	lastLine := bytes.LastIndexByte(text, '\n') + 1
	if bytes.HasPrefix(m.delimiter, text[lastLine:]) {
		return text[:lastLine]
	}
	return text
}

func (m *multipartParser) readAfterDelimiter(text []byte) (used int, err error) {
	if len(text) < 2 {
		return 0, nil
	}
	if m.lineEnd == "" {
		m.lineEnd = "\r\n"
		if text[0] == '\n' {
			m.lineEnd = "\n"
		}
	}
	switch {
	case bytes.HasPrefix(text, []byte(m.lineEnd)):
		m.section = head
		return len(m.lineEnd), nil
	case bytes.HasPrefix(text, []byte("--")):
		m.section = epilogue
		return 2, nil
	}
	return 0, errMultipart
}

func (m *multipartParser) readHead(text []byte) (used int, err error) {
	blankLine := []byte(m.lineEnd + m.lineEnd)
	text = text[:min(len(text), maxHead)]
	lines, _, isWhole := bytes.Cut(text, blankLine)
	switch {
	case !isWhole && len(text) < maxHead:
		return 0, nil
	case !isWhole, bytes.Contains(lines, m.delimiter):
		return 0, errMultipart
	}
	m.part, err = m.readPart(string(lines))
	m.section = content
	return len(lines) + len(blankLine), err
}

func (m *multipartParser) readContent(text []byte) (used int, err error) {
	value, _, isWhole := bytes.Cut(text, m.delimiter)
	switch {
	case !isWhole && m.part.matches:
		return 0, m.hasRoomFor(len(value))
	case !isWhole: // Only what could start a delimiter or a blank line, or end the line before it, is kept.
		return max(0, len(text)-len(m.delimiter)-2), nil
	}

	used = len(value) + len(m.delimiter)
	value, endsItsLine := bytes.CutSuffix(value, []byte(m.lineEnd))
	if !endsItsLine && len(value) > 0 {
		return 0, errMultipart
	}
	m.section = afterDelimiter
	if m.part.matches {
		err = m.keepPart(value)
	}
	return used, err
}

func (m *multipartParser) keepPart(value []byte) error {
	switch m.part.encoding {
	case "", "7bit", "8bit", "binary":
		return m.keep(Field{Name: m.part.name, IsDisputed: m.part.isDisputed, Value: string(value)})
	case "quoted-printable": // Go decodes this, and the others do not.
		decoded, err := io.ReadAll(quotedprintable.NewReader(bytes.NewReader(value)))
		if err == nil && m.keep(Field{Value: string(value)}) == nil {
			return m.keep(Field{Name: m.part.name, IsDisputed: m.part.isDisputed, Value: string(decoded)})
		}
	}
	return errMultipart // Django decodes base64, and skips whatever is not of its alphabet.
}

var (
	headerLine = regexp.MustCompile(`^([\w-]+):([^\n]*)$`)
	// startOfName is wherever some parser may find a part's name. Rack falls back on Content-ID.
	startOfName = regexp.MustCompile(`(?i)[^a-z]name([^a-z=]*)=|content-id:`)
	// If Rack finds neither, it names the part after its type.
	typeOfPart = regexp.MustCompile(`(?i)content-type: (.*)`)
)

// endsOfName are the bytes at which some parser ends a name, whether that stands in quotes or not.
const endsOfName = "\"'; \t\v\f\r\n()<>,:\\/?="

func (m *multipartParser) readPart(lines string) (p part, err error) {
	var readings []string // each starts with a name that matches, and that some parser gives the part
	for _, at := range startOfName.FindAllStringSubmatchIndex(lines, -1) {
		name := lines[at[1]:]
		isEncoded := at[2] >= 0 && strings.Contains(lines[at[2]:at[3]], "*") // as in name*=utf-8''a%20b
		if isEncoded {
			const utf8 = "*=utf-8''"
			if !strings.HasPrefix(strings.ToLower(lines[at[2]:]), utf8) {
				return p, errMultipart
			}
			name = signing.Unescape(lines[at[2]+len(utf8):])
		}
		if m.startsWithName(name) {
			readings = append(readings, strings.TrimLeft(name, `" `))
		}
	}
	for _, match := range typeOfPart.FindAllStringSubmatch(lines, -1) {
		if m.names.Match(match[1]) {
			readings = append(readings, match[1])
		}
	}
	p.matches = len(readings) > 0

	for line := range strings.SplitSeq(lines, m.lineEnd) {
		header := headerLine.FindStringSubmatch(line)
		switch {
		case header == nil: // PHP would join it to the line before.
			return p, errMultipart
		case !p.matches:
		case strings.EqualFold(header[1], "Content-Transfer-Encoding"):
			p.encoding += strings.ToLower(strings.TrimSpace(header[2]))
		case strings.EqualFold(header[1], "Content-Type") && namesOddCharset(header[2]):
			return p, errMultipart
		case strings.EqualFold(header[1], "Content-Disposition"):
			_, parameters, _ := mime.ParseMediaType(header[2]) // After an error the name is only not plain.
			p.name = parameters["name"]
		}
	}
	p.isDisputed = slices.ContainsFunc(readings, func(name string) bool { return !strings.HasPrefix(name, p.name) })
	return p, nil
}

func (m *multipartParser) startsWithName(text string) bool {
	name := newMatcher(m.names)
	for i := 0; i < len(text) && !name.closed; i++ {
		if strings.IndexByte(endsOfName, text[i]) >= 0 {
			name.mayEnd()
		}
		name.add(text[i])
	}
	name.mayEnd()
	return name.matched
}
