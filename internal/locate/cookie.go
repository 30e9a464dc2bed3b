package locate

import "oncegate/internal/client"

// cookieSource is cookie:NAME.
type cookieSource struct {
	outsideURI
	name string
}

func parseCookieSource(name string) Source {
	if !headerName.MatchString(name) {
		return nil
	}
	return cookieSource{name: name}
}

func (cookieSource) SurvivesRedirect() bool { return true }

func (c cookieSource) values(r *request) ([]string, error) {
	return client.Cookies(r.Header, c.name), nil
}

// search offers nothing. A browser sends a cookie with every request, so the first picture on a page would spend it.
func (cookieSource) search(*search) error { return nil }
