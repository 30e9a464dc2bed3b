package main

import (
	"context"
	"crypto/elliptic"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math/big"
	"net/url"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/expect"
	"oncegate/internal/result"
	"oncegate/internal/signing"
	"oncegate/internal/store"
)

func TestDecision(t *testing.T) {
	signedBy := func(o signing.Options, payload string) func(sidecar) string {
		return func(p sidecar) string { return expect.Must(expect.Must(signing.New(o)).Sign(payload, p.now())) }
	}
	aged := func(age time.Duration) func(sidecar) string { return func(p sidecar) string { return p.aged(age) } }
	literal := func(token string) func(sidecar) string { return func(sidecar) string { return token } }
	ours := []string{testSecret}
	for name, c := range map[string]struct {
		yaml  string
		token func(sidecar) string
		wait  time.Duration
		want  result.Result
	}{
		"fresh":                 {token: aged(0), want: result.OK},
		"exactly max_age old":   {token: aged(30 * time.Minute), want: result.OK},
		"a millisecond older":   {token: aged(30 * time.Minute), wait: time.Millisecond, want: result.Expired},
		"skew adds no time":     {yaml: "clock_skew: 1h", token: aged(31 * time.Minute), want: result.Expired},
		"ahead within the skew": {token: aged(-2 * time.Second), want: result.OK},
		"ahead by more":         {token: aged(-3 * time.Second), want: result.NotYetValid},
		"not a token":           {token: literal("hello"), want: result.Malformed},
		"over 8 KiB":            {token: literal(strings.Repeat("a", 8193)), want: result.TooLarge},
		"another secret":        {token: signedBy(signing.Options{Secrets: []string{"x"}}, "1"), want: result.BadSignature},
		"a fallback secret":     {yaml: "fallback_secrets: [w, x]", token: signedBy(signing.Options{Secrets: []string{"x"}}, "1"), want: result.OK},
		"another salt":          {yaml: "salt: reset", token: signedBy(signing.Options{Secrets: ours}, "1"), want: result.BadSignature},
		"text where JSON is":    {token: signedBy(signing.Options{Secrets: ours, Values: signing.Values{"payload": "text"}}, "a b"), want: result.BadPayload},
		"text":                  {yaml: "payload: text", token: signedBy(signing.Options{Secrets: ours, Values: signing.Values{"payload": "text"}}, "a:b"), want: result.OK},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			p := w.policy(c.yaml)
			token := c.token(p)
			w.wait(c.wait)
			expect.Equal(t, "peek", p.peek(token), c.want)
			expect.Equal(t, "markers after a peek", len(w.markers()), 0)
			expect.Equal(t, "first use", p.use(token), c.want)
			if c.want == result.OK {
				expect.Equal(t, "second use", p.use(token), result.Replayed)
				expect.Equal(t, "peek afterwards", p.peek(token), result.Replayed)
			} else {
				expect.Equal(t, "markers after a refusal", len(w.markers()), 0)
			}
		})
	}
}

func TestNoAlteredTokenPassesOrSpends(t *testing.T) {
	w := newWorld(t)
	p := w.policy("")
	token := p.fresh()
	for i := range len(token) {
		altered := []string{token[:i], token[i+1:], token[:i] + token[i+1:]}
		for c := range 256 {
			if byte(c) != token[i] {
				altered = append(altered, token[:i]+string([]byte{byte(c)})+token[i+1:])
			}
		}
		for _, other := range altered {
			got := p.use(other)
			if other == "" {
				expect.Equal(t, "no token at all", got, result.Missing)
			} else if got != result.Malformed && got != result.BadSignature {
				t.Fatalf("%q: %v", other, got)
			}
		}
	}
	expect.Equal(t, "commands that reached Redis", w.CommandCount(), 0)
	expect.Equal(t, "the real token", p.use(token), result.OK)
}

func TestTheMarker(t *testing.T) {
	w := newWorld(t)
	p := w.policy(`key_prefix: ":1:used_token:"`)
	key := func(token string) string { return fmt.Sprintf(":1:used_token:%x", sha256.Sum256([]byte(token))) }
	for age, ttl := range map[time.Duration]time.Duration{
		time.Minute:      30 * time.Minute,
		0:                30*time.Minute + 2*time.Second,
		-2 * time.Second: 30*time.Minute + 4*time.Second,
	} {
		token := p.aged(age)
		p.use(token)
		expect.Equal(t, "TTL", w.TTL(key(token)), ttl)
		if value, _ := w.Get(key(token)); !regexp.MustCompile(`^[1-9]\d*$`).MatchString(value) {
			t.Errorf("the value %q is not a positive decimal integer", value)
		}
	}
	for name, write := range map[string]func(key string){
		"a pickle": func(key string) { _ = w.Set(key, "\x80\x05\x88.") },
		"nothing":  func(key string) { _ = w.Set(key, "") },
		"a hash":   func(key string) { w.HSet(key, "a", "b") },
	} {
		token := p.fresh()
		write(key(token))
		expect.Equal(t, "a marker that holds "+name, p.use(token), result.Replayed)
	}
}

func TestATokenDatedAheadNeverPassesAgain(t *testing.T) {
	w := newWorld(t)
	p := w.policy("max_age: 2s")
	token := p.aged(-time.Second)
	expect.Equal(t, "first use", p.use(token), result.OK)
	for range 30 {
		w.wait(100 * time.Millisecond)
		expect.Equal(t, "until it expires", p.use(token), result.Replayed)
	}
	w.wait(time.Millisecond)
	expect.Equal(t, "afterwards", p.use(token), result.Expired)
}

func TestAMarkerOutlivesEveryPolicyThatAcceptsItsToken(t *testing.T) {
	w := newWorld(t)
	g := w.gate("policies: {short: {max_age: 2s}, long: {max_age: 1h}, other: {max_age: 9h, salt: other}}")
	token := g.named("short").fresh()
	expect.Equal(t, "first use", g.named("short").use(token), result.OK)
	expect.Equal(t, "TTL", w.TTL(w.markers()[0]), time.Hour+2*time.Second)
	w.wait(5 * time.Second)
	expect.Equal(t, "under the longer policy", g.named("long").use(token), result.Replayed)
}

func TestTwoTokensSignedInOneSecondEachPassOnce(t *testing.T) {
	p := newWorld(t).policy("")
	for _, token := range []string{p.fresh(), p.fresh()} {
		expect.Equal(t, "first use", p.use(token), result.OK)
		expect.Equal(t, "second use", p.use(token), result.Replayed)
	}
}

// tampered changes what a store does around a claim.
type tampered struct {
	markerStore
	claim func(context.Context, store.Claim) (store.Outcome, error)
}

func (s tampered) Claim(ctx context.Context, c store.Claim) (store.Outcome, error) {
	return s.claim(ctx, c)
}

func TestAReplayWhoseMarkerExpiresWhileItWaitsIsRefused(t *testing.T) {
	w := newWorld(t)
	p := w.policy("max_age: 2s\nclock_skew: 0")
	token := p.fresh()
	expect.Equal(t, "first use", p.use(token), result.OK)
	inner := p.markers
	p.markers = tampered{inner, func(ctx context.Context, c store.Claim) (store.Outcome, error) {
		w.wait(3 * time.Second)
		return inner.Claim(ctx, c)
	}}
	expect.Equal(t, "the slow replay", p.use(token), result.Expired)
}

func TestAStoreFaultNeverPasses(t *testing.T) {
	w := newWorld(t)
	p := w.policy("")
	token := p.fresh()
	w.SetError("OOM command not allowed")
	expect.Equal(t, "an error", p.use(token), result.StoreUnavailable)
	expect.Equal(t, "a peek", p.peek(token), result.StoreUnavailable)
	w.SetError("")
	expect.Equal(t, "afterwards", p.use(token), result.OK)
	w.Close()
	expect.Equal(t, "no server", p.use(p.fresh()), result.StoreUnavailable)

	for name, claim := range map[string]func(context.Context, store.Claim) (store.Outcome, error){
		"no answer": func(context.Context, store.Claim) (store.Outcome, error) { return store.Outcome{}, nil },
		"an answer and an error": func(context.Context, store.Claim) (store.Outcome, error) {
			return store.Outcome{State: store.Fresh}, context.Canceled
		},
	} {
		p.markers = tampered{p.markers, claim}
		expect.Equal(t, name, p.use(p.fresh()), result.StoreUnavailable)
	}
}

func TestASlowClaimIsNotRefusedAndSpentAtOnce(t *testing.T) {
	w := newWorld(t)
	p := w.gate("policies: {short: {max_age: 2s}, long: {max_age: 1h}}").named("short")
	inner := p.markers
	p.markers = tampered{inner, func(ctx context.Context, c store.Claim) (store.Outcome, error) {
		w.wait(3 * time.Second)
		return inner.Claim(ctx, c)
	}}
	expect.Equal(t, "a token that came in time", p.use(p.fresh()), result.OK)
}

func TestWhateverTheSpellingOneID(t *testing.T) {
	random := seeded(0)
	junk := []string{" ", "\n", "\r\n", ".", ",", ")", ">", "=", "%", "%20", "%2E", "+", "\u200b", "?a=b", "&amp;", "x", "-", ":", "<", "=\r\n", "=3D", "3D", "\u00ad", "-\n", "\n> ", "Thanks", "_"}
	mangle := func(text string) string {
		switch at := random.IntN(len(text)); random.IntN(5) {
		case 0:
			return url.QueryEscape(text)
		case 1:
			return text[:at] + junk[random.IntN(len(junk))] + text[at:]
		case 2:
			return junk[random.IntN(len(junk))] + text
		default:
			return text + junk[random.IntN(len(junk))]
		}
	}
	for yaml, payload := range map[string]string{"": `{"user_id":1}`, "payload: text": "a+b %41 (c).", "algorithm: sha384": "1", "format: itsdangerous": "1", "format: jwt\nalgorithm: HS384": "{}"} {
		p := newWorld(t).policy(yaml)
		token := expect.Must(p.sign(payload, p.now()))
		id, recovered := expect.Must(p.Format.Verify(token, client.Request{})).ID, 0
		expect.Equal(t, "first use", p.use(token), result.OK)
		for range 600 {
			spelling := token
			for range 1 + random.IntN(3) {
				spelling = mangle(spelling)
			}
			if got, err := signing.Read(p.Format, spelling, client.Request{}); err == nil {
				recovered++
				expect.Equal(t, spelling, got.ID, id)
			}
			expect.Equal(t, spelling+" passes", p.use(spelling).Passes(), false)
		}
		if recovered < 60 {
			t.Errorf("only %d spellings were recovered", recovered)
		}
	}
}

// ecdsaTwin is the token's other valid signature, (r, n-s).
func ecdsaTwin(token string, curve elliptic.Curve) string {
	cut := strings.LastIndex(token, ".") + 1
	signature := expect.Must(base64.RawURLEncoding.DecodeString(token[cut:]))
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
	expect.Must(0, json.Unmarshal(expect.Must(os.ReadFile("internal/signing/testdata/vectors.json")), &file))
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
		expect.Equal(t, v.Name, first.Result.String()+" "+first.Subject, "ok "+v.Subject)

		spellings := []string{v.Token, v.Token + "=", v.Token + "==", v.Token[:len(v.Token)-2] + "\n" + v.Token[len(v.Token)-2:]}
		for c := range 128 {
			spellings = append(spellings, v.Token[:len(v.Token)-1]+string(rune(c)))
		}
		if curve := map[string]elliptic.Curve{"ES256": elliptic.P256(), "ES384": elliptic.P384(), "ES512": elliptic.P521()}[o.Algorithm]; curve != nil {
			expect.Equal(t, v.Name+"'s twin", p.use(ecdsaTwin(v.Token, curve)), result.Replayed)
		}
		for _, spelling := range spellings {
			expect.Equal(t, v.Name+" as "+spelling, p.use(spelling).Passes(), false)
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
	return expect.Must(jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString([]byte(testSecret)))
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
			expect.Equal(t, fmt.Sprint(c.claims, " at ", second), g.named("short").use(token), want)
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
	expect.Equal(t, "first use", g.named("long").use(token), result.OK)
	w.FlushAll()
	w.wait(590 * time.Second)
	expect.Equal(t, "under the short policy, where it looks new", g.named("short").use(token), result.StateLost)
}

func TestARefusalKeepsItsToken(t *testing.T) {
	g := newWorld(t).gate(withAdmin + "method_field: m\npolicies: {default: {}, button: {spend_on: confirm}}")
	p := g.byDefault()
	sign := func(age time.Duration) string { return expect.Must(p.sign(`{"m":"GET"}`, p.now().Add(-age))) }
	decide := func(policy, method, query string) decision.Verdict {
		return g.Decide(decision.Request{Request: client.Request{Method: method, URI: "/?token=" + query}, Policy: policy})
	}
	spent, revoked := sign(0), sign(0)
	decide("default", "GET", spent)
	g.revoke(t, `{"token":"`+revoked+`"}`)

	for want, c := range map[result.Result]struct{ policy, method, token, more string }{
		result.Replayed:     {"default", "GET", spent, ""},
		result.Revoked:      {"default", "GET", revoked, ""},
		result.Expired:      {"default", "GET", sign(time.Hour), ""},
		result.NotYetValid:  {"default", "GET", sign(-time.Hour), ""},
		result.WrongRequest: {"default", "PUT", sign(0), ""},
		result.Probe:        {"default", "HEAD", sign(0), ""},
		result.Malformed:    {"default", "GET", sign(0), ";token=" + spent},
		result.Confirm:      {"button", "GET", sign(0), ""},
	} {
		v := decide(c.policy, c.method, c.token+c.more)
		expect.Equal(t, "the result", v.Result, want)
		expect.Equal(t, "the token's id in a verdict of "+want.String(), v.Token.ID, fmt.Sprintf("%x", sha256.Sum256([]byte(c.token))))
	}
	expect.Equal(t, "the id of a forged token", decide("default", "GET", "x"+spent).Token.ID, "")
}

// watching is a format that keeps the request which it was shown.
type watching struct {
	signing.Format
	saw client.Request
}

func (f *watching) Verify(raw string, from client.Request) (signing.Token, error) {
	f.saw = from
	return f.Format.Verify(raw, from)
}

func TestAFormatSeesTheWholeRequest(t *testing.T) {
	p := newWorld(t).policy("")
	token, format := p.fresh(), &watching{Format: p.Format}
	p.Format = format
	expect.Equal(t, "the result", viaTraefik("PUT", "/a?token={T}", "X-Other: b").result(p.gate, token), "ok")
	expect.Equal(t, "what it saw", format.saw.Method+" "+format.saw.URI+" "+format.saw.Header.Get("X-Other"), "PUT /a?token="+token+" b")
}
