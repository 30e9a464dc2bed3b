package e2e

// This file makes requests that carry a fresh token, and another one in a place or a spelling that is easy to miss.

import (
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"net/url"
	"regexp"
	"strings"
	"time"
	"unicode/utf16"

	"oncegate/internal/expect"
	"oncegate/internal/signing"
)

// oddMaxBody is small, so that a little padding makes a body stream.
const oddMaxBody = 2048

var oddPolicies = fmt.Sprintf(`
max_body: %d
policies:
  url: {salt: url, paths: [/url], token_from: ['query:token', 'cookie:link', 'header:X-Link', bearer]}
  body: {salt: body, paths: [/body], token_from: ['body:token']}
  nested: {salt: nested, paths: [/nested], token_from: ['body:user.token']}`, oddMaxBody)

// opaqueOddPolicies take the same tokens by their looks alone.
var opaqueOddPolicies = `format: opaque
token_pattern: '[\w.-]+:\w+:[\w-]+'
on_missing: pass` + regexp.MustCompile(`salt: \w+, `).ReplaceAllString(oddPolicies, "")

type oddRequest struct {
	raw       []byte
	tokens    []string
	breaksOff bool
}

type oddMaker struct {
	*rand.Rand
	keys []string // of the token's name, such as user and token

	query, headers []string
	body           string
}

// makeOddRequest keeps to listed paths for an opaque token, and often leaves the fresh one out.
func makeOddRequest(seed uint64, isOpaque bool) oddRequest {
	m := &oddMaker{Rand: rand.New(rand.NewPCG(seed, 1)), keys: []string{"token"}} //nolint:gosec // Seeded on purpose.
	path := m.pick("url", "url", "url", "body", "body", "nested", "nested", "unlisted")
	if isOpaque && path == "unlisted" {
		path = "url"
	}
	if path == "nested" {
		m.keys = []string{"user", "token"}
	}
	salt := strings.Replace(path, "unlisted", "url", 1)
	format := expect.Must(signing.New(signing.Options{Secrets: []string{secret}, Values: signing.Values{"salt": salt}}))
	own := expect.Must(format.Sign(fmt.Sprintf(`{"n":"%d own"}`, seed), time.Now()))
	other := expect.Must(format.Sign(fmt.Sprintf(`{"n":"%d other"}`, seed), time.Now()))

	inBody := ""
	switch {
	case path == "unlisted", isOpaque && m.chance(2):
	case path == "url" || m.chance(2):
		m.query = append(m.query, m.plainName()+"="+own)
	default:
		inBody = own
	}

	places := []func(){func() { m.addToQuery(other) }}
	if salt == "url" {
		places = append(places, func() { m.addHeader(other) })
	}
	if path == "url" {
		places = append(places, func() { m.addCookie(other) })
	}
	switch {
	case path != "unlisted" && !m.chance(3):
		m.setBody(inBody, other)
	case inBody != "":
		m.setBody(inBody, "x")
		fallthrough
	default:
		places[m.IntN(len(places))]()
	}
	breaksOff := m.body != "" && m.chance(12)
	return oddRequest{m.write("/"+path, seed, breaksOff), []string{own, other}, breaksOff}
}

func (m *oddMaker) pick(choices ...string) string { return choices[m.IntN(len(choices))] }

// mostly takes the first choice two times in three.
func (m *oddMaker) mostly(usual string, others ...string) string {
	if m.chance(3) {
		return m.pick(others...)
	}
	return usual
}

func (m *oddMaker) chance(oneIn int) bool { return m.IntN(oneIn) == 0 }

var strayTexts = []string{
	"[", "]", "[]", " ", "\t", "\x00", ".", "_", "-", "+", "%", "&", ";", "=", ",", ":", `"`, "'", `\`, "/", "*", "{", "}", "#",
	"\r", "\n", "\r\n", "--", "0", "x", "\xa0", "\u00a0", "\ufeff",
}

// damage now and then makes a change that no rule here has foreseen.
func (m *oddMaker) damage(text string) string {
	for m.chance(4) && text != "" {
		at := m.IntN(len(text))
		// Most bytes belong to a token or to padding, and the next piece of syntax is the place that matters.
		at += max(0, strings.IndexAny(text[at:], "&;=\"\r\n{}[],")) + m.IntN(2)
		text = text[:at] + m.pick("", m.pick(strayTexts...), m.pick(strayTexts...)) + text[min(len(text), at+m.IntN(2)):]
	}
	return text
}

func (m *oddMaker) padding(filler string) string {
	return strings.Repeat(filler, []int{0, 0, 0, 0, 0, 1, 70, oddMaxBody, 9000}[m.IntN(9)])
}

func (m *oddMaker) plainName() string {
	return strings.Replace(strings.Join(m.keys, "["), "[token", "[token]", 1)
}

func (m *oddMaker) oddName() string {
	name := m.mostly(m.plainName(), strings.Join(m.keys, m.pick(".", "]", "][", "[", "[]", "]]", "[[", "_")), "other")
	if m.chance(4) {
		at := m.IntN(len(name))
		name = name[:at] + m.pick(strayTexts...) + name[at:]
	}
	return m.mostly("", "[", "]", " ", "[[", "][", m.padding(" "), m.padding("["), m.pick(strayTexts...)) + name +
		m.mostly("", "]", "[]", "[0]", "[x]", "\x00x", "]x", " ", "\x00"+m.padding("x"), m.pick(strayTexts...))
}

func (m *oddMaker) oddValue(token string) string {
	spaces := []string{" ", "\t", "\n", "\r\n", "\x00", "\x0b", "\x1f", "\xa0", "\u00a0", "\u2003", m.padding(" ")}
	return m.mostly("", spaces...) + token + m.mostly("", spaces...)
}

// escape encodes some bytes by chance, and each one that is not safe.
func (m *oddMaker) escape(text, format string, isSafe func(byte) bool) string {
	var out strings.Builder
	oneIn := []int{1000, 1000, 10, 1}[m.IntN(4)]
	for _, c := range []byte(text) {
		if c < 0x80 && m.chance(oneIn) || !isSafe(c) {
			fmt.Fprintf(&out, format, c)
		} else {
			out.WriteByte(c)
		}
	}
	return out.String()
}

func anyByte(byte) bool { return true }

func (m *oddMaker) percentEncode(text string) string {
	return m.escape(text, m.pick("%%%02x", "%%%02X"), func(c byte) bool { return c > ' ' && c < 0x7f && c != '#' })
}

func (m *oddMaker) oddPairs(token string) string {
	pair := m.percentEncode(m.oddName()) + "=" + m.percentEncode(m.oddValue(token))
	decoys := m.mostly("", "a=1;", "a=1; ", "a=%&", "a="+m.padding("x")+"&", m.decoys(4), m.decoys(70))
	return m.damage(decoys + pair + m.mostly("", "&a=1", ";a=1", "\x00", "#a", "&a="+m.padding("x")))
}

// decoys look like tokens, and so use up the checks and the repairs that one request may have.
func (m *oddMaker) decoys(count int) (pairs string) {
	name := m.pick(m.plainName(), "["+m.plainName())
	for i := range count {
		pairs += fmt.Sprintf("%s=a:%030d&", name, i)
	}
	return pairs
}

func (m *oddMaker) addToQuery(token string) {
	pairs := m.oddPairs(token)
	if m.chance(10) {
		pairs = "%2BAHQ-oken=" + token
		m.headers = append(m.headers, "Content-Type: a/b; "+m.oddCharset())
	}
	pairs = m.escape(pairs, "%%%02x", func(c byte) bool { return c > ' ' && c != 0x7f })
	if m.chance(2) {
		m.query = append([]string{pairs}, m.query...)
	} else {
		m.query = append(m.query, pairs)
	}
}

func (m *oddMaker) oddCharset() string {
	return m.damage(m.pick("charset=utf-7", `charset="U7"`, "CHARSET=utf_7", "charset*=utf-8''%75tf-7", `charset=";utf-7"`,
		"charset=utf-8; charset=unicode-1-1-utf-7", "charset=latin-1", "charset=utf8mb4", "charset=utf-16", "charset=utf-ſ7"))
}

func (m *oddMaker) addHeader(token string) {
	m.headers = append(m.headers, m.pick("X-Link: ", "X_Link: ", "x.link: ", "Authorization: "+m.damage(m.pick(
		"Bearer ", "bearer\t", "Bearer x, Bearer ", "Basic x, Bearer ", "Token ", "Token token=", `Bearer token="`)))+
		token+m.mostly("", `"`, ", x", ";x", " x"))
}

func (m *oddMaker) addCookie(token string) {
	value := m.pick(token, `"`+token+`"`, `"`+m.escape(m.oddValue(token), `\%03o`, func(c byte) bool { return c >= ' ' })+`"`,
		`"`+m.escape(token, `\%c`, anyByte)+`"`, m.percentEncode(m.oddValue(token)))
	m.headers = append(m.headers, "Cookie: "+m.damage(m.mostly("", "a=1; ", "a=1, ", "a=1 ", `a="; `, "link=x; ", "a\r\nCookie: ")+
		m.mostly("link", " link", "link ", "%6cink", "link[]", "link[0]", "li.nk", "\u00a0link", "other")+"="+value+m.mostly("", "; link=x", "; a", ", a=1")))
}

func (m *oddMaker) setBody(own, other string) {
	declared := ""
	switch m.IntN(3) {
	case 0:
		m.body, declared = m.form(own, other)
	case 1:
		m.body, declared = m.json(own, other)
	default:
		m.body, declared = m.multipart(own, other)
	}
	if m.chance(6) {
		declared = m.pick(m.damage(declared), strings.ToUpper(declared), declared+"; "+m.oddCharset(), declared+", text/plain")
	}
	m.headers = append(m.headers, m.mostly("Content-Type: "+declared, "Content-Type: "+declared+"\r\nContent-Type: text/plain",
		"Content-Type: text/plain\r\nContent_Type: "+declared, "Content-Type: text/plain\r\nConnection: Content-Type", "Content-Type: text/plain",
		"Content-Type: "+declared+"\r\nContent-Encoding: gzip", "Accept: */*", "Content-Type: "+declared, "Content-Type: "+declared))
}

func (m *oddMaker) inAnyOrder(separator, own, other string) string {
	switch {
	case own == "":
		return other
	case m.chance(2):
		return own + separator + other
	}
	return other + separator + own
}

func (m *oddMaker) form(own, other string) (body, declared string) {
	if own != "" {
		own = m.plainName() + "=" + url.QueryEscape(own)
	}
	odd := m.oddPairs(other)
	if m.chance(15) {
		return m.inAnyOrder("&", own, strings.Replace(m.plainName(), "t", "%2BAHQ-", 1)+"="+other), "application/x-www-form-urlencoded; " + m.oddCharset()
	}
	return m.inAnyOrder("&", own, odd), m.mostly("application/x-www-form-urlencoded", "multipart/form-data", "multipart/mixed", "", "application/*")
}

func (m *oddMaker) json(own, other string) (body, declared string) {
	quote := func(text string) string {
		return `"` + m.escape(text, m.mostly(`\u%04x`, `\u%04X`), func(c byte) bool { return c >= ' ' && c != '"' && c != '\\' }) + `"`
	}
	gap := func() string { return m.mostly("", " ", "\n", `/*"*/`, "//\"\n", "/**/", m.padding(" ")) }
	member := func(keys []string, value string) string {
		if len(keys) == 2 {
			value = "{" + quote(keys[1]) + ":" + value + "}"
		}
		return quote(keys[0]) + ":" + value
	}
	if own != "" {
		own = member(m.keys, `"`+own+`"`)
	}
	keys := m.keys
	if m.chance(4) {
		keys = []string{m.oddName()}
	}
	value := strings.Replace(quote(m.oddValue(other)), ":", m.mostly(":", `\:`), 1)
	odd := m.mostly("", `"a":NaN,`, `"a":"\"}",`, `"a":[{"b":[]},1e5],`, `"a":"`+m.padding("x")+`",`) +
		gap() + member(keys, gap()+m.mostly(value, "["+value+"]", `{"a":`+value+"}")) + gap()
	body = m.damage(gap() + "{" + m.inAnyOrder(",", own, odd) + "}")

	if m.chance(8) {
		var wide []byte
		width, isBigEndian := 2+2*m.IntN(2), m.chance(2)
		for _, unit := range utf16.Encode([]rune(m.pick("", "\ufeff") + body)) {
			bytes := []byte{byte(unit & 0xff), byte(unit >> 8), 0, 0}[:width]
			for i := range width {
				wide = append(wide, bytes[map[bool]int{false: i, true: width - 1 - i}[isBigEndian]])
			}
		}
		body = string(wide)
	}
	return m.mostly("", "", "", "\ufeff") + body, m.mostly("application/json", "*/*", "application/vnd.api+json", "text/x-json",
		"application/x-www-form-urlencoded; a=/json", "multipart/form-data; boundary=b; a=/json")
}

func (m *oddMaker) multipart(own, other string) (body, declared string) {
	const disposition, delimiter = "Content-Disposition: form-data; ", "--boundary7"
	name := m.mostly(m.plainName(), m.oddName())
	head := m.mostly(disposition+`name="`+name+`"`, disposition+"name="+name, disposition+"name='"+name+"'",
		disposition+`name="a"; name="`+name+`"`, disposition+`name="`+name+`"; name="a"`, disposition+`name="`+name+`"; filename=""`,
		disposition+`name="a"; b="; name=`+name+`;"`, disposition+"name*=utf-8''"+m.percentEncode(name), disposition+"name*0=to; name*1=ken",
		disposition+"name*=utf-7''%2BAHQ-oken", disposition+"\r\n name="+name, disposition+"na\r\nme="+name, "content-id: "+name, "Content-Type: "+name,
		disposition+"name=a\r\n"+disposition+"name="+name, disposition+`NAME = "`+m.escape(name, `\%c`, anyByte)+`"`,
		"A: "+m.padding("x")+"\r\n"+disposition+"name="+name)
	value := m.oddValue(other)
	if m.chance(10) {
		head += "\r\nContent-Transfer-Encoding: base64"
		value = base64.StdEncoding.EncodeToString([]byte(value))
	}
	part := head + m.mostly("\r\n\r\n", "\r\n\r\n", "\r\n\r\n", "\n\n", "\r\n\n") + value

	file := delimiter + "\r\n" + disposition + "name=file; filename=a\r\n\r\n" + m.padding("x")
	first := file + "\r\n"
	if own != "" {
		first += delimiter + "\r\n" + disposition + `name="` + m.plainName() + "\"\r\n\r\n" + own + "\r\n"
	}
	end := "\r\n" + delimiter + "--\r\n"
	body = m.mostly(first+delimiter+"\r\n"+part+end,
		first+file+delimiter+"\r\n"+part+end,
		first+file+"\n"+delimiter+"\n"+part+end,
		first+delimiter+"x\r\n"+part+end,
		part+"\r\n"+first+delimiter+"--\r\n",
		first+delimiter+"--\r\n"+part+end,
		first+delimiter+"--\r\n"+part,
		first+delimiter+"\r\n\r\n"+part+end,
		first+delimiter+"\r\n"+part+m.pick("", "\r\n", "\r\n--"),
		strings.ReplaceAll(first+delimiter+"\r\n"+part+end, "\r\n", "\n"),
		first+"--inner\r\n"+part+"\r\n--inner--"+end)
	return m.damage(body), m.mostly("multipart/form-data; boundary=boundary7", `multipart/form-data; boundary="boundary7"`,
		"multipart/mixed; boundary=boundary7", "multipart/form-data; boundary=boundary7; boundary=inner",
		"multipart/form-data; aboundary=inner; boundary=boundary7", "multipart/form-data; boundary=inner,boundary7")
}

func (m *oddMaker) write(path string, seed uint64, breaksOff bool) []byte {
	method, body := m.mostly("POST", "GET", "PUT", "POST"), m.body
	length := fmt.Sprint("Content-Length: ", len(body))
	if breaksOff {
		length += "0"
	} else if body != "" && m.chance(6) {
		length, body = "Transfer-Encoding: chunked", fmt.Sprintf("%x\r\n%s\r\n0\r\n\r\n", len(body), body)
	}
	m.headers = append(m.headers, length, "Host: site.test", fmt.Sprint("Seed: ", seed))
	return fmt.Appendf(nil, "%s %s?%s HTTP/1.1\r\n%s\r\n\r\n%s", method, path, strings.Join(m.query, "&"), strings.Join(m.headers, "\r\n"), body)
}
