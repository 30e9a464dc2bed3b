package locate

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"strings"
)

// MaxBody is the most of a body that is ever read.
const MaxBody = 64 << 10

// ReadBody refuses a body that is too large without waiting for the rest of it.
func ReadBody(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	if r.ContentLength <= MaxBody {
		body, err := io.ReadAll(io.LimitReader(r.Body, MaxBody+1))
		if err != nil {
			return nil, ErrBadBody
		}
		if len(body) <= MaxBody {
			return body, nil
		}
	}
	w.Header().Set("Connection", "close") // or net/http reads on before it answers
	return nil, ErrTooLarge
}

func inBody(w http.ResponseWriter, r *http.Request) ([]string, error) {
	if r.Method != http.MethodPost {
		return nil, nil
	}
	body, err := ReadBody(w, r)
	if err != nil || len(body) == 0 {
		return nil, err
	}
	kind, parameters, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	switch {
	case kind == "multipart/form-data":
		return inMultipart(multipart.NewReader(bytes.NewReader(body), parameters["boundary"]))
	case strings.HasSuffix(kind, "json"), body[0] == '{': // curl -d calls JSON a form
		return inJSON(body)
	}
	return inQuery(string(body), field), nil
}

// inJSON walks the object, since decoding it would hide a second token under the same key.
func inJSON(body []byte) (values []string, err error) {
	decoder := json.NewDecoder(bytes.NewReader(body))
	if open, _ := decoder.Token(); open != json.Delim('{') || !json.Valid(body) {
		return nil, ErrBadBody
	}
	for decoder.More() {
		var text string
		var into any = new(json.RawMessage)
		key, _ := decoder.Token()
		if key == field {
			into = &text
		}
		if decoder.Decode(into) != nil {
			return nil, ErrBadBody
		}
		if key == field {
			values = append(values, text)
		}
	}
	return values, nil
}

func inMultipart(form *multipart.Reader) (values []string, err error) {
	for {
		part, err := form.NextPart()
		if errors.Is(err, io.EOF) {
			return values, nil
		}
		if err != nil {
			return nil, ErrBadBody
		}
		if part.FormName() == field {
			value, err := io.ReadAll(part)
			if err != nil {
				return nil, ErrBadBody
			}
			values = append(values, string(value))
		}
	}
}
