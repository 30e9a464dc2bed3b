package listen

// This file lets a handler of net/http read fasthttp's request, and write its answer.

import (
	"bytes"
	"net/http"
	"net/url"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http/httpguts"
)

// asRequest gives the request that net/http would make of the same text, or else reports that it is not plain.
func asRequest(parsed *fasthttp.RequestHeader, text []byte) (r *http.Request, isPlain bool) {
	lines := bytes.Count(text, []byte("\n"))
	if !parsed.IsHTTP11() || lines != bytes.Count(text, []byte("\r\n")) {
		return nil, false
	}

	// Without the first line and the blank one, each line must be one field.
	fields := lines - 2
	header := make(http.Header, fields)
	values := make([]string, 0, fields)
	for rawName, rawValue := range parsed.AllInOrder() {
		name, value := string(rawName), string(rawValue)
		if !isPlainField(name, value) {
			return nil, false
		}
		values = append(values, value)
		earlier, isRepeated := header[name]
		if isRepeated {
			header[name] = append(earlier, value)
		} else {
			header[name] = values[len(values)-1 : len(values) : len(values)] // Add would allocate a slice for each.
		}
	}
	hosts := header["Host"]
	if len(values) != fields || len(hosts) != 1 || !httpguts.ValidHostHeader(hosts[0]) {
		return nil, false
	}
	if header["Pragma"] != nil && header["Cache-Control"] == nil { // net/http may make the one of the other.
		return nil, false
	}
	delete(header, "Host")

	uri := string(parsed.RequestURI())
	address, err := url.ParseRequestURI(uri)
	if err != nil || uri[0] != '/' || parsed.IsConnect() {
		return nil, false
	}
	return &http.Request{
		Method:     string(parsed.Method()),
		URL:        address,
		Proto:      "HTTP/1.1",
		ProtoMajor: 1,
		ProtoMinor: 1,
		Header:     header,
		Body:       http.NoBody,
		Close:      parsed.ConnectionClose(),
		Host:       hosts[0],
		RequestURI: uri,
	}, true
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
