// Package audit writes the audit log, which has one line of JSON for each guarded request and each admin action.
// docs/reference/audit.md describes a line for users, and internal/report reads them.
package audit

import (
	"encoding/binary"
	"encoding/hex"
	"math/rand/v2"
	"regexp"
	"strconv"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Line is one line of the log. Its tags are for reading, since AppendJSON writes it.
type Line struct {
	Time     time.Time `json:"time"`
	ID       string    `json:"id"`
	Action   string    `json:"action"` // is empty for a guarded request
	Policy   string    `json:"policy"`
	Result   string    `json:"result"`
	Enforced bool      `json:"enforced"`
	SpendOn  string    `json:"spend_on"` // is empty for request, and where the setting does not apply
	Always   bool      `json:"always"`   // The policy has release_on: always, so a use that worked is released too.
	Detail   string    `json:"detail"`   // is oncegate's own text, where the result alone does not say why

	TokenID  string    `json:"token_id"`
	Subject  string    `json:"subject"`
	IssuedAt time.Time `json:"issued_at"`
	FirstUse time.Time `json:"first_use"` // of a spent token, as the store has it

	Client    string `json:"client"`
	UserAgent string `json:"user_agent"`
	Method    string `json:"method"`
	Route     string `json:"route"`
	TraceID   string `json:"trace_id"`

	// Only the proxy knows these two. Status is the one that the client was given.
	Status   int  `json:"status"`
	Released bool `json:"released"`
}

// The routes of an application's own calls. A look at RoutePeek has the result ok, and spends nothing.
const (
	RouteVerify = "/verify"
	RoutePeek   = "/peek"
)

// MaxText is the most bytes of any one text that a line keeps.
const MaxText = 256

// Cut shortens a text to what a line keeps of it.
func Cut(text string) string {
	if len(text) <= MaxText {
		return text
	}
	end := MaxText
	for end > MaxText-utf8.UTFMax && !utf8.RuneStart(text[end]) { // It must not end inside a character.
		end--
	}
	return text[:end]
}

var idRule = regexp.MustCompile(`^[0-9a-f]{16}$`)

// NewID names one decision or action. It is no secret, and is short enough for a person to read out.
func NewID() string {
	var bits [8]byte
	binary.BigEndian.PutUint64(bits[:], rand.Uint64()) //nolint:gosec // Nothing is granted on it.
	return hex.EncodeToString(bits[:])
}

// IsID reports a text that NewID could have given.
func IsID(text string) bool { return idRule.MatchString(text) }

// AppendJSON adds the line, with its line break. encoding/json would take several times as long,
// and would leave some of a terminal's control characters as they are.
func (l *Line) AppendJSON(out []byte) []byte {
	out = append(out, `{"time":"`...)
	out = appendTime(out, l.Time)
	out = appendText(out, `","id":`, l.ID)
	out = appendTextIfAny(out, `,"action":`, l.Action)
	out = appendText(out, `,"policy":`, l.Policy)
	out = appendText(out, `,"result":`, l.Result)
	out = strconv.AppendBool(append(out, `,"enforced":`...), l.Enforced)
	out = appendTextIfAny(out, `,"spend_on":`, l.SpendOn)
	if l.Always {
		out = append(out, `,"always":true`...)
	}
	out = appendTextIfAny(out, `,"detail":`, l.Detail)

	out = appendTextIfAny(out, `,"token_id":`, l.TokenID)
	out = appendTextIfAny(out, `,"subject":`, l.Subject)
	out = appendTimeIfAny(out, `,"issued_at":"`, l.IssuedAt)
	out = appendTimeIfAny(out, `,"first_use":"`, l.FirstUse)

	out = appendText(out, `,"client":`, l.Client)
	out = appendText(out, `,"user_agent":`, l.UserAgent)
	out = appendText(out, `,"method":`, l.Method)
	out = appendText(out, `,"route":`, l.Route)
	out = appendText(out, `,"trace_id":`, l.TraceID)
	if l.Status != 0 {
		out = strconv.AppendInt(append(out, `,"status":`...), int64(l.Status), 10)
		out = strconv.AppendBool(append(out, `,"released":`...), l.Released)
	}
	return append(out, "}\n"...)
}

// appendTime always writes three decimals, so that times sort as text. A layout with decimals would take longer.
func appendTime(out []byte, t time.Time) []byte {
	out = t.UTC().AppendFormat(out, time.RFC3339)
	millis := t.Nanosecond() / 1e6
	const digits = "0123456789"
	return append(out[:len(out)-1], '.', digits[millis/100], digits[millis/10%10], digits[millis%10], 'Z')
}

// appendTimeIfAny leaves out a year that RFC 3339 cannot spell, which would make the whole line unreadable.
func appendTimeIfAny(out []byte, key string, t time.Time) []byte {
	const year10000 = 253402300800
	if t.Unix() <= 0 || t.Unix() >= year10000 {
		return out
	}
	return append(appendTime(append(out, key...), t), '"')
}

func appendTextIfAny(out []byte, key, text string) []byte {
	if text == "" {
		return out
	}
	return appendText(out, key, text)
}

// appendText escapes every character that does not print, so that the file is safe to show in a terminal.
func appendText(out []byte, key, text string) []byte {
	text = Cut(text)
	plain := 0
	for plain < len(text) && needsNoEscape[text[plain]] {
		plain++
	}
	out = append(out, key...)
	out = append(out, '"')
	out = append(out, text[:plain]...)
	for _, c := range text[plain:] { // A byte that is not UTF-8 becomes U+FFFD.
		switch {
		case c == '"' || c == '\\':
			out = append(out, '\\', byte(c))
		case unicode.IsPrint(c):
			out = append(out, string(c)...)
		default:
			out = appendEscape(out, c)
		}
	}
	return append(out, '"')
}

var needsNoEscape = func() (table [256]bool) {
	for c := ' '; c <= '~'; c++ {
		table[c] = c != '"' && c != '\\'
	}
	return table
}()

func appendEscape(out []byte, c rune) []byte {
	const digits = "0123456789abcdef"
	for _, unit := range utf16.Encode([]rune{c}) {
		out = append(out, '\\', 'u', digits[unit>>12], digits[unit>>8&15], digits[unit>>4&15], digits[unit&15])
	}
	return out
}
