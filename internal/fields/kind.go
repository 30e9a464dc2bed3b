package fields

// This file says what a body may be taken for. Laravel looks for "/json" anywhere
// in Content-Type, and Rack reads a body that has no type as a form, so a body can be of several kinds.

import (
	"net/http"
	"regexp"
	"slices"
	"strings"

	"oncegate/internal/result"
)

var (
	errTwoTypes = result.Refusal{
		Result: result.Malformed,
		Detail: "The request has two different Content-Type headers.",
	}
	errBoundary = result.Refusal{
		Result: result.Malformed,
		Detail: "The body's Content-Type does not name one plain boundary.",
	}
	errBodyCharset = result.Refusal{
		Result: result.Malformed,
		Detail: "The body has a charset in which it could hide a token. Send it as UTF-8.",
	}

	plainBoundary = regexp.MustCompile(strings.ReplaceAll(
		`;[ \t]*(?i:(boundary))=(?:(C+)|"(C+(?: +C+)*)")[ \t]*(?:;|$)`, "C", boundaryCharacter))
)

const (
	// boundaryCharacter is printable ASCII, but for the characters that some parser stops at or strips.
	boundaryCharacter = `[^[:^graph:]",;\\<>]`
	// maxBoundary is Django's limit.
	maxBoundary = 201
)

type kind struct {
	isForm   bool
	boundary string // set for a multipart form
}

// joinedTypes is every Content-Type of a request, as some servers join them.
func joinedTypes(header http.Header) string { return strings.Join(header["Content-Type"], ",") }

// Declared reports that a body's type says that it has fields.
func Declared(header http.Header) bool {
	declared := strings.ToLower(joinedTypes(header))
	return isWildcard(declared) ||
		strings.Contains(declared, "urlencoded") ||
		strings.Contains(declared, "multipart/") ||
		strings.Contains(declared, "/json") ||
		strings.Contains(declared, "+json")
}

// isWildcard reports a type such as application/*, for which Django REST framework takes the first parser that fits.
func isWildcard(declared string) bool {
	mediaType, _, _ := strings.Cut(declared, ";")
	return strings.Contains(mediaType, "*")
}

func kindOf(header http.Header) (k kind, err error) {
	declared := header.Get("Content-Type")
	switch {
	case slices.ContainsFunc(header["Content-Type"], func(other string) bool { return other != declared }):
		return k, errTwoTypes
	case Declared(header) && HasOddCharset(header):
		return k, errBodyCharset
	}

	lower := strings.ToLower(declared)
	isMultipart := strings.Contains(lower, "multipart/")
	if isMultipart && strings.Contains(lower, "boundary") {
		k.boundary, err = boundaryOf(declared)
	}
	hasNoType := strings.IndexAny(declared+";", ";,") == 0
	k.isForm = hasNoType ||
		isWildcard(declared) ||
		strings.Contains(lower, "urlencoded") ||
		isMultipart && k.boundary == ""
	return k, err
}

// boundaryOf fails if two parsers could find different boundaries.
// PHP takes what follows the first "boundary" in lower case, wherever that stands.
func boundaryOf(declared string) (string, error) {
	match := plainBoundary.FindStringSubmatch(declared)
	if match == nil {
		return "", errBoundary
	}
	boundary := match[2] + match[3]
	around := strings.ToLower(strings.Replace(declared, match[0], " ", 1))
	misleadsPHP := match[1] != "boundary" && strings.Contains(boundary, "boundary")
	if len(boundary) > maxBoundary || strings.Contains(around, "boundary") || misleadsPHP {
		return "", errBoundary
	}
	return boundary, nil
}
