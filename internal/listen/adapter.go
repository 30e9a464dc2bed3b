package listen

// This file lets a handler of net/http read fasthttp's request, and write its answer.

import (
	"bytes"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http/httpguts"
)

// plainRequest is an http.Request, which stands for each request of one connection in turn.
type plainRequest struct {
	http.Request
	values []string // the header's, in one piece
}

// read makes the request that net/http would make of the same text, or else reports that it is not plain.
func (r *plainRequest) read(parsed *fasthttp.RequestHeader, text []byte, peer string) (isPlain bool) {
	lines := bytes.Count(text, []byte("\n"))
	if !parsed.IsHTTP11() || parsed.IsConnect() || lines != bytes.Count(text, []byte("\r\n")) {
		return false
	}

	// fasthttp overwrites its bytes, and a handler may keep a string. So all the strings are parts of one new copy.
	var copied strings.Builder
	copied.Grow(len(text))
	asString := func(part []byte) string {
		start := copied.Len()
		copied.Write(part)
		return copied.String()[start:]
	}

	header := r.Header
	if header == nil {
		header = http.Header{}
	}
	clear(header)
	r.values = r.values[:0]
	for rawName, rawValue := range parsed.AllInOrder() {
		name, value := asString(rawName), asString(rawValue)
		if !isPlainField(name, value) {
			return false
		}
		r.values = append(r.values, value)
		earlier, isRepeated := header[name]
		if isRepeated {
			header[name] = append(earlier, value)
		} else {
			header[name] = slices.Clip(r.values[len(r.values)-1:])
		}
	}

	hosts := header["Host"]
	delete(header, "Host")
	uri := asString(parsed.RequestURI())
	address, err := url.ParseRequestURI(uri)
	switch {
	case len(r.values) != lines-2: // Between the first line and the blank one, each must be one field.
		return false
	case len(hosts) != 1 || !httpguts.ValidHostHeader(hosts[0]):
		return false
	case header["Pragma"] != nil && header["Cache-Control"] == nil: // net/http would add Cache-Control: no-cache.
		return false
	case err != nil || uri[0] != '/':
		return false
	}
	r.Request = http.Request{
		Method:     asString(parsed.Method()),
		URL:        address,
		Proto:      "HTTP/1.1",
		ProtoMajor: 1,
		ProtoMinor: 1,
		Header:     header,
		Body:       http.NoBody,
		Close:      parsed.ConnectionClose(),
		Host:       hosts[0],
		RemoteAddr: peer,
		RequestURI: uri,
	}
	return true
}

// isPlainField is false for a field that says where the request ends, or what becomes of its connection.
func isPlainField(name, value string) bool {
	switch name {
	case "Transfer-Encoding", "Trailer", "Expect", "Upgrade":
		return false
	case "Content-Length":
		return value == "0"
	case "Connection":
		return value == "keep-alive" || value == "close"
	}
	return httpguts.ValidHeaderFieldName(name) && httpguts.ValidHeaderFieldValue(value)
}

// plainAnswer is an http.ResponseWriter, which serves each request of one connection in turn.
type plainAnswer struct {
	to        *fasthttp.Response
	header    http.Header
	hasStatus bool
}

func (w *plainAnswer) begin(to *fasthttp.Response) {
	if w.header == nil {
		w.header = http.Header{}
	}
	clear(w.header)
	w.to = to
	w.hasStatus = false
}

func (w *plainAnswer) Header() http.Header { return w.header }

func (w *plainAnswer) WriteHeader(status int) {
	if w.hasStatus {
		return
	}
	w.hasStatus = true
	w.to.SetStatusCode(status)
	w.to.Header.DisableNormalizing()
	for name, values := range w.header {
		for _, value := range values {
			w.to.Header.Add(name, value)
		}
	}
}

func (w *plainAnswer) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	w.to.AppendBody(p)
	return len(p), nil
}

// end fills in what net/http would, where the handler has left it out.
func (w *plainAnswer) end() {
	w.WriteHeader(http.StatusOK)
	_, hasType := w.header["Content-Type"]
	if !hasType && len(w.to.Body()) > 0 {
		w.to.Header.SetContentType(http.DetectContentType(w.to.Body()))
	}
}
