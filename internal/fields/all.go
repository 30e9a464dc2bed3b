package fields

import (
	"cmp"
	"iter"
	"math"
	"net/http"
	"slices"
)

// anyName matches every name. No loose name has such a character.
const anyName Name = "*"

// All gives every field of a whole body once, whatever its name. After an error it gives no more.
func All(header http.Header, body []byte) iter.Seq2[Field, error] {
	return func(yield func(Field, error) bool) {
		r, err := NewReader(header, Names{anyName})
		if err != nil {
			yield(Field{}, err)
			return
		}
		r.MaxKept = math.MaxInt32 // A value can be as long as the body.
		for rest := body; len(rest) > 0 && err == nil; {
			piece := rest[:min(len(rest), pieceSize)]
			rest = rest[len(piece):]
			err = r.Add(piece)
			if len(rest) == 0 {
				err = cmp.Or(err, r.End())
			}
			if slices.ContainsFunc(r.Take(), func(field Field) bool { return !yield(field, nil) }) {
				return
			}
		}
		if err != nil {
			yield(Field{}, err)
		}
	}
}
