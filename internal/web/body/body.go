// Package body reads the body of a request to the API or to an admin route.
package body

import (
	"io"
	"net/http"

	"oncegate/internal/encoding"
	"oncegate/internal/locate"
	"oncegate/internal/result"
)

// maxSize is the most of a body that is ever read.
const maxSize = 64 << 10

// ErrTooLarge is the refusal of a body that is over 64 KiB.
var ErrTooLarge = result.Refusal{Result: result.TooLarge}

// Read gives the body as UTF-8. It refuses one that is too large without waiting for the rest of it.
func Read(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	if r.ContentLength <= maxSize {
		data, err := io.ReadAll(io.LimitReader(r.Body, maxSize+1))
		if err != nil {
			return nil, locate.ErrBadBody
		}
		if len(data) <= maxSize {
			return encoding.AsUTF8(data), nil
		}
	}
	w.Header().Set("Connection", "close") // Otherwise net/http reads on before it answers.
	return nil, ErrTooLarge
}
