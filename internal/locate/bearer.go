package locate

import (
	"net/http"
	"regexp"
	"strings"
)

// bearerSource is the item bearer, which reads Authorization: Bearer.
type bearerSource struct {
	outsideURI
	unnamed
}

func parseBearerSource(rest string) Source {
	if rest != "" {
		return nil
	}
	return bearerSource{}
}

func (bearerSource) SurvivesRedirect() bool { return false }

func (bearerSource) values(r *request, _ *Rules) ([]string, error) { return inBearer(r.Header), nil }

// afterScheme finds each credential of a header. Laravel takes what
// follows the last "Bearer ", up to a comma, and Rails also takes Token token="...".
var afterScheme = regexp.MustCompile(`(?i)(?:bearer|token)[^!-~]+(?:token=)?"?([^,;"]*)`)

func (bearerSource) search(s *search) error {
	texts := inBearer(s.Header)
	for _, line := range s.Header["Authorization"] {
		if !isPlainBearer(line) {
			texts = append(texts, credentialsIn(line)...)
		}
	}
	return s.offer(texts...)
}

func credentialsIn(line string) (texts []string) {
	for _, match := range afterScheme.FindAllStringSubmatch(line, -1) {
		texts = append(texts, match[1])
		texts = append(texts, strings.FieldsFunc(match[1], partsCredentials)...)
	}
	return texts
}

// everyReading also has each word, since many views take the second one whatever the scheme is.
func (bearerSource) everyReading(header http.Header) (candidates []candidate) {
	for _, line := range header["Authorization"] {
		if isPlainBearer(line) {
			continue
		}
		for _, word := range append(credentialsIn(line), strings.FieldsFunc(line, partsCredentials)...) {
			candidates = append(candidates, candidate{texts: []string{word}, doubtful: true})
		}
	}
	return candidates
}

func partsCredentials(c rune) bool { return c <= ' ' || c > '~' || c == ',' || c == ';' || c == '"' }

// isPlainBearer reports the usual header, which has only one reading.
func isPlainBearer(line string) bool {
	value, isBearer := strings.CutPrefix(line, "Bearer ")
	return isBearer && !strings.ContainsFunc(value, partsCredentials) && !strings.HasPrefix(value, "token=")
}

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
