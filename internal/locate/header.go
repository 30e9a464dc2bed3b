package locate

import (
	"net/http"
	"regexp"

	"oncegate/internal/fields"
)

// headerName is also the rule for a cookie's name.
var headerName = regexp.MustCompile("^[\\w!#$%&'*+.^`|~-]+$")

// headerSource is header:NAME.
type headerSource struct {
	outsideURI
	unnamed
	name  string
	loose fields.Name
}

func parseHeaderSource(name string) Source {
	if !headerName.MatchString(name) {
		return nil
	}
	return headerSource{name: name, loose: fields.Loose(name)}
}

func (headerSource) SurvivesRedirect() bool { return false }

func (h headerSource) values(r *request, _ *Rules) ([]string, error) {
	return r.Header.Values(h.name), nil
}

func (h headerSource) search(s *search) error {
	for _, c := range h.everyReading(s.Header) {
		err := s.offer(c.texts...)
		if err != nil {
			return err
		}
	}
	return nil
}

// everyReading also takes X_Link and X.Link for X-Link, as WSGI, CGI and PHP do.
func (h headerSource) everyReading(header http.Header) (candidates []candidate) {
	for name, values := range header {
		if len(name) != len(h.name) || fields.Loose(name) != h.loose {
			continue
		}
		for _, value := range values {
			candidates = append(candidates, candidate{texts: []string{value}})
		}
	}
	return candidates
}
