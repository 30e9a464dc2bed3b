package signing

import (
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"oncegate/internal/client"
)

// idempotencyKey is a name that a client of an API gives to one call, and sends again with each retry.
var idempotencyKey = Kind{
	Name:    "idempotency-key",
	Job:     KeyedCall,
	Undated: true,
	Defaults: Values{
		"max_age":    "24h",
		"max_body":   "25MiB",
		"max_stored": "1GiB",
		"max_wait":   "0",
		"on_missing": "pass",
		"release_on": "401,403,404,405,429",
	},
	open: func(r *reader) Format { return keyFormat{newCallBase(r)} },
}

const longestKey = 255

var (
	// quotedKey is a string of HTTP's structured fields, as the IETF's draft sends the key.
	quotedKey     = regexp.MustCompile(`^"((?:[^"\\]|\\["\\])*)"$`)
	unescapeQuote = strings.NewReplacer(`\"`, `"`, `\\`, `\`)
)

type keyFormat struct{ callBase }

func (keyFormat) TokenIn(r client.Request) (token, fault string) {
	if client.ChangesNothing(r.Method) {
		return "", ""
	}
	for _, value := range r.Header["Idempotency-Key"] {
		key := bareKey(value)
		switch {
		case key == "":
			return "", "The header Idempotency-Key must have 1 to 255 characters, either bare or in double quotes."
		case token != "" && key != bareKey(token):
			return "", "The request has two different Idempotency-Key headers."
		}
		token = value
	}
	return token, ""
}

// bareKey gives one spelling to the quoted and the bare form. It is "" for a value that is no key.
func bareKey(value string) string {
	key := value
	if strings.HasPrefix(value, `"`) {
		quoted := quotedKey.FindStringSubmatch(value)
		if quoted == nil {
			return ""
		}
		key = unescapeQuote.Replace(quoted[1])
	}
	if utf8.RuneCountInString(key) > longestKey || strings.ContainsFunc(key, unicode.IsControl) {
		return ""
	}
	return key
}

func (f keyFormat) Verify(raw string, _ client.Request) (Token, error) { return f.Named(raw) }

func (f keyFormat) Named(name string) (Token, error) {
	key := bareKey(name)
	if key == "" {
		return Token{}, ErrMalformed
	}
	token := f.tokenNamed(key)
	token.Text = key
	return token, nil
}
