package signing

import (
	"bytes"
	"compress/zlib"
	"encoding/base64"
	"encoding/json"
	"errors"
	"os"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"time"

	"oncegate/internal/client"
	"oncegate/internal/expect"
)

var (
	signedAt = time.Unix(1700000000, 0)
	secrets  = []string{"predictable-secret"}
	alone    client.Request // for a token that no request has carried
)

type vector struct {
	Name, Token, Payload, Subject, Public string
	Options                               Options `json:"-"`
	Typed                                 struct {
		Format, Salt, Algorithm, Separator, KeyDerivation string
		Secrets                                           []string
		Text                                              bool
	} `json:"options"`
}

func vectors(t testing.TB) []vector {
	data, err := os.ReadFile("testdata/vectors.json")
	if err != nil {
		t.Fatal(err)
	}
	var file struct{ Vectors []vector }
	if err := json.Unmarshal(data, &file); err != nil || len(file.Vectors) == 0 {
		t.Fatalf("no vectors: %v", err)
	}
	for i, v := range file.Vectors {
		o := Options{Format: v.Typed.Format, Secrets: v.Typed.Secrets, Values: Values{
			"salt":            v.Typed.Salt,
			"algorithm":       v.Typed.Algorithm,
			"separator":       v.Typed.Separator,
			"key_derivation":  v.Typed.KeyDerivation,
			"public_key_file": v.Public,
		}}
		if v.Typed.Text {
			o = o.with("payload", "text")
		}
		file.Vectors[i].Options = o
	}
	return file.Vectors
}

func open(t testing.TB, o Options) Format {
	if o.Secrets == nil {
		o.Secrets = secrets
	}
	format, err := New(o)
	if err != nil {
		t.Fatal(err)
	}
	return format
}

func sign(t testing.TB, o Options, payload string) string {
	token, err := open(t, o).Sign(payload, signedAt)
	if err != nil {
		t.Fatal(err)
	}
	return token
}

func parsed(t testing.TB, document string) (value any) {
	decoder := json.NewDecoder(strings.NewReader(document))
	decoder.UseNumber()
	if err := decoder.Decode(&value); err != nil {
		t.Fatal(err)
	}
	return value
}

func compressed(data []byte) string {
	var out bytes.Buffer
	writer, _ := zlib.NewWriterLevel(&out, zlib.BestCompression)
	_, _ = writer.Write(data)
	_ = writer.Close()
	return "." + base64.RawURLEncoding.EncodeToString(out.Bytes())
}

func TestReadsWhatTheLibrariesSigned(t *testing.T) {
	for _, v := range vectors(t) {
		t.Run(v.Name, func(t *testing.T) {
			token, err := open(t, v.Options).Verify(v.Token, alone)
			if err != nil {
				t.Fatal(err)
			}
			if !reflect.DeepEqual(parsed(t, string(token.Payload)), parsed(t, v.Payload)) {
				t.Errorf("payload %s, want %s", token.Payload, v.Payload)
			}
			if got := token.Subject(v.Options.Kind().SubjectField); got != v.Subject || !token.IssuedAt.Equal(signedAt) {
				t.Errorf("subject %q at %v, want %q at %v", got, token.IssuedAt, v.Subject, signedAt)
			}
		})
	}
}

func TestSignsAsTheLibrariesDo(t *testing.T) {
	typed := map[string]string{"dumps": `{ "u": 1 }`, "not ASCII": `{"user_id": "é😀<&>"}`, "itsdangerous hmac sha512": `{"user_id": 123}`}
	for _, v := range vectors(t) {
		if payload, ok := typed[v.Name]; ok {
			if got := sign(t, v.Options, payload); got != v.Token {
				t.Errorf("%s: signed %s, the library signed %s", v.Name, got, v.Token)
			}
		}
	}
}

func TestFallbackSecretsNeverSign(t *testing.T) {
	token := sign(t, Options{Secrets: []string{"new", "old"}}, "1")
	if err := verify(Options{Secrets: []string{"old"}}, token); !errors.Is(err, ErrBadSignature) {
		t.Errorf("under the old secret: %v", err)
	}
}

func TestFailures(t *testing.T) {
	signedValue := func(value string) string { return sign(t, Options{Values: Values{"payload": "text"}}, value) }
	quoted := func(size int) []byte { return []byte(`"` + strings.Repeat("a", size-2) + `"`) }
	good := sign(t, Options{}, "1")
	for name, c := range map[string]struct {
		token string
		want  error
	}{
		"empty":             {"", ErrMalformed},
		"no timestamp":      {"MQ:abc", ErrMalformed},
		"no signature":      {"MQ:1r31eq:", ErrMalformed},
		"negative time":     {"MQ:-1r31eq:abc", ErrMalformed},
		"overflowing time":  {"MQ:zzzzzzzzzzzz:abc", ErrMalformed},
		"padded":            {good + "=", ErrBadSignature},
		"other salt":        {sign(t, Options{Values: Values{"salt": "x"}}, "1"), ErrBadSignature},
		"other algorithm":   {sign(t, Options{Values: Values{"algorithm": "sha1"}}, "1"), ErrBadSignature},
		"unsigned bomb":     {compressed(quoted(1<<20)) + ":1r31eq:abc", ErrBadSignature},
		"not base64":        {signedValue("a b"), ErrBadPayload},
		"not JSON":          {signedValue("YWJj"), ErrBadPayload},
		"not UTF-8":         {signedValue("Iv8i"), ErrBadPayload},
		"not zlib":          {signedValue(".YWJj"), ErrBadPayload},
		"largest payload":   {signedValue(compressed(quoted(MaxPayload))), nil},
		"too large payload": {signedValue(compressed(quoted(MaxPayload + 1))), ErrTooLarge},
		"largest token":     {strings.Repeat("a", MaxToken), ErrMalformed},
		"too large token":   {strings.Repeat("a", MaxToken+1), ErrTooLarge},
	} {
		if err := verify(Options{Secrets: secrets}, c.token); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestItsdangerousHasTheSameLimits(t *testing.T) {
	bomb := sign(t, Options{Format: "itsdangerous", Values: Values{"payload": "text"}}, compressed(make([]byte, MaxPayload+1)))
	for _, token := range []string{bomb, strings.Repeat("a", MaxToken+1)} {
		if err := verify(Options{Format: "itsdangerous", Secrets: secrets}, token); !errors.Is(err, ErrTooLarge) {
			t.Errorf("got %v", err)
		}
	}
}

func TestABombInflatesNoFurtherThanTheLimit(t *testing.T) {
	token, format := sign(t, Options{Values: Values{"payload": "text"}}, compressed(make([]byte, 5<<20))), open(t, Options{})
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := format.Verify(token, alone)
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, ErrTooLarge) || used > 1<<20 {
		t.Errorf("got %v after allocating %d bytes", err, used)
	}
}

func TestSignersAreStable(t *testing.T) {
	if got := open(t, Options{Values: Values{"salt": "reset"}}).Signers(); !reflect.DeepEqual(got, []string{"6ebc33a11db6"}) {
		t.Errorf("got %v: stores hold these fingerprints, so they must not change", got)
	}
}

func TestDiagnose(t *testing.T) {
	reset := Options{Secrets: secrets, Values: Values{"salt": "reset"}}
	good := sign(t, reset, "1")
	for want, token := range map[string]string{
		"algorithm: sha1":                  sign(t, Options{Values: Values{"salt": "reset", "algorithm": "sha1"}}, "1"),
		"default salt":                     sign(t, Options{}, "1"),
		`separator: "/"`:                   sign(t, Options{Values: Values{"salt": "reset", "separator": "/"}}, "1"),
		"payload: text":                    sign(t, Options{Values: Values{"salt": "reset", "payload": "text"}}, "a b"),
		"format: itsdangerous":             sign(t, Options{Format: "itsdangerous"}, "1"),
		"format: jwt and algorithm: HS384": sign(t, Options{Format: "jwt", Values: Values{"algorithm": "HS384"}}, "{}"),
		"line break":                       sign(t, Options{Secrets: []string{secrets[0] + "\n"}, Values: Values{"salt": "reset"}}, "1"),
		"the secret or the salt":           sign(t, Options{Values: Values{"salt": "other"}}, "1"),
		"has 40 characters":                good[:len(good)-3],
		"adds no timestamp":                "value:signature",
		"hashes the user's row":            "https://example.com/reset/MQ/bxk3zq-0123456789abcdef0123456789abcdef/",
	} {
		if got := Diagnose(reset, token); !strings.Contains(got, want) || strings.Contains(got, secrets[0]) {
			t.Errorf("got %q, want %q in it", got, want)
		}
	}
	for want, o := range map[string]Options{
		"format: django": {Format: "jwt", Secrets: secrets, Values: Values{"algorithm": "HS256"}}, "set format: django": {Format: "itsdangerous", Secrets: secrets},
	} {
		if got := Diagnose(o, good); !strings.Contains(got, want) {
			t.Errorf("got %q, want %q in it", got, want)
		}
	}
	if got := Diagnose(Options{Secrets: []string{`"predictable-secret"`}, Values: Values{"salt": "reset"}}, good); !strings.Contains(got, "quotes") {
		t.Errorf("a quoted secret: %q", got)
	}
}

func FuzzDjango(f *testing.F) { fuzzTimestamped(f, "django", ":") }

func FuzzItsdangerous(f *testing.F) { fuzzTimestamped(f, "itsdangerous", ".") }

// The input is tried as a token, which passes only if the library made it, and as a signed
// value, which reaches the payload's parser.
func fuzzTimestamped(f *testing.F, format, separator string) {
	genuine := map[string]bool{}
	for _, v := range vectors(f) {
		genuine[v.Token] = true
		signed, _ := cutLast(v.Token, separator)
		value, _ := cutLast(signed, separator)
		f.Add(v.Token)
		f.Add(value)
	}
	asJSON, asText := open(f, Options{Format: format}), open(f, Options{Format: format, Values: Values{"payload": "text"}})
	f.Fuzz(func(t *testing.T, input string) {
		if _, err := asText.Verify(input, alone); err == nil && !genuine[input] {
			t.Fatalf("%q passed", input)
		}
		signed, err := asText.Sign(input, signedAt)
		if err != nil {
			return
		}
		if token, err := asText.Verify(signed, alone); err != nil || token.Subject("user_id") != input {
			t.Fatalf("%q came back as %s, %v", input, token.Payload, err)
		}
		if token, err := asJSON.Verify(signed, alone); err == nil && (!json.Valid(token.Payload) || len(token.Payload) > MaxPayload) {
			t.Fatalf("%q gave the payload %q", input, token.Payload)
		}
	})
}

func BenchmarkVerify(b *testing.B) {
	for _, o := range []Options{{Format: "django"}, {Format: "itsdangerous"}, {Format: "jwt", Values: Values{"algorithm": "HS256"}}} {
		b.Run(o.Format, func(b *testing.B) {
			format, raw := open(b, o), sign(b, o, `{"user_id":123,"nonce":"0123456789abcdef"}`)
			b.ReportAllocs()
			for b.Loop() {
				if token, err := format.Verify(raw, alone); err != nil || token.Subject("user_id") != "123" {
					b.Fatal(err)
				}
			}
		})
	}
}

func TestTheSubjectOfAList(t *testing.T) {
	token := Token{Payload: []byte(`["7", 8, {"user_id": 9}]`)}
	for field, want := range map[string]string{"0": "7", "1": "8", "2": "", "3": "", "user_id": "", "#": ""} {
		expect.Equal(t, field, token.Subject(field), want)
	}
}
