package signing

// These tests are for Laravel and Rails, whose tokens have only an expiry.

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"oncegate/internal/expect"
)

var (
	appKey          = []string{"base64:cHJlZGljdGFibGUtc2VjcmV0LW9mLTMyLWJ5dGVzISE="}
	absolute        = Options{Format: "laravel", Secrets: appKey, Values: Values{"base_url": "https://site.test"}}
	relative        = Options{Format: "laravel", Secrets: appKey}
	signedID        = Options{Format: "rails", Secrets: secrets, Values: Values{"salt": "active_record/signed_id", "algorithm": "sha256", "key_derivation": "pbkdf2-sha1", "purpose": "user/login"}}
	messageVerifier = Options{Format: "rails", Secrets: secrets, Values: Values{"salt": "invite", "key_derivation": "pbkdf2-sha1"}}
)

func madeBy(t testing.TB, name string) string {
	text, _ := os.ReadFile("testdata/expiring.txt")
	for line := range strings.Lines(string(text)) {
		if token, found := strings.CutPrefix(line, name+" "); found {
			return strings.TrimSpace(token)
		}
	}
	t.Fatalf("no vector %s", name)
	return ""
}

func with(o Options, change func(*Options)) Options { change(&o); return o }

func TestReadsWhatLaravelAndRailsSigned(t *testing.T) {
	for name, c := range map[string]struct {
		options Options
		holds   string
	}{
		"absolute": {absolute, `"note":"a+b \u0026é"`}, "relative": {relative, `"user_id":"7"`},
		"signed_id": {signedID, "7"}, "verifier": {with(messageVerifier, func(o *Options) { o.Secrets = []string{"newer", secrets[0]} }), "é"},
	} {
		token, err := open(t, c.options).Verify(madeBy(t, name), alone)
		if err != nil || token.Subject("user_id") != "7" || !strings.Contains(string(token.Payload), c.holds) || token.Expires.IsZero() || !token.IssuedAt.IsZero() {
			t.Errorf("%s: %+v with %s, %v", name, token, token.Payload, err)
		}
	}
}

// No Rails 7.1 runs here, so this envelope is built as its source says.
func TestTheEnvelopeOfLaterRails(t *testing.T) {
	f := open(t, Options{Format: "rails", Values: Values{"salt": "active_record/token_for", "purpose": "User\nlogin\n900"}}).(*railsFormat)
	for _, encoding := range []*base64.Encoding{base64.StdEncoding, base64.RawURLEncoding} {
		data := encoding.EncodeToString([]byte(`{"_rails":{"data":[7,">>>>>>?"],"exp":"2026-01-01T00:00:00.123Z","pur":"User\nlogin\n900"}}`))
		raw := data + "--" + f.mac(f.keys[0], data)
		for _, spelling := range []string{raw, raw + "--x", raw + "Thanks", strings.ReplaceAll(raw, "+", " "), "3D" + raw[:9] + "=" + raw[9:]} {
			if token, err := Read(f, spelling, alone); err != nil || token.Subject("user_id") != "7" || token.Text != raw || token.Expires.UnixMilli() != 1767225600123 {
				t.Errorf("%s: %+v, %v", spelling, token, err)
			}
		}
	}
}

func TestLaravelAndRailsRefusalsNameTheirCause(t *testing.T) {
	link := madeBy(t, "absolute")
	for says, c := range map[string]struct {
		options Options
		token   string
		want    error
	}{
		"temporarySignedRoute":            {absolute, madeBy(t, "permanent"), ErrBadPayload},
		"set base_url: https://site.test": {absolute.with("base_url", "https://other.test"), link, ErrBadSignature},
		"the link names another host":     {absolute, strings.Replace(link, "site.test", "other.test", 1), ErrBadSignature},
		"remove base_url":                 {absolute, "https://site.test" + madeBy(t, "relative"), ErrBadSignature},
		"the URL was altered":             {absolute, link + "&admin=1", ErrBadSignature},
		"the whole URL":                   {absolute, "abc", ErrMalformed},
		"set format: laravel":             {Options{Secrets: appKey}, link, ErrMalformed},
		"set format: rails":               {absolute, madeBy(t, "signed_id"), ErrMalformed},
		`its purpose is "user/login"`:     {signedID.with("purpose", ""), madeBy(t, "signed_id"), ErrBadPayload},
		`its purpose is ""`:               {messageVerifier.with("purpose", "a"), madeBy(t, "verifier"), ErrBadPayload},
		"make it with expires_in":         {signedID, madeBy(t, "endless"), ErrBadPayload},
		"holds Marshal":                   {messageVerifier, madeBy(t, "marshal"), ErrBadPayload},
		"message_serializer = :json":      {messageVerifier, madeBy(t, "bare"), ErrBadPayload},
		"salt: active_record/signed_id, key_derivation: pbkdf2-sha1 and algorithm: sha256": {
			Options{Format: "rails", Secrets: secrets, Values: Values{"salt": "x"}}, madeBy(t, "signed_id"), ErrBadSignature,
		},
	} {
		if _, err := Read(open(t, c.options), c.token, alone); !errors.Is(err, c.want) || !strings.Contains(Diagnose(c.options, c.token), says) {
			t.Errorf("%s: got %v, and %q", says, err, Diagnose(c.options, c.token))
		}
	}
}

// The input changes a genuine token, which may then pass only as itself. It is also signed, which takes it to the payload's parser.
func fuzzExpiring(f *testing.F, o Options, genuine string, signedAsIs func(Format, string) string) {
	format := open(f, o)
	want, _ := format.Verify(genuine, alone)
	f.Add(uint8(20), "/", `{"_rails":{"message":"Nw==","exp":"2026-01-01T00:00:00Z","pur":"user/login"}}`)
	f.Add(uint8(255), "&signature=%20--", "expires=1700000000&a=%ff&a[]=+")
	f.Fuzz(func(t *testing.T, at uint8, inserted, content string) {
		cut := min(int(at), len(genuine))
		if got, found := Recognise(format, genuine[:cut]+inserted+genuine[cut:], alone, true); found && (got.ID != want.ID || string(got.Payload) != string(want.Payload)) {
			t.Fatalf("passed as %+v", got)
		}
		if token, err := format.Verify(signedAsIs(format, content), alone); err == nil && (!json.Valid(token.Payload) || token.Expires.Unix() <= 0) {
			t.Fatalf("%q gave %+v", content, token)
		}
		if signed, err := format.Sign(content, signedAt); err == nil {
			if _, err := format.Verify(signed, alone); err != nil {
				t.Fatalf("%q was signed as %s, and then: %v", content, signed, err)
			}
		}
	})
}

func FuzzLaravel(f *testing.F) {
	fuzzExpiring(f, absolute, madeBy(f, "absolute"), func(format Format, query string) string {
		return fmt.Sprint("/a?", query, "&signature=", format.(*laravelFormat).mac(appKey[0], "/a", query))
	})
}

func FuzzRails(f *testing.F) {
	fuzzExpiring(f, signedID, madeBy(f, "signed_id"), func(format Format, envelope string) string {
		rails, data := format.(*railsFormat), base64.StdEncoding.EncodeToString([]byte(envelope))
		return data + "--" + rails.mac(rails.keys[0], data)
	})
}

func TestWhatOthersAddToALaravelLink(t *testing.T) {
	link := madeBy(t, "relative")
	ignoring := open(t, relative.with("ignore_params", "utm_*,fbclid,note")) // The site itself has signed note.
	for sent, passes := range map[string]bool{
		link + "&utm_source=mail&fbclid=1": true, link + "&amp;amp;utm_id=1": true,
		strings.ReplaceAll(link, "&", "&amp;amp%3Bamp;"): true, link + "&utm=1": false, link + "&user_id=8": false,
	} {
		token, err := Read(ignoring, sent, alone)
		expect.Equal(t, sent, err == nil && token.Text == link, passes)
	}

	token, err := Read(open(t, relative.with("ignore_params", "utm_*")), strings.Replace(link, "?", "?utm%5Fid=&", 1), alone)
	expect.Equal(t, "in front", err == nil && token.Text == link && !strings.Contains(string(token.Payload), "utm"), true)
	expect.In(t, Diagnose(relative, link+"&utm_source=mail&fbclid=1"), `without "utm_source", "fbclid"`, "ignore_params")
}
