package locate

// This file reads the fields of a call's body, which is a form, a multipart form or a JSON object.

import (
	"bytes"
	"mime"
	"net/http"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"oncegate/internal/client"
	"oncegate/internal/encoding"
	"oncegate/internal/fields"
	"oncegate/internal/result"
)

// ErrBadBody is the refusal of a call whose body cannot be read.
var ErrBadBody = result.Refusal{
	Result: result.Malformed,
	Detail: "The body is not a form or a JSON object whose token, path and method are strings.",
}

// callFields are the only fields that are kept.
var callFields = []string{"token", "path", "method", "receipt"}

// tokenName is what a call's token is under, and a route's by custom.
var tokenName = fields.Names{"token"}

type form struct {
	found      []fields.Field
	parameters []parameter // every reading in which a second token could stand
}

func (f *form) values(name string) []string { return fields.Values(f.found, name) }

func readForm(call client.Request) (*form, error) {
	kind, parameters, _ := mime.ParseMediaType(call.Header.Get("Content-Type"))
	looksLikeJSON := bytes.HasPrefix(bytes.TrimSpace(call.Body), []byte("{")) // curl -d calls JSON a form.
	switch {
	case len(call.Body) == 0:
		return &form{}, nil
	case kind == "multipart/form-data":
		boundary := map[string]string{"boundary": parameters["boundary"]}
		return readFields(call.Body, mime.FormatMediaType(kind, boundary), savedAsFile)
	case !strings.HasSuffix(kind, "json") && !looksLikeJSON:
		return readEncoded(savedAsFile(string(call.Body))), nil
	case !looksLikeJSON, slices.ContainsFunc(gjson.GetManyBytes(call.Body, callFields...), isNoString):
		return nil, ErrBadBody
	}
	return readFields(call.Body, "application/json", func(value string) string { return value })
}

func isNoString(member gjson.Result) bool {
	return member.Type != gjson.String && member.Type != gjson.Null
}

// savedAsFile takes off what an editor adds to a value that was sent from a file.
func savedAsFile(value string) string {
	return strings.TrimRight(string(encoding.AsUTF8([]byte(value))), "\r\n")
}

// readEncoded reads the body as a query is read, with the same repairs.
func readEncoded(body string) *form {
	f := &form{parameters: longParameters(body)}
	for _, name := range callFields {
		for _, value := range inQuery(body, name) {
			f.found = append(f.found, fields.Field{Name: name, Value: value})
		}
	}
	return f
}

func readFields(body []byte, contentType string, clean func(string) string) (*form, error) {
	var names fields.Names
	for _, name := range callFields {
		names = append(names, fields.Loose(name))
	}
	reader, err := fields.Read(http.Header{"Content-Type": {contentType}}, names, body, true)
	switch {
	case err != nil && result.RefusalFor(err).Result == result.TooLarge:
		return nil, err
	case err != nil, reader.IsBroken(body):
		return nil, ErrBadBody
	}
	f := &form{found: reader.Take()}
	for i := range f.found {
		f.found[i].Value = clean(f.found[i].Value)
		f.parameters = append(f.parameters, parameter{name: f.found[i].Name, value: f.found[i].Value})
	}
	return f, nil
}
