package locate

import (
	"net/url"
	"strings"

	"oncegate/internal/fields"
	"oncegate/internal/result"
	"oncegate/internal/signing"
)

// querySource is query:NAME.
type querySource struct {
	name  string
	loose fields.Names
}

var errCharset = result.Refusal{
	Result: result.Malformed,
	Detail: "The request has a query, and a charset in which that query could hide a token.",
}

func parseQuerySource(name string) Source {
	if name == "" {
		return nil
	}
	return newQuerySource(name)
}

func newQuerySource(name string) querySource {
	return querySource{name: name, loose: fields.Names{fields.Loose(name)}}
}

func (q querySource) names() fields.Names { return q.loose }

func (q querySource) plainName() string { return q.name }

func (querySource) SurvivesRedirect() bool { return true }

func (q querySource) values(r *request, _ *Rules) ([]string, error) {
	if r.hidesQuery {
		return nil, errCharset
	}
	return inQuery(r.Query(), q.name), nil
}

func (q querySource) search(s *search) error {
	if s.hidesQuery {
		return errCharset
	}
	return s.offerNamed(q.loose, s.longParameters)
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
		if read.value != r.token || signing.UnescapeQuery(typedName) != q.name {
			pairs[i] = url.QueryEscape(q.name) + "=" + strings.ReplaceAll(url.QueryEscape(r.token), "%3A", ":")
		}
	}
	return path + "?" + strings.Join(pairs, "&")
}

// parameter is one decoded pair of a query.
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

// longParameters lists the pairs that are long enough for a signed token.
func longParameters(query string) []parameter { return parametersOf(query, signing.MinToken) }

// parametersOf lists the pairs of at least that length, as any framework might split the query.
func parametersOf(query string, shortest int) (parameters []parameter) {
	beforeFragment, _, hasFragment := strings.Cut(query, "#")
	if hasFragment { // Some servers cut that off, and others do not.
		query += "&" + beforeFragment
	}
	if strings.Contains(query, ";") { // Some frameworks also split a query at semicolons.
		query += "&" + strings.ReplaceAll(query, ";", "&")
	}
	for pair := range strings.SplitSeq(query, "&") {
		if len(pair) >= shortest {
			parameters = append(parameters, readParameter(pair))
		}
	}
	return parameters
}

// offerNamed offers the value of each parameter whose name could be taken for one of these.
func (s *search) offerNamed(names fields.Names, parameters []parameter) error {
	for _, p := range parameters {
		if !s.resembles(p.value) || !names.Match(p.name) {
			continue
		}
		err := s.check(p.value)
		if err != nil {
			return err
		}
	}
	return nil
}

// readParameter also reads a pair whose = was encoded, or that was copied out of HTML, which has &amp; for &.
func readParameter(pair string) parameter {
	name, value, hasValue := strings.Cut(pair, "=")
	name = signing.UnescapeQuery(name)
	value = signing.UnescapeQuery(value)
	if !hasValue {
		name, value, _ = strings.Cut(name, "=")
	}
	return parameter{name: strings.ReplaceAll(name, "amp;", ""), value: value}
}
