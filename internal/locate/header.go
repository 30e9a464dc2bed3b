package locate

import (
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

// search also takes X_Link and X.Link for X-Link, as WSGI, CGI and PHP do.
func (h headerSource) search(s *search) error {
	for name, values := range s.Header {
		if len(name) != len(h.name) || fields.Loose(name) != h.loose {
			continue
		}
		err := s.offer(values...)
		if err != nil {
			return err
		}
	}
	return nil
}
