package main

import (
	"crypto/elliptic"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math/big"
	"os"
	"strings"
	"testing"
	"time"

	"oncegate/internal/result"

	"github.com/golang-jwt/jwt/v5"
)

// ecdsaTwin is the token's other valid signature, (r, n-s).
func ecdsaTwin(token string, curve elliptic.Curve) string {
	cut := strings.LastIndex(token, ".") + 1
	signature := must(base64.RawURLEncoding.DecodeString(token[cut:]))
	s := signature[len(signature)/2:]
	new(big.Int).Sub(curve.Params().N, new(big.Int).SetBytes(s)).FillBytes(s)
	return token[:cut] + base64.RawURLEncoding.EncodeToString(signature)
}

func TestEachLibrarysTokenPassesOnceInAnySpelling(t *testing.T) {
	var file struct {
		Time    int64
		Vectors []struct {
			Name, Token, Subject, Public string
			Options                      struct {
				Format, Salt, Algorithm, Separator, KeyDerivation string
				Secrets                                           []string
				Text                                              bool
			}
		}
	}
	must(0, json.Unmarshal(must(os.ReadFile("internal/signing/testdata/vectors.json")), &file))
	for _, v := range file.Vectors {
		o, yaml := v.Options, ""
		settings := map[string]string{"format": o.Format, "salt": o.Salt, "algorithm": o.Algorithm, "separator": o.Separator, "key_derivation": o.KeyDerivation}
		if o.Text {
			settings["payload"] = "text"
		}
		if len(o.Secrets) > 1 {
			settings["fallback_secrets"] = o.Secrets[1]
		}
		if v.Public != "" {
			settings["public_key_file"], yaml = writeFile(t, v.Public), "secret: ''\n"
		}
		for key, value := range settings {
			if value != "" {
				yaml += fmt.Sprintf("%s: %q\n", key, value)
			}
		}
		w := newWorld(t)
		w.now = time.Unix(file.Time, 0)
		p := w.policy(yaml)
		first := p.ask(question{token: v.Token})
		expect(t, v.Name, first.Result.String()+" "+first.Subject, "ok "+v.Subject)

		spellings := []string{v.Token, v.Token + "=", v.Token + "==", v.Token[:len(v.Token)-2] + "\n" + v.Token[len(v.Token)-2:]}
		for c := range 128 {
			spellings = append(spellings, v.Token[:len(v.Token)-1]+string(rune(c)))
		}
		if curve := map[string]elliptic.Curve{"ES256": elliptic.P256(), "ES384": elliptic.P384(), "ES512": elliptic.P521()}[o.Algorithm]; curve != nil {
			expect(t, v.Name+"'s twin", p.use(ecdsaTwin(v.Token, curve)), result.Replayed)
		}
		for _, spelling := range spellings {
			expect(t, v.Name+" as "+spelling, p.use(spelling).Passes(), false)
		}
	}
}

const asJWT = "format: jwt\nalgorithm: HS256\n"

// jwtAt has claims that are so many seconds from now.
func jwtAt(now time.Time, offsets map[string]int64) string {
	claims := jwt.MapClaims{}
	for name, offset := range offsets {
		claims[name] = now.Unix() + offset
	}
	return must(jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString([]byte(testSecret)))
}

func TestAJWTsMarkerOutlivesIt(t *testing.T) {
	for _, c := range []struct {
		claims      map[string]int64
		from, until int // the seconds in which it passes under the short policy
	}{
		{map[string]int64{"iat": 0}, 0, 60},
		{map[string]int64{"iat": 0, "exp": 10}, 0, 10},
		{map[string]int64{"iat": 0, "exp": 3600}, 0, 60},
		{map[string]int64{"iat": 0, "nbf": 30}, 28, 60},
		{map[string]int64{"exp": 10}, 0, 10},
		{map[string]int64{"exp": 100}, 38, 100},
	} {
		w := newWorld(t)
		g := w.gate(asJWT + "policies: {short: {max_age: 60}, long: {max_age: 90}}")
		token := jwtAt(w.now, c.claims)
		for second := range 120 {
			want := result.Replayed
			switch {
			case second < c.from:
				want = result.NotYetValid
			case second == c.from:
				want = result.OK
			case second > c.until:
				want = result.Expired
			}
			expect(t, fmt.Sprint(c.claims, " at ", second), g.named("short").use(token), want)
			if second >= c.from && g.named("long").use(token).Passes() {
				t.Errorf("%v passed again at %d, under the long policy", c.claims, second)
			}
			w.wait(time.Second)
		}
	}
}

func TestAJWTWithNoIatIsFencedUnderEveryPolicy(t *testing.T) {
	w := newWorld(t)
	g := w.gate(asJWT + "policies: {short: {max_age: 1m}, long: {max_age: 1h}}")
	token := jwtAt(w.now, map[string]int64{"exp": 600})
	expect(t, "first use", g.named("long").use(token), result.OK)
	w.FlushAll()
	w.wait(590 * time.Second)
	expect(t, "under the short policy, where it looks new", g.named("short").use(token), result.StateLost)
}

func TestStoreServesEveryFormat(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start func(string) sidecar) {
		for _, yaml := range []string{"format: itsdangerous\n", asJWT + "audience: a\nissuer: b\n"} {
			p := start(withAdmin + yaml + "spend_on: submit\npath_field: path")
			body := `{"payload":{"` + p.SubjectField + `":"7","path":"/a"}}`
			token, revoked := p.gate.issueFor(t, body).Token, p.gate.issueFor(t, body)
			p.gate.revoke(t, `{"token_id":"`+revoked.TokenID+`"}`)
			expect(t, "revoked", viaTraefik("POST", "/a?token={T}").result(p.gate, revoked.Token), "revoked")
			expect(t, "subject", viaNginx("GET", "/a?token={T}.").send(p.gate, token).Header().Get("X-Token-Subject"), "7")
			for _, want := range []string{"ok", "replayed"} {
				expect(t, yaml, viaTraefik("POST", "/a?token={T}").result(p.gate, token), want)
			}
			expect(t, "a bare subject", len(p.gate.issueFor(t, `{"subject":"7"}`).TokenID), 64)
		}
	})
}
