package locate

import (
	"net/http"
	"regexp"
	"strconv"
	"strings"

	"oncegate/internal/client"
	"oncegate/internal/fields"
	"oncegate/internal/signing"
)

// cookieSource is cookie:NAME.
type cookieSource struct {
	outsideURI
	name  string
	loose fields.Names
}

func parseCookieSource(name string) Source {
	if !headerName.MatchString(name) {
		return nil
	}
	return cookieSource{name: name, loose: fields.Names{fields.Loose(name)}}
}

func (cookieSource) SurvivesRedirect() bool { return true }

// names has the cookie's own, since PHP's $_REQUEST can mix cookies with parameters.
func (c cookieSource) names() fields.Names { return c.loose }

func (c cookieSource) plainName() string { return c.name }

func (c cookieSource) values(r *request, _ *Rules) ([]string, error) {
	return client.Cookies(r.Header, c.name), nil
}

// search offers nothing. A browser sends a cookie with every request, so the first picture on a page would spend it.
func (cookieSource) search(*search) error { return nil }

var (
	// Each of these finds the pairs of a Cookie header as some parser does.
	cookieSplittings = []*regexp.Regexp{
		regexp.MustCompile(`[^;]+`),
		regexp.MustCompile(`[^;,\s]+`),
		regexp.MustCompile(`[^;,\s=]+\s*=\s*"(\\.|[^\\"])*"`), // A semicolon may stand inside quotes.
	}
	backslashEscape = regexp.MustCompile(`\\([0-3][0-7][0-7]|.)`)
)

// everyReading lists what any application could read as this cookie. net/http drops a cookie that it dislikes.
func (c cookieSource) everyReading(header http.Header) (candidates []candidate) {
	lines := header["Cookie"]
	if len(lines) > 1 { // Servers join them in either way.
		lines = []string{strings.Join(lines, ";"), strings.Join(lines, ",")}
	}
	for _, line := range lines {
		for _, splitting := range cookieSplittings {
			for _, pair := range splitting.FindAllString(line, -1) {
				name, value, _ := strings.Cut(pair, "=")
				name = signing.Unescape(name)
				if value != "" && c.loose.Match(name) {
					bare := strings.Trim(strings.TrimSpace(value), `"`)
					candidates = append(candidates, candidate{texts: decodingsOf(bare), doubtful: c.isAnother(name)})
				}
			}
		}
	}
	return candidates
}

// isAnother reports a plain name that only resembles this one, as session_id and sessionId do sessionid.
// A person cannot help the cookies that other sites of the domain have set.
func (c cookieSource) isAnother(name string) bool {
	name = strings.TrimSpace(name)
	return name != c.name && plainName.MatchString(name)
}

func decodingsOf(value string) []string {
	return []string{value, withoutBackslashes(value), signing.Unescape(value), signing.UnescapeQuery(value)}
}

// withoutBackslashes decodes as Python does in a quoted cookie, where \145 is e.
func withoutBackslashes(text string) string {
	return backslashEscape.ReplaceAllStringFunc(text, func(escape string) string {
		code, err := strconv.ParseUint(escape[1:], 8, 8)
		if err != nil || len(escape) != len(`\145`) {
			return escape[1:]
		}
		return string(rune(code))
	})
}
