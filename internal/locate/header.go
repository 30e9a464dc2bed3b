package locate

import "regexp"

// headerName is also the rule for a cookie's name.
var headerName = regexp.MustCompile("^[\\w!#$%&'*+.^`|~-]+$")

// headerSource is header:NAME.
type headerSource struct {
	outsideURI
	name string
}

func parseHeaderSource(name string) Source {
	if !headerName.MatchString(name) {
		return nil
	}
	return headerSource{name: name}
}

func (headerSource) SurvivesRedirect() bool { return false }

func (h headerSource) values(r *request) ([]string, error) { return r.Header.Values(h.name), nil }

func (h headerSource) search(s *search) error { return s.offer(s.Header.Values(h.name)...) }
