package locate

import (
	"net/http"
	"strings"
)

// bearerSource is the item bearer, which reads Authorization: Bearer.
type bearerSource struct{ outsideURI }

func parseBearerSource(rest string) Source {
	if rest != "" {
		return nil
	}
	return bearerSource{}
}

func (bearerSource) SurvivesRedirect() bool { return false }

func (bearerSource) values(r *request) ([]string, error) { return inBearer(r.Header), nil }

func (bearerSource) search(s *search) error { return s.offer(inBearer(s.Header)...) }

// Bearer is the value of Authorization: Bearer. It is empty if there is none, or if there are two that differ.
func Bearer(header http.Header) string {
	value, _ := oneValue(inBearer(header))
	return value
}

func inBearer(header http.Header) (values []string) {
	for _, line := range header["Authorization"] {
		scheme, value, _ := strings.Cut(line, " ")
		if strings.EqualFold(scheme, "Bearer") {
			values = append(values, strings.TrimLeft(value, " "))
		}
	}
	return values
}
