package web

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

	"oncegate/internal/decision"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
)

var (
	errMissing   = decision.Refusal{Result: decision.Missing}
	errTooLarge  = decision.Refusal{Result: decision.TooLarge}
	errTwoTokens = decision.Refusal{Result: decision.Malformed, Detail: "The request has two different tokens."}
	errBadBody   = decision.Refusal{Result: decision.Malformed, Detail: "The body is not a form or a JSON object whose token, path and method are strings."}
)

// FindToken looks in a client's request, in each place that token_from names.
func FindToken(p *settings.Policy, uri string, header http.Header) (string, error) {
	for _, source := range p.TokenFrom {
		if source.Kind == "query" && mayHideQuery(uri, header) {
			return "", errCharset
		}
		if token, err := first(inSource(source, uri, header)); !errors.Is(err, errMissing) {
			return token, err
		}
	}
	return inDamagedPath(p, uri)
}

func inSource(source settings.Source, uri string, header http.Header) (values []string) {
	switch source.Kind {
	case "bearer":
		return inBearer(header)
	case "query":
		_, query, _ := strings.Cut(uri, "?")
		return inQuery(query, source.Name)
	case "url":
		if _, query, _ := strings.Cut(uri, "?"); strings.Contains(query, "signature") {
			return []string{uri}
		}
	case "header":
		return header.Values(source.Name)
	case "cookie":
		for _, cookie := range (&http.Request{Header: header}).CookiesNamed(source.Name) {
			values = append(values, cookie.Value)
		}
	case "path":
		if match := source.Path.FindStringSubmatch(PathOf(uri)); match != nil {
			return match[1:]
		}
	}
	return values
}

// PathOf is a URI's path, decoded and not cleaned. It is empty if it holds an encoded slash, on whose meaning applications differ.
func PathOf(uri string) string {
	path, _, _ := strings.Cut(uri, "?")
	decoded := signing.Unescape(path)
	if strings.Count(decoded, "/") != strings.Count(path, "/") {
		return ""
	}
	return decoded
}

// readAPIRequest looks for the token in the query, then in the body, then in a Bearer header.
func readAPIRequest(w http.ResponseWriter, r *http.Request) (q decision.Request, err error) {
	posted, err := inBody(w, r)
	if err != nil {
		return q, err
	}
	// Two values that differ are as good as none, and match no token.
	q.Path = only(append(inQuery(r.URL.RawQuery, "path"), posted["path"]...))
	q.Method = only(append(inQuery(r.URL.RawQuery, "method"), posted["method"]...))
	q.Token, err = first(inQuery(r.URL.RawQuery, "token"), posted["token"], inBearer(r.Header))
	return q, err
}

func only(values []string) string {
	if values = slices.Compact(values); len(values) == 1 {
		return values[0]
	}
	return ""
}

// first takes the token of the first place that has one. Within a place all must agree,
// or the application could act on another token than the one that was spent.
func first(places ...[]string) (string, error) {
	for _, values := range places {
		if strings.Join(values, "") == "" {
			continue
		}
		for _, value := range values {
			if value != values[0] && signing.Trim(value) != signing.Trim(values[0]) {
				return "", errTwoTokens
			}
		}
		return values[0], nil
	}
	return "", errMissing
}

// inQuery does not use url.ParseQuery, which drops a value that it dislikes without saying which.
func inQuery(query, name string) (values []string) {
	for pair := range strings.SplitSeq(query, "&") {
		if q := readParameter(pair); q.name == name {
			values = append(values, q.value)
		}
	}
	return values
}

type parameter struct{ name, value string }

// readParameter also reads a pair whose = was encoded, or that was copied out of HTML, which has &amp; for &.
func readParameter(pair string) parameter {
	key, value, hasValue := strings.Cut(pair, "=")
	if key, value = unescape(key), unescape(value); !hasValue {
		key, value, _ = strings.Cut(key, "=")
	}
	return parameter{strings.ReplaceAll(key, "amp;", ""), value}
}

func unescape(text string) string { return signing.Unescape(strings.ReplaceAll(text, "+", " ")) }

func inBearer(header http.Header) (values []string) {
	for _, line := range header["Authorization"] {
		if scheme, value, _ := strings.Cut(line, " "); strings.EqualFold(scheme, "Bearer") {
			values = append(values, strings.TrimLeft(value, " "))
		}
	}
	return values
}

// maxBody is the most of a body that is ever read.
const maxBody = 64 << 10

// readBody refuses a body that is too large without waiting for the rest of it.
func readBody(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	if r.ContentLength <= maxBody {
		body, err := io.ReadAll(io.LimitReader(r.Body, maxBody+1))
		if err != nil {
			return nil, errBadBody
		}
		if len(body) <= maxBody {
			return settings.AsUTF8(body), nil
		}
	}
	w.Header().Set("Connection", "close") // or net/http reads on before it answers
	return nil, errTooLarge
}

// form has the values of the fields that are read.
type form map[string][]string

var bodyFields = []string{"token", "path", "method", "receipt"}

func inBody(w http.ResponseWriter, r *http.Request) (form, error) {
	if r.Method != http.MethodPost {
		return nil, nil
	}
	body, err := readBody(w, r)
	if err != nil || len(body) == 0 {
		return nil, err
	}
	kind, parameters, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	switch {
	case kind == "multipart/form-data":
		return inMultipart(multipart.NewReader(bytes.NewReader(body), parameters["boundary"]))
	case strings.HasSuffix(kind, "json"), bytes.HasPrefix(bytes.TrimSpace(body), []byte("{")): // curl -d calls JSON a form
		return inJSON(body)
	}
	values := form{}
	for _, name := range bodyFields {
		values[name] = inQuery(strings.TrimRight(string(body), "\r\n"), name) // A file ends with a line break.
	}
	return values, nil
}

// inJSON walks the object, since decoding it would hide a second token under the same key.
func inJSON(body []byte) (form, error) {
	values := form{}
	decoder := json.NewDecoder(bytes.NewReader(body))
	if open, _ := decoder.Token(); open != json.Delim('{') || !json.Valid(body) {
		return nil, errBadBody
	}
	for decoder.More() {
		var text string
		var into any = new(json.RawMessage)
		key, _ := decoder.Token()
		name, _ := key.(string)
		if slices.Contains(bodyFields, name) {
			into = &text
		}
		if decoder.Decode(into) != nil {
			return nil, errBadBody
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
			return nil, errBadBody
		}
		if name := part.FormName(); slices.Contains(bodyFields, name) {
			value, err := io.ReadAll(part)
			if err != nil {
				return nil, errBadBody
			}
			values[name] = append(values[name], strings.TrimRight(string(settings.AsUTF8(value)), "\r\n"))
		}
	}
}
