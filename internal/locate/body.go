package locate

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"slices"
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

// form has the values of the fields that are read.
type form map[string][]string

var fields = []string{"token", "path", "method"}

func inBody(w http.ResponseWriter, r *http.Request) (form, error) {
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
	values := form{}
	for _, name := range fields {
		values[name] = inQuery(string(body), name)
	}
	return values, nil
}

// inJSON walks the object, since decoding it would hide a second token under the same key.
func inJSON(body []byte) (form, error) {
	values := form{}
	decoder := json.NewDecoder(bytes.NewReader(body))
	if open, _ := decoder.Token(); open != json.Delim('{') || !json.Valid(body) {
		return nil, ErrBadBody
	}
	for decoder.More() {
		var text string
		var into any = new(json.RawMessage)
		key, _ := decoder.Token()
		name, _ := key.(string)
		if slices.Contains(fields, name) {
			into = &text
		}
		if decoder.Decode(into) != nil {
			return nil, ErrBadBody
		}
		if into == &text {
			values[name] = append(values[name], text)
		}
	}
	return values, nil
}

func inMultipart(parts *multipart.Reader) (form, error) {
	values := form{}
	for {
		part, err := parts.NextPart()
		if errors.Is(err, io.EOF) {
			return values, nil
		}
		if err != nil {
			return nil, ErrBadBody
		}
		if name := part.FormName(); slices.Contains(fields, name) {
			value, err := io.ReadAll(part)
			if err != nil {
				return nil, ErrBadBody
			}
			values[name] = append(values[name], string(value))
		}
	}
}
