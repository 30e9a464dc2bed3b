package fields

// Django decodes a query and a form in the charset of the request's Content-Type, even on a GET.
// In UTF-7, +AHQ-oken is the name token. A charset that no application knows, such as utf8mb4, changes nothing.

import (
	"net/http"
	"regexp"
	"strings"
	"unicode"
)

var (
	charsetParameter = regexp.MustCompile(`(?i)charset([^=;]*)=([^;]*)`)

	// These two see only the letters and digits of a charset's name, since Python ignores the rest.
	// In a plain charset, ASCII text has one spelling, which is itself.
	plainCharset = regexp.MustCompile(
		`^(utf8|(us)?ascii|(cp|ibm)?(437|85\d|866|874|932|936|949|950|125\d|65001)|8859\d*)$`)
	// The others of Python's and Java's are in these families: wide, escaped, EBCDIC, and not for text at all.
	oddCharset = regexp.MustCompile(`utf(7|16|32)|^u(7|16|32)|unicode|ucs|10646|2022|^hz|idna|puny|` +
		`ebcdic|ibm|^cp\d|^ccsid|^\d|mac(arabic|farsi)|jis(2004|x0213)|` +
		`base64|^hex|^quo|^uu|rot13|^zip|zlib|bz2|^undefined`)
)

// HasOddCharset reports a Content-Type by whose charset an application could read ASCII out of other bytes.
func HasOddCharset(header http.Header) bool {
	return namesOddCharset(joinedTypes(header))
}

func namesOddCharset(contentType string) bool {
	for _, match := range charsetParameter.FindAllStringSubmatch(contentType, -1) {
		// Only part of the name is seen here if it is encoded, as in charset*=, or if a quote is open.
		// Python drops a letter outside ASCII, where Loose may fold it.
		isObscure := strings.Contains(match[1], "*") ||
			strings.Count(match[2], `"`)%2 == 1 ||
			strings.ContainsFunc(match[2], func(c rune) bool { return c > unicode.MaxASCII })
		name := string(Loose(match[2]))
		if isObscure || oddCharset.MatchString(name) && !plainCharset.MatchString(name) {
			return true
		}
	}
	return false
}

// HasLegacyCharset reports a Content-Type that names a charset, and not UTF-8.
func HasLegacyCharset(header http.Header) bool {
	for _, match := range charsetParameter.FindAllStringSubmatch(joinedTypes(header), -1) {
		if Loose(match[2]) != "utf8" {
			return true
		}
	}
	return false
}
