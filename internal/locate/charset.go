package locate

import (
	"regexp"
	"strings"

	"oncegate/internal/client"
	"oncegate/internal/result"
)

var (
	errCharset = result.Refusal{
		Result: result.Malformed,
		Detail: "The request has a query, and a charset in which that query could hide a token.",
	}

	charsetParameter = regexp.MustCompile(`(?i)charset[^=;]*=([^;]*)`)
	// In these, ASCII text has one spelling, which is itself.
	plainCharset = regexp.MustCompile(`(?i)^(utf-?8|(us-)?ascii|binary|latin-?\d|iso[-_]?8859[-_]\d+|` +
		`(windows-|cp)125\d|koi8-[ru]|` +
		`shift[-_]jis|windows-31j|euc-(jp|kr)|gbk|gb2312|gb18030|big5|tis-620)$`)
)

// mayHideQuery reports a request whose query the application may read differently. Django decodes a query
// in the charset of the request's Content-Type, even on a GET, and in UTF-7 +AHQ-oken is the name token.
func mayHideQuery(r client.Request) bool {
	if r.Query() == "" {
		return false
	}
	for _, line := range r.Header["Content-Type"] {
		for _, match := range charsetParameter.FindAllStringSubmatch(line, -1) {
			if !plainCharset.MatchString(strings.Trim(match[1], "\" \t")) {
				return true
			}
		}
	}
	return false
}
