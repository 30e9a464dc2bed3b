package fields

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"oncegate/internal/expect"
	"oncegate/internal/result"
)

const (
	asForm      = "application/x-www-form-urlencoded"
	asJSON      = "application/json"
	asMultipart = "multipart/form-data; boundary=B"
)

var names = Names{Loose("token"), Loose("user.key")}

func read(declared, body string, pieceSize int) ([]Field, error) {
	r, err := NewReader(http.Header{"Content-Type": strings.Split(declared, "\n")}, names)
	for piece := range slices.Chunk([]byte(body), pieceSize) {
		if err == nil {
			err = r.Add(piece)
		}
	}
	if err == nil {
		err = r.End()
	}
	if err != nil {
		return nil, err
	}
	return r.Take(), nil
}

// summary has each value once, with its name if that is the plain reading.
func summary(found []Field, err error) string {
	if err != nil {
		return result.RefusalFor(err).Result.String()
	}
	var lines []string
	for _, field := range found {
		isPlainToo := slices.ContainsFunc(found, func(other Field) bool { return other.Value == field.Value && other.Name != "" })
		if field.Name != "" || !isPlainToo {
			lines = append(lines, fmt.Sprintf("%s=%s", field.Name, field.Value))
		}
	}
	slices.Sort(lines)
	return strings.Join(slices.Compact(lines), " ")
}

func parts(heads ...string) (body string) {
	for _, head := range heads {
		body += "--B\r\n" + strings.Replace(head, "CD ", "Content-Disposition: form-data; ", 1) + "\r\n\r\nS\r\n"
	}
	return body + "--B--\r\n"
}

func utf16LE(text string) string { return strings.Join(strings.Split(text, ""), "\x00") + "\x00" }

var cases = []struct{ declared, body, want string }{
	{asForm, "a=1&token=S&b", "token=S"},
	{asForm, "user%5Bkey%5D=a+b%21&user.key=c", "user.key=c user[key]=a b!"},
	{asForm, "[token]=1&+token=2&token%00x=3&TO%4bEN=4&token[0]=5", " token=2 =3 TOKEN=4 [token]=1 token[0]=5"},
	{asForm, "a=1;token=S", "=S"},
	{asForm, "token=S;x", "=S token=S;x"},
	{asForm, "tokens=1&my_token=2&next=%3Ftoken%3D3&token", ""},
	{asForm, strings.Repeat("[", 70000) + "token=S", "=S"},
	{asForm, "a=" + strings.Repeat("x", 70000) + "&token=S", "token=S"},
	{asForm, "token=" + strings.Repeat("+", 70000) + "S", "too_large"},
	{asForm, strings.Repeat("token=&", 5000), "too_large"},
	{"", "token=S", "token=S"},
	{"multipart/form-data", "token=S", "token=S"},
	{"application/*", "token=S", "token=S"},
	{"*/*; charset=utf-7", "{}", "malformed"},
	{"text/csv", "a&token=S", ""},
	{asForm + "; charset=utf-7", "a=1", "malformed"},
	{asForm + "; charset=utf8mb4", "token=S", "token=S"},
	{"text/csv; charset=utf-16", "a", ""},
	{asForm + "\ntext/plain", "a=1", "malformed"},

	{asJSON, `{"a":[{"token":"other"}],"token":"S","user":{"key":"K"},"b":{"user":{"key":"other"}}}`, "token=S user[key]=K"},
	{asJSON, `{"token":"1","token":"2"}`, "token=1 token=2"},
	{asJSON, `{"\u0074o\u212Aen":"\u0053\/\n\ud83d\ude00"}`, "to\u212aen=S/\n😀"},
	{asJSON, `/*"*/{"a":NaN,//"` + "\n" + `"to\ken":"\S"}`, "token=S"},
	{asJSON, `{"token":[{"a":"S"}],"user.key":"K"}`, "token[0][a]=S user.key=K"},
	{asJSON, `{"next":"/?a&token=1","a":"\",\"token\":\"2"}`, ""},
	{asJSON, `[{"token":"S"}]`, ""},
	{"text/plain", "\ufeff" + `{"token":"S"}`, "token=S"},
	{"text/plain", utf16LE(`{"token":"S"}`), "token=S"},
	{"text/plain", "\xff\xfe" + utf16LE(`{"token":"S"}`), "token=S"},
	{"text/plain", utf16LE(utf16LE(`{"token":"S"}`)), "token=S"},
	{asForm + "; a=/json", `{"token":"1","a":"&token=2&"}`, "token=1 token=2"},
	{asJSON, `{"a":` + strings.Repeat("[", 511) + strings.Repeat("]", 511) + `,"token":"S"}`, "token=S"},
	{asJSON, `{"a":` + strings.Repeat("[", 512), "too_large"},
	{asJSON, `{"token":"` + strings.Repeat(" ", 70000), "too_large"},
	{"text/rtf", strings.Repeat(`{\rtf1`, 600), ""},

	{asMultipart, parts(`CD name="a"`, `CD name="token"`, `CD name="token_type"`, `CD name="a"; filename="token"`), "token=S"},
	{asMultipart, "This is MIME.\r\n" + parts(`CD name="user[key]"`+"\r\nContent-Transfer-Encoding: 8bit") + "The end.", "user[key]=S"},
	{asMultipart, strings.ReplaceAll(parts(`CD name=token`), "\r", ""), "token=S"},
	{asMultipart, parts(`CD name="a"; name="token"`), "=S"},
	{asMultipart, parts(`CD name="a"; b="; name=token;"`), "a=S"},
	{asMultipart, parts(`CD name*=UTF-8''%74oken`), "token=S"},
	{asMultipart, parts(`Content-ID: token`), "=S"},
	{asMultipart, parts(`Content-Type: token`), "=S"},
	{"multipart/form-data;boundary=*****", strings.ReplaceAll(parts(`CD name=token`), "--B", "--*****"), "token=S"},
	{"multipart/form-data; boundary=<B>", parts(), "malformed"},
	{asMultipart, "--B\r\nA: b\r\n\r\n" + strings.Repeat("--x\r\n", 9000) + parts(`CD name=token`), "token=S"},
	{asMultipart, parts(`CD name*=utf-7''a`), "malformed"},
	{asMultipart, parts("CD na\r\nme=token"), "malformed"},
	{asMultipart, parts("CD name=a\n\nb"), "malformed"},
	{asMultipart, parts("A: " + strings.Repeat("a", 5000)), "malformed"},
	{asMultipart, parts("CD name=token\r\nContent-Transfer-Encoding: base64"), "malformed"},
	{asMultipart, parts("CD name=token\r\nContent-Type: text/plain; charset=utf-16"), "malformed"},
	{asMultipart, "--B\r\nA: b\r\n\r\nin a line" + parts(`CD name=a`), "malformed"},
	{asMultipart, "--B\nA: b\n\n\r\n\r\nS\n--B--", "malformed"},
	{asMultipart, "Content-Disposition: form-data; name=token\r\n\r\nS\r\n" + parts(), "malformed"},
	{asMultipart, parts(`CD name=a`) + "Content-Disposition: form-data; name=token\r\n\r\nS", "malformed"},
	{asMultipart, strings.TrimSuffix(parts(`CD name=token`), "B--\r\n"), "malformed"},
	{asMultipart, strings.TrimSuffix(parts(`CD name=token`), "--\r\n") + "x", "malformed"},
	{asMultipart + "; boundary=C", parts(), "malformed"},
	{asMultipart + ",C", parts(), "malformed"},
	{`multipart/form-data; boundary="----=_My Boundary"`, "------=_My Boundary--", ""},
}

func TestEveryReadingOfABodyIsFoundHoweverItArrives(t *testing.T) {
	for _, c := range cases {
		for _, pieceSize := range []int{1, 3, 1 << 20} {
			got := summary(read(c.declared, c.body, pieceSize))
			expect.Equal(t, fmt.Sprintf("%s %.70q in pieces of %d", c.declared, c.body, pieceSize), got, c.want)
		}
	}
}

func TestWhichBodiesAnApplicationWouldReject(t *testing.T) {
	for _, c := range []struct {
		declared, body string
		isBroken       bool
	}{
		{asJSON, `{"token":"S"}`, false}, {asJSON, `{"token":"S"`, true}, {asJSON, `{"token":"S"} x`, true}, {asJSON, `{`, true},
		{asForm, "token=S", false}, {asMultipart, parts("CD name=a"), false}, {asMultipart, "--B\r\nA: b\r\n\r\nS", true},
	} {
		r := expect.Must(NewReader(http.Header{"Content-Type": {c.declared}}, names))
		expect.Must(0, r.Add([]byte(c.body)))
		expect.Must(0, r.End())
		expect.Equal(t, c.body, r.IsBroken([]byte(c.body)), c.isBroken)
	}
}

func TestWhichCharsetsAreOdd(t *testing.T) {
	for parameter, isOdd := range map[string]bool{
		"charset=utf-7": true, `CHARSET = "unicode_escape"`: true, "charset=utf-8; charset=cp037": true, "charset*=utf-8''%75tf-7": true,
		`charset=";utf-7"`: true, "charset=U 7": true, "charset=utf\n7": true, "charset=x-IBM1047": true, "charset=utf-ſ7": true,
		`charset="UTF-8"`: false, "charset=ISO-8859-1; boundary=x": false, "charset=Shift_JIS": false, "charset=cp1252": false,
		"charset=utf8mb4": false, "charset=null": false, "charset=": false, "charset=utf-8, a/b": false,
	} {
		expect.Equal(t, parameter, HasOddCharset(http.Header{"Content-Type": strings.Split("a/b; "+parameter, "\n")}), isOdd)
	}
}

// fuzzAgainst holds a reader to one of Go's own parsers, which lists the values that it finds under the name token.
// Whatever that parser finds in the bytes that have been let through so far must have been reported by then.
func fuzzAgainst(f *testing.F, declared string, parse func(body []byte) []string) {
	for _, c := range cases {
		if len(c.body) < 1000 {
			f.Add([]byte(c.body), uint8(3))
		}
	}
	f.Fuzz(func(t *testing.T, body []byte, pieceSize uint8) {
		r := expect.Must(NewReader(http.Header{"Content-Type": {declared}}, names))
		reported := []string{""}
		check := func(letThrough []byte) {
			for _, field := range r.Take() {
				reported = append(reported, field.Value)
			}
			for _, value := range parse(letThrough) {
				if !slices.Contains(reported, value) {
					t.Fatalf("%q has %q, and only %q were reported", letThrough, value, reported)
				}
			}
		}
		added, settled := 0, 0
		for piece := range slices.Chunk(body, max(1+int(pieceSize), len(body)/32)) {
			if r.Add(piece) != nil {
				return
			}
			added += len(piece)
			if added-r.Unsettled() < settled {
				t.Fatalf("after %d bytes, some that were settled are not", added)
			}
			settled = added - r.Unsettled()
			check(body[:settled])
		}
		if r.End() == nil {
			check(body)
		}
	})
}

func FuzzForm(f *testing.F) {
	fuzzAgainst(f, asForm, func(body []byte) []string {
		values, _ := url.ParseQuery(string(body))
		return values["token"]
	})
}

func FuzzJSON(f *testing.F) {
	fuzzAgainst(f, asJSON, func(body []byte) []string {
		var object struct{ Token string }
		_ = json.NewDecoder(bytes.NewReader(body)).Decode(&object)
		if strings.Contains(object.Token, "\ufffd") { // Go puts it in for what is no text, and no token has that.
			return nil
		}
		return []string{object.Token}
	})
}

func FuzzMultipart(f *testing.F) {
	fuzzAgainst(f, asMultipart, func(body []byte) (values []string) {
		form := multipart.NewReader(bytes.NewReader(body), "B")
		for part, err := form.NextPart(); err == nil; part, err = form.NextPart() {
			value, _ := io.ReadAll(part) // An application may take a value that breaks off.
			if part.FormName() == "token" {
				values = append(values, string(value))
			}
		}
		return values
	})
}

func BenchmarkReader(b *testing.B) {
	text := strings.Repeat(`"a":[1,{"b":"some text"}],`, 1<<15)
	for name, c := range map[string][2]string{
		"form":      {asForm, strings.Repeat("name=some+text&", 1<<16)},
		"JSON":      {asJSON, "{" + text + `"z":0}`},
		"multipart": {asMultipart, "--B\r\nA: b\r\n\r\n" + text + "\r\n--B--"},
	} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(c[1])))
			for b.Loop() {
				expect.Must(read(c[0], c[1], 1<<20))
			}
		})
	}
}
