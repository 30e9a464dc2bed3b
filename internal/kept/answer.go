package kept

import (
	"bufio"
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"fmt"
	"net/http"
	"net/textproto"
	"strconv"
)

// Answer is an application's whole answer.
type Answer struct {
	Status int
	Header http.Header
	Body   []byte

	share *Share // nil unless it has memory from a Budget
}

// Close gives the answer's memory back to its budget.
func (a *Answer) Close() {
	if a.share != nil {
		a.share.Close()
	}
}

var errNotAnAnswer = errors.New("the kept answer has been changed, or is not this sender's")

// Seal encrypts with AES-256-GCM. The text is a line with the status, and then the header and the body as in HTTP.
func (s *Sender) Seal(a Answer) []byte {
	var text bytes.Buffer
	fmt.Fprintf(&text, "%d\r\n", a.Status)
	_ = a.Header.Write(&text) // A Buffer takes everything.
	text.WriteString("\r\n")

	aead := s.cipher()
	text.Grow(len(a.Body) + aead.Overhead())
	text.Write(a.Body)
	return aead.Seal(text.Bytes()[:0], nil, text.Bytes(), nil) //nolint:gosec // This cipher draws its own nonce.
}

// Open is the reverse of Seal. It overwrites sealed, and the answer takes over the share that sealed had.
func (s *Sender) Open(sealed []byte, share *Share) (*Answer, error) {
	text, err := s.cipher().Open(sealed[:0], nil, sealed, nil)
	if err != nil {
		return nil, errNotAnAnswer
	}
	const blankLine = "\r\n\r\n"
	head, body, _ := bytes.Cut(text, []byte(blankLine))
	lines := textproto.NewReader(bufio.NewReader(bytes.NewReader(text[:min(len(text), len(head)+len(blankLine))])))
	firstLine, _ := lines.ReadLine()
	status, statusErr := strconv.Atoi(firstLine)
	header, headerErr := lines.ReadMIMEHeader()
	if statusErr != nil || headerErr != nil { // Their messages would quote the answer.
		return nil, errNotAnAnswer
	}
	return &Answer{Status: status, Header: http.Header(header), Body: body, share: share}, nil
}

// cipher is for a Sender that has an AnswerID, and so a key of the right length. Nothing else can fail here.
func (s *Sender) cipher() cipher.AEAD {
	block, _ := aes.NewCipher(s.key)
	aead, _ := cipher.NewGCMWithRandomNonce(block)
	return aead
}
