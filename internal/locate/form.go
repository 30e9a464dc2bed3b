package locate

// This file reads the fields of a call's body, which is a form, a multipart form or a JSON object.

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"slices"
	"strings"

	"oncegate/internal/client"
	"oncegate/internal/encoding"
	"oncegate/internal/result"
)

// ErrBadBody is the refusal of a call whose body cannot be read.
var ErrBadBody = result.Refusal{
	Result: result.Malformed,
	Detail: "The body is not a form or a JSON object whose token, path and method are strings.",
}

// callFields are the only fields that are kept.
var callFields = []string{"token", "path", "method", "receipt"}

type form struct {
	fields         map[string][]string
	longParameters []parameter // of a body that is written like a query
}

func readForm(call client.Request) (*form, error) {
	if len(call.Body) == 0 {
		return &form{}, nil
	}
	f := &form{fields: map[string][]string{}}
	kind, parameters, _ := mime.ParseMediaType(call.Header.Get("Content-Type"))
	looksLikeJSON := bytes.HasPrefix(bytes.TrimSpace(call.Body), []byte("{")) // curl -d calls JSON a form.
	switch {
	case kind == "multipart/form-data":
		return f, f.readMultipart(multipart.NewReader(bytes.NewReader(call.Body), parameters["boundary"]))
	case strings.HasSuffix(kind, "json"), looksLikeJSON:
		return f, f.readJSON(call.Body)
	}
	f.readEncoded(withoutLineEnd(call.Body))
	return f, nil
}

// withoutLineEnd is for a value that was sent from a file.
func withoutLineEnd(value []byte) string { return strings.TrimRight(string(value), "\r\n") }

func (f *form) readEncoded(body string) {
	for _, name := range callFields {
		f.fields[name] = inQuery(body, name)
	}
	f.longParameters = longParameters(body)
}

// readJSON walks the object, since decoding it would hide a second token under the same key.
func (f *form) readJSON(body []byte) error {
	decoder := json.NewDecoder(bytes.NewReader(body))
	opening, _ := decoder.Token()
	if opening != json.Delim('{') || !json.Valid(body) {
		return ErrBadBody
	}
	for decoder.More() {
		key, _ := decoder.Token()
		name, _ := key.(string)
		var member json.RawMessage
		if decoder.Decode(&member) != nil {
			return ErrBadBody
		}
		if !slices.Contains(callFields, name) {
			continue
		}
		var value string
		if json.Unmarshal(member, &value) != nil {
			return ErrBadBody
		}
		f.fields[name] = append(f.fields[name], value)
	}
	return nil
}

func (f *form) readMultipart(parts *multipart.Reader) error {
	for {
		part, err := parts.NextPart()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return ErrBadBody
		}
		name := part.FormName()
		if !slices.Contains(callFields, name) {
			continue
		}
		value, err := io.ReadAll(part)
		if err != nil {
			return ErrBadBody
		}
		f.fields[name] = append(f.fields[name], withoutLineEnd(encoding.AsUTF8(value)))
	}
}
