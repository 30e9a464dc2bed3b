// Package fields reads the named fields of a body, in every way in which an application might read them.
// It takes the body piece by piece, and holds only the fields that it was asked for, so a body may have any size.
//
// Each kind of body has a file of its own. Where parsers differ, it either reports every reading, or refuses the body.
package fields

import (
	"encoding/json"
	"net/http"
	"slices"

	"oncegate/internal/encoding"
	"oncegate/internal/result"
)

const (
	// defaultMaxKept has room for two readings of the longest token, with any encoding.
	defaultMaxKept = 64 << 10
	// costOfField is added for each field, so that empty ones are bounded too.
	costOfField = 16
	// pieceSize is the most that a parser gets at once, which keeps its buffer small.
	pieceSize = 8 << 10
)

var errTooMuchKept = result.Refusal{
	Result: result.TooLarge,
	Detail: "The body has too much text under the name of the token.",
}

// Field is a value whose name some application could take for one of the names that were asked for.
type Field struct {
	// Name is as a form writes it, such as user[token]. It is empty unless that is the field's plain reading.
	Name  string
	Value string
	// IsDisputed is set if some parser could give the field another name, which is also one that was asked for.
	IsDisputed bool
}

// parser reads one kind of body.
type parser interface {
	write(piece []byte) error
	end() error
	// unsettled is how many of the latest bytes could hold a field that has not been reported yet.
	unsettled() int
}

// Reader reads one body.
type Reader struct {
	// MaxKept bounds the values that have not been taken yet. A body with more
	// is refused, since a long value could be a token inside any amount of padding.
	MaxKept int

	names   Names
	parsers []parser
	found   []Field
	kept    int

	json      *jsonParser
	multipart *multipartParser // nil for any other type
}

// NewReader fails if the headers leave it uncertain how an application would read the body.
func NewReader(header http.Header, names Names) (*Reader, error) {
	kind, err := kindOf(header)
	if err != nil {
		return nil, err
	}
	r := &Reader{MaxKept: defaultMaxKept, names: names}

	// A view may parse its body as JSON whatever the type says.
	r.json = newJSONParser(r)
	r.parsers = append(r.parsers, &unicodeParser{parser: r.json})
	if kind.isForm {
		r.parsers = append(r.parsers, newFormParser(r, "&"))
	}
	if kind.isForm && !slices.Contains(names, anyName) { // The first reading has all the text already.
		r.parsers = append(r.parsers, newFormParser(r, "&;"))
	}
	if kind.boundary != "" {
		r.multipart = newMultipartParser(r, kind.boundary)
		r.parsers = append(r.parsers, r.multipart)
	}
	return r, nil
}

// Read gives a new Reader what has been held of a body.
func Read(header http.Header, names Names, held []byte, isWhole bool) (*Reader, error) {
	r, err := NewReader(header, names)
	if err == nil {
		err = r.Add(held)
	}
	if err == nil && isWhole {
		err = r.End()
	}
	return r, err
}

// Add reads the next bytes of the body. After an error the Reader is of no more use.
func (r *Reader) Add(data []byte) error {
	for piece := range slices.Chunk(data, pieceSize) {
		for _, p := range r.parsers {
			err := p.write(piece)
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// End says that the body is whole.
func (r *Reader) End() error {
	for _, p := range r.parsers {
		err := p.end()
		if err != nil {
			return err
		}
	}
	return nil
}

// Take returns the fields that have been found since it was last called.
func (r *Reader) Take() []Field {
	found := r.found
	r.found = nil
	r.kept = 0
	return found
}

// Unsettled is how many of the latest bytes must not reach the application yet. Some
// applications act on a body that breaks off, so a field stays back until it has been reported.
func (r *Reader) Unsettled() (count int) {
	for _, p := range r.parsers {
		count = max(count, p.unsettled())
	}
	return count
}

// IsBroken reports that an application would reject a body, all of which the Reader has been given.
func (r *Reader) IsBroken(body []byte) bool {
	if r.multipart != nil {
		return r.multipart.section != epilogue
	}
	return r.json.began && !json.Valid(encoding.AsUTF8(body))
}

func (r *Reader) keep(field Field) error {
	r.kept += len(field.Value) + costOfField
	r.found = append(r.found, field)
	return r.hasRoomFor(0)
}

// hasRoomFor is asked while a value is still arriving.
func (r *Reader) hasRoomFor(size int) error {
	if r.kept+size > r.MaxKept {
		return errTooMuchKept
	}
	return nil
}

// Values lists the values of the fields that plainly have one of these names.
func Values(found []Field, names ...string) (values []string) {
	for _, field := range found {
		if slices.Contains(names, field.Name) {
			values = append(values, field.Value)
		}
	}
	return values
}
