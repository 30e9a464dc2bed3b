package signing

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"strings"
	"testing"

	"oncegate/internal/client"

	"github.com/golang-jwt/jwt/v5"
)

var repairable = []Options{{}, {Values: Values{"algorithm": "sha384"}}, {Format: "itsdangerous"}, {Format: "jwt", Values: Values{"algorithm": "HS384"}}}

func expectRepaired(t *testing.T, format Format, damaged, token string) {
	t.Helper()
	if got, err := Read(format, damaged, alone); err != nil || got.Text != token {
		t.Errorf("%q became %q, %v", damaged, got.Text, err)
	}
}

func TestWhatMailDoesToAToken(t *testing.T) {
	for _, o := range repairable {
		format, token := open(t, o), sign(t, o, `{"user_id":1}`)
		for _, behind := range []string{"Thanks", "-_-", "é", ":a:b", ".Next.one", "https://example.com/a?b=c", " " + strings.Repeat("word ", 200), "=", "=20"} {
			expectRepaired(t, format, token+behind, token)
		}
		for _, before := range []string{"3D", "3D3D", "=3D", "=", "<", "\ufeff", "=\r\n", "3D=\r\n", "“", "%20"} {
			expectRepaired(t, format, before+token+"Thanks", token)
		}
		for _, inside := range []string{"=", "=\r\n", "= ", "=%0D%0A", "\r\n> > ", "!\n ", "-\n", "\u00ad", "\u200b", "\u2060", "\u00a0", "=E2=80=8B", "=20"} {
			for at := 1; at < len(token); at++ {
				expectRepaired(t, format, "3D"+token[:at]+inside+token[at:]+").", token)
			}
		}
		expectRepaired(t, format, strings.NewReplacer(":", "=3A", ".", "=2E").Replace(token), token)
	}
	text := Options{Values: Values{"payload": "text"}}
	token := sign(t, text, "a+b@example.com")
	for _, damaged := range []string{strings.ReplaceAll(token, "+", " "), "3D" + token[:5] + "=\r\n" + token[5:] + "Thanks", token[:5] + "\u00ad" + token[5:]} {
		expectRepaired(t, open(t, text), damaged, token)
	}
}

func TestALinkThatLostItsLastCharacters(t *testing.T) {
	for _, o := range []Options{repairable[1], repairable[3]} {
		format := open(t, o)
		for lost, n := 1, 0; lost <= 2; n++ {
			token, _ := format.Sign(fmt.Sprintf(`{"n":%d}`, n), signedAt)
			if short := strings.TrimRight(token, "-_"); len(short) == len(token)-lost {
				expectRepaired(t, format, short, token)
				expectRepaired(t, format, short+").", token)
				lost++
			}
		}
	}
}

func TestAPaddedJWTIsSignedAsItStands(t *testing.T) {
	o := Options{Format: "jwt", Secrets: []string{"k"}, Values: Values{"algorithm": "HS256"}}
	format, _ := New(o)
	encode := func(text string) string { return base64.URLEncoding.EncodeToString([]byte(text)) }
	signed := encode(`{"alg":"HS256" }`) + "." + encode(`{"iat":1000000}  `)
	mac := hmac.New(sha256.New, []byte("k"))
	mac.Write([]byte(signed))
	token := signed + "." + encode(string(mac.Sum(nil)))
	for _, spelling := range []string{token, strings.TrimRight(token, "="), token + "Thanks", "3D" + strings.ReplaceAll(token, "=", "=3D"), strings.ReplaceAll(token, "=", "%3D")} {
		if got, err := Read(format, spelling, alone); err != nil || got.ID != tokenID(signed) || strings.Count(signed, "=") < 2 {
			t.Errorf("%s: %+v, %v", spelling, got, err)
		}
	}
}

// counting is a format that counts its signature checks.
type counting struct {
	Format
	checks int
}

func (c *counting) Verify(raw string, from client.Request) (Token, error) {
	c.checks++
	return c.Format.Verify(raw, from)
}

func TestAWellFormedForgeryGetsNoGuess(t *testing.T) {
	forger := Options{Secrets: []string{"another"}}
	format, _ := New(forger)
	token, _ := format.Sign("1", signedAt)
	c := &counting{Format: open(t, Options{})}
	if _, err := Read(c, token, alone); err == nil || c.checks != 1 {
		t.Errorf("%d checks, %v", c.checks, err)
	}
}

// The input is put before, inside and behind a token. Whatever Read makes of it must be that token.
func FuzzRepair(f *testing.F) {
	f.Add("3D", "=\r\n", "Thanks", uint8(9))
	f.Add("%253C", "-\n=3A\u200b", ":a.b", uint8(200))
	var formats []Format
	var tokens []string
	for _, o := range repairable {
		formats, tokens = append(formats, open(f, o)), append(tokens, sign(f, o, `{"user_id":1}`))
	}
	f.Fuzz(func(t *testing.T, before, inside, behind string, at uint8) {
		for i, token := range tokens {
			c, cut := &counting{Format: formats[i]}, int(at)%len(token)
			want, _ := formats[i].Verify(token, alone)
			damaged := before + token[:cut] + inside + token[cut:] + behind
			if got, err := Read(c, damaged, alone); err == nil && got.ID != want.ID || c.checks > 1+mostGuesses {
				t.Fatalf("%q gave %+v after %d checks", damaged, got, c.checks)
			}
			if got, found := Recognise(c, damaged, alone, true); found && got.ID != want.ID {
				t.Fatalf("%q was recognised as %+v", damaged, got)
			}
		}
	})
}

// BenchmarkWorstRepair is a forged token of the largest size, with every kind of damage at once.
func BenchmarkWorstRepair(b *testing.B) {
	key, _ := ecdsa.GenerateKey(elliptic.P521(), rand.Reader)
	der, _ := x509.MarshalPKIXPublicKey(&key.PublicKey)
	slowest, _ := New(Options{Format: "jwt", Values: Values{"algorithm": "ES512", "public_key_file": string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}))}})
	const damage = "a-\n=3D =\r\n\u200b%2541!"
	forged := signJWT(b, jwt.SigningMethodES512, key, `{"iat":1}`)
	header, rest, _ := strings.Cut(forged, ".")
	for name, c := range map[string]struct {
		format Format
		text   string
	}{
		"Django": {open(b, Options{}), "3D" + strings.Repeat(damage, 380) + strings.Repeat(":1abcde:"+strings.Repeat("s", 43), 4) + "x"},
		"ES512":  {slowest, header + "." + strings.Repeat(damage, 380) + rest[:len(rest)-3]},
	} {
		b.Run(name, func(b *testing.B) {
			format := &counting{Format: c.format}
			for b.Loop() {
				_, _ = Read(format, c.text, alone)
			}
			b.ReportMetric(float64(format.checks)/float64(b.N), "checks/op")
		})
	}
}
