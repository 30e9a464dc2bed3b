package locate

import (
	"net/url"
	"strings"

	"oncegate/internal/signing"
)

// querySource is query:NAME.
type querySource struct{ name string }

func parseQuerySource(name string) Source {
	if name == "" {
		return nil
	}
	return querySource{name}
}

func (querySource) SurvivesRedirect() bool { return true }

func (q querySource) values(r *request) ([]string, error) {
	if r.hidesQuery {
		return nil, errCharset
	}
	return inQuery(r.Query(), q.name), nil
}

func (q querySource) search(s *search) error {
	if s.hidesQuery {
		return errCharset
	}
	return s.offerNamed(q.name, s.longParameters)
}

func (q querySource) rewrite(uri string, r repair) string {
	path, query, hasQuery := strings.Cut(uri, "?")
	if !hasQuery {
		return uri
	}
	pairs := strings.Split(query, "&")
	for i, pair := range pairs {
		read := readParameter(pair)
		if read.name != q.name || signing.Trim(read.value) != signing.Trim(r.given) {
			continue
		}
		typedName, _, _ := strings.Cut(pair, "=")
		if read.value != r.token || unescapeQuery(typedName) != q.name {
			pairs[i] = url.QueryEscape(q.name) + "=" + strings.ReplaceAll(url.QueryEscape(r.token), "%3A", ":")
		}
	}
	return path + "?" + strings.Join(pairs, "&")
}

// parameter is one decoded pair of a query or a form.
type parameter struct{ name, value string }

// inQuery does not use url.ParseQuery, which drops a value that it dislikes without saying which.
func inQuery(query, name string) (values []string) {
	for pair := range strings.SplitSeq(query, "&") {
		read := readParameter(pair)
		if read.name == name {
			values = append(values, read.value)
		}
	}
	return values
}

// longParameters lists the pairs that are long enough for a token, as any framework might split the query.
func longParameters(query string) (parameters []parameter) {
	if strings.Contains(query, ";") { // Some frameworks also split a query at semicolons.
		query += "&" + strings.ReplaceAll(query, ";", "&")
	}
	for pair := range strings.SplitSeq(query, "&") {
		if len(pair) >= signing.MinToken {
			parameters = append(parameters, readParameter(pair))
		}
	}
	return parameters
}

// offerNamed offers the value of each parameter that has this name.
func (s *search) offerNamed(name string, parameters []parameter) error {
	for _, p := range parameters {
		if p.name != name {
			continue
		}
		err := s.offer(p.value)
		if err != nil {
			return err
		}
	}
	return nil
}

// readParameter also reads a pair whose = was encoded, or that was copied out of HTML, which has &amp; for &.
func readParameter(pair string) parameter {
	name, value, hasValue := strings.Cut(pair, "=")
	name = unescapeQuery(name)
	value = unescapeQuery(value)
	if !hasValue {
		name, value, _ = strings.Cut(name, "=")
	}
	return parameter{name: strings.ReplaceAll(name, "amp;", ""), value: value}
}

func unescapeQuery(text string) string { return signing.Unescape(strings.ReplaceAll(text, "+", " ")) }
