package signing

import (
	"regexp"
	"strings"
)

const base62 = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"

// The salts of signing.dumps and of TimestampSigner, when the caller gives none.
var djangoSalts = []string{"django.core.signing", "django.core.signing.TimestampSigner"}

// Django's own rule, "A-z" included.
var unsafeForDjango = regexp.MustCompile(`^[A-z0-9=_-]*$`)

// django is django.core.signing.
var django = Kind{
	Name:         "django",
	SubjectField: "user_id",
	open:         openDjango,
	separator:    ":",
	salts:        djangoSalts,
	shape:        regexp.MustCompile(`:[0-9A-Za-z]{6}:[\w-]{27,}$`),
	explain:      explainTimestamped,
}

func openDjango(r *reader) Format {
	f := readTimestamped(r, "sha256", ":")
	f.parseTime = parseBase62
	f.formatTime = formatBase62
	secrets := r.secrets()
	salts := readSalts(r, djangoSalts)
	if unsafeForDjango.MatchString(f.separator) {
		r.Fault("separator", separatorRule)
		return nil
	}
	f.addKeys(secrets, salts, func(salt, secret string) []byte { return f.digest(salt + "signer" + secret) })
	return f
}

func parseBase62(s string) (n int64, ok bool) {
	const longest = 7 // a hundred thousand years, and no overflow
	if s == "" || len(s) > longest {
		return 0, false
	}
	for i := range len(s) {
		digit := strings.IndexByte(base62, s[i])
		if digit < 0 {
			return 0, false
		}
		n = n*62 + int64(digit)
	}
	return n, true
}

func formatBase62(n int64) string {
	if n < 62 {
		return base62[n : n+1]
	}
	return formatBase62(n/62) + formatBase62(n%62)
}
