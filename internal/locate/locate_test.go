package locate

import (
	"cmp"
	"crypto/rand"
	"fmt"
	mathrand "math/rand/v2"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"oncegate/internal/client"
	"oncegate/internal/expect"
	"oncegate/internal/result"
	"oncegate/internal/signing"
)

// testSite stands in for the steps of the decision that follow Find: the signature, and a marker for each token id.
type testSite struct {
	*Site
	spent map[string]bool
}

// policy has a key of its own, and takes its tokens from the default places unless it is given others.
func policy(name, format string, paths []string, tokenFrom ...string) *Rules {
	options := signing.Options{Format: format, Secrets: []string{"s"}, MaxAge: time.Hour, Values: signing.Values{"salt": name}}
	p := &Rules{Name: name, Format: expect.Must(signing.New(options)), PathSuffixes: options.Kind().PathSuffixes}
	if tokenFrom == nil {
		tokenFrom = []string{"query:token", "bearer"}
	}
	for _, item := range tokenFrom {
		p.Sources = append(p.Sources, expect.Must(ParseSource(item)))
	}
	for _, item := range paths {
		p.Paths = append(p.Paths, expect.Must(ParsePattern(item)))
	}
	p.Paths = append(p.Paths, PathsOf(p.Sources)...)
	return p
}

func (p *Rules) except(paths ...string) *Rules {
	for _, item := range paths {
		p.ExceptPaths = append(p.ExceptPaths, expect.Must(ParseException(item)))
	}
	return p
}

func (p *Rules) fresh() string {
	return expect.Must(p.Format.Sign(`{"nonce":"`+rand.Text()+`"}`, time.Now()))
}

func siteOf(policies ...*Rules) *testSite { return &testSite{NewSite(policies...), map[string]bool{}} }

func wholeSite() *testSite {
	return siteOf(
		policy("reset", "django", []string{"/reset/", "/réinit/"}),
		policy("activate", "django", nil, "path:/activate/{token}/").except("/activate/complete/", "/activate/terminé/"),
		policy("download", "django", []string{"/files/{name...}"}, "query:t", "cookie:link"),
		policy("archive", "django", nil, "path:/dl/get-{token}.zip"),
		policy("legacy", "django", nil, "path:/act/{uid}-{token}/"),
		policy("flask", "itsdangerous", nil),
	)
}

func (s *testSite) named(name string) *Rules {
	i := slices.IndexFunc(s.policies, func(p *Rules) bool { return p.Name == name })
	return s.policies[i]
}

func get(uri string, headers ...string) client.Request {
	r := client.Request{Method: http.MethodGet, URI: uri, Header: http.Header{}}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Header.Add(name, value)
	}
	return r
}

// verdictOf is the policy and the result.
func (s *testSite) verdictOf(found Found) string {
	if found.Policy == "" {
		return "unguarded"
	}
	token, err := signing.Read(s.named(found.Policy).Format, found.Token, client.Request{})
	err = cmp.Or(found.Err, err)
	switch {
	case err != nil:
		return found.Policy + " " + result.RefusalFor(err).Result.String()
	case s.spent[token.ID]:
		return found.Policy + " replayed"
	}
	s.spent[token.ID] = true
	return found.Policy + " ok"
}

// ask leaves the choice of the policy to Find.
func (s *testSite) ask(uri string, headers ...string) string {
	return s.verdictOf(s.Find(get(uri, headers...), nil))
}

func (s *testSite) askNamed(name, uri string, headers ...string) string {
	return s.verdictOf(s.Find(get(uri, headers...), s.named(name)))
}

// fill puts a new token in for each {policy}, and another for {reset2}.
func (s *testSite) fill(text string) string {
	text = strings.ReplaceAll(text, "{reset2}", s.named("reset").fresh())
	for _, p := range s.policies {
		text = strings.ReplaceAll(text, "{"+p.Name+"}", p.fresh())
	}
	return text
}

func TestWhichPolicyGuardsARequest(t *testing.T) {
	s := wholeSite()
	for uri, want := range map[string]string{ //nolint:gosec // These are no credentials.
		"/": "unguarded", "/reset/x": "unguarded", "/resets/": "unguarded", "/filesystem": "unguarded", "/activate/": "unguarded",
		"/activate/complete/": "unguarded", "/activate/complete/?a=b": "unguarded", "/activate/termin%C3%A9/": "unguarded",
		"/about?token=x{reset}": "unguarded", "/about?other={reset}": "unguarded", "/about/{reset}/": "unguarded",
		"/login/?next=/reset/%3Ftoken%3D{reset}": "unguarded",

		"/reset/": "reset missing", "/reset": "reset missing", "/RESET/": "reset missing", "/re%73et/": "reset missing", "/re%2573et/": "reset missing",
		"//reset//": "reset missing", "/./reset/": "reset missing", "/x/../reset/": "reset missing", "/x/%2e%2e/reset": "reset missing",
		"/reset;x/": "reset missing", "/x/..;/reset/": "reset missing", "/reset%2F": "reset missing", `/x\..\reset`: "reset missing",
		"/R%C3%89INIT": "reset missing", "/re%C5%BFet": "reset missing", "/reset/#x": "reset missing",
		"/files": "download missing", "/files/a/b": "download missing", "/files/../about": "download missing",
		"/activate/complete": "activate missing", "/activate//complete/": "activate missing", "/Activate/complete/": "activate missing",
		"/activate/%63omplete/": "activate malformed", "/activate/a%2Fb/": "activate missing",
		"/files/../reset/?token={reset}": "reset wrong_request",

		"/reset/?token={reset}": "reset ok", "/fr/reset/?token={reset}": "reset ok", "/reset.json?token={reset}": "reset ok",
		"/x?a=1;token={reset}": "reset ok", "/x?%74oken={reset}.": "reset ok", "/x?token=&token={reset}": "reset ok", "/x?t={download}": "download ok",
		"/activate/complete/?token={reset}": "reset ok", "/x?token={flask}": "flask ok",
		"/activate/{activate}/": "activate ok", "/activate/{activate}": "activate ok", "/fr/activate/{activate}/x": "activate ok",
		"/a/{activate}.json": "activate ok", "/a/{activate}." + strings.Repeat("X", 9000): "activate ok", "/a/{activate};x": "activate ok", "/a%2F{activate}%2F": "activate ok", "/a/{activate}/../b": "activate ok",
		"/dl/get-{archive}.zip": "archive ok", "/fr/dl/get-{archive}.zip": "archive ok",

		"/reset/?token={download}": "reset bad_signature", "/reset/?t={download}": "reset missing",
		"/files/../fr/activate/{activate}/?t={download}": "download malformed", "/x?token={reset}&t={download}": "reset malformed",
		"/x?token={reset}&token={reset2}": "reset malformed", "/activate/{activate}/?token={reset}": "activate malformed",

		"/x?token=" + strings.Repeat("+", 9000) + "{reset}": "reset too_large", "/blog/" + strings.Repeat("a-long-slug-", 100): "unguarded",
		"/" + strings.Repeat("a/%41;\\./", 3000): "reset too_large",
	} {
		filled := s.fill(uri)
		expect.Equal(t, uri[:min(len(uri), 60)], s.ask(filled), want)
		if policy, passed := strings.CutSuffix(want, " ok"); passed {
			expect.Equal(t, uri+" again", s.ask(filled), policy+" replayed")
		}
	}
	expect.Equal(t, "a Bearer token", s.ask("/api", s.fill("Authorization: Bearer {reset}")), "reset ok")
	cookie := s.fill("Cookie: link={download}")
	expect.Equal(t, "a cookie elsewhere", s.ask("/logo.png", cookie), "unguarded")
	expect.Equal(t, "a cookie on its path", s.ask("/files/a", cookie), "download ok")

	var many strings.Builder
	for i := range 100 {
		fmt.Fprintf(&many, "/a:%040d", i)
	}
	expect.Equal(t, "a token behind many that could be one", s.ask(s.fill(many.String()+"/{activate}")), "activate too_large")
}

func TestASecondTokenIsRefusedWhoeverChoosesThePolicy(t *testing.T) {
	s := wholeSite()
	for _, c := range []struct{ policy, uri, header, want string }{
		{"reset", "/reset/?token={reset};token={reset2}", "", "malformed"},
		{"reset", "/reset/?a=1;token={reset2}&token={reset}", "", "malformed"},
		{"reset", "/reset/?token={reset}&token={reset2}", "", "malformed"},
		{"reset", "/reset/?token={reset}", "Authorization: Bearer {reset2}", "malformed"},
		{"reset", "/reset/?token={reset}&t={download}", "", "malformed"},
		{"activate", "/activate/{activate}/?token={reset}", "", "malformed"},
		{"download", "/files/../fr/activate/{activate}/?t={download}", "", "malformed"},

		{"reset", "/reset/?token={reset};token={reset}", "", "ok"},
		{"reset", "/reset/?token={reset}", "Authorization: Bearer {reset}x:1abcde:forged", "ok"},
		{"reset", "/reset/?token={reset}&next=/reset/%3Ftoken%3D{reset2}", "", "ok"},
		{"reset", "/reset/?token={reset}", "Cookie: link={download}", "ok"},
	} {
		filled := func() (uri, header string) {
			uri, header, _ = strings.Cut(s.fill(c.uri+"\n"+cmp.Or(c.header, "Accept: */*")), "\n")
			return uri, header
		}
		expect.Equal(t, c.uri+" "+c.header+", by its path", s.ask(filled()), c.policy+" "+c.want)
		uri, header := filled()
		expect.Equal(t, c.uri+" "+c.header+", named", s.askNamed(c.policy, uri, header), c.policy+" "+c.want)
	}
}

// An application that strips white space would not take the first token, and the decision would.
func TestATokenThatStartsWithASpaceHidesNoSecondOne(t *testing.T) {
	p := policy("text", "django", []string{"/"})
	p.Format = expect.Must(signing.New(signing.Options{Secrets: []string{"s"}, Values: signing.Values{"payload": "text"}}))
	own, other := expect.Must(p.Format.Sign(" a", time.Now())), expect.Must(p.Format.Sign("b", time.Now()))
	expect.Equal(t, "the result", siteOf(p).ask("/?token="+url.QueryEscape(own), "Authorization: Bearer "+other), "text malformed")
}

func TestANamedPolicyTakesNoTokenFromElsewhere(t *testing.T) {
	s := wholeSite()
	expect.Equal(t, "behind a semicolon", s.askNamed("reset", s.fill("/reset/?a=1;token={reset}")), "reset missing")
	expect.Equal(t, "on another path", s.askNamed("activate", s.fill("/fr/activate/{activate}/")), "activate missing")
	expect.Equal(t, "on a path of except_paths", s.askNamed("activate", "/activate/complete/"), "activate malformed")
}

func TestATokenMayShareItsSegment(t *testing.T) {
	s := wholeSite()
	for _, uri := range []string{"/act/1-{T}/", "/fr/act/a-b-{T}/"} {
		token := ""
		for !strings.Contains(token, "-") {
			token = s.named("legacy").fresh()
		}
		filled := strings.Replace(uri, "{T}", token, 1)
		expect.Equal(t, uri, s.ask(filled)+", "+s.ask(filled), "legacy ok, legacy replayed")
	}
}

func TestTextBehindAPathCannotBringAnotherToken(t *testing.T) {
	p := policy("default", "django", nil, "path:/r/{token}")
	s := siteOf(p)
	expect.Equal(t, "a slash that the pattern lacks", s.askNamed("default", "/r/"+p.fresh()+"/"), "default ok")
	expect.Equal(t, "another token", s.askNamed("default", "/r/"+p.fresh()+"/../"+p.fresh()), "default malformed")
}

func TestACharsetCannotHideATokenInTheQuery(t *testing.T) {
	s := wholeSite()
	for kind, refused := range map[string]bool{
		"text/plain; charset=utf-7": true, `a/b; CHARSET = "unicode_escape"`: true, "a/b; charset=utf-8; charset=cp037": true, "a/b; charset*=utf-8''utf-7": true,
		"a/b": false, `a/b; charset="UTF-8"`: false, "a/b;charset=ISO-8859-1; boundary=x": false, "a/b; charset=Shift_JIS": false,
		"a/b; charset=utf8mb4": false, "a/b; charset=null": false,
	} {
		header := "Content-Type: " + kind
		want := map[bool]string{true: "reset malformed, reset malformed", false: "unguarded, reset ok"}[refused]
		chosen := s.ask("/x?+AHQ-oken=a", header)
		named := s.askNamed("reset", s.fill("/?token={reset}&+AHQ-oken=a"), "Content-Type: a/b", header)
		expect.Equal(t, kind, chosen+", "+named, want)
		expect.Equal(t, "with no query", s.ask("/x", header), "unguarded")
	}
}

func TestATokenThatOnlyPythonWouldAcceptIsNeverUnguarded(t *testing.T) {
	s := wholeSite()
	token := s.named("flask").fresh()
	expect.Equal(t, "first use", s.ask("/x?token="+token), "flask ok")
	const alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"
	end := len(token) - 1
	for _, spelling := range []string{
		token[:end] + string(alphabet[strings.IndexByte(alphabet, token[end])+1]), token[:end] + "!" + token[end:], token + "=anything",
		token[:end] + strings.Repeat("!", 9000) + token[end:],
	} {
		got := s.ask("/x?token=" + url.QueryEscape(spelling))
		expect.Equal(t, spelling[:len(token)], strings.HasPrefix(got, "flask ") && got != "flask ok", true)
	}
}

func TestHoweverAPathIsSpeltAValidTokenIsGuarded(t *testing.T) {
	s := wholeSite()
	random := mathrand.New(mathrand.NewPCG(1, 2)) //nolint:gosec // Seeded on purpose.
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	encode := func(text string) (out string) {
		for _, c := range []byte(text) {
			out += cmp.Or(pick("", "", "", "", fmt.Sprintf("%%%02x", c)), string(c))
		}
		return out
	}
	spell := func(segments ...string) (path string) {
		for _, segment := range segments {
			path += pick("/", "/", "//", "/./", "/x/../", "/fr/", "/%2e/", "/files/../", "/activate/complete/../", "/;a/", `/\`, "/%2F")
			path += pick(segment, encode(segment)) + pick("", "", ";x=1", ".json", "%20", "%00")
		}
		return path + pick("", "/", "//", "/.", "/..", "/x")
	}
	for range 1000 {
		name := pick("reset", "activate")
		token, word := s.named(name).fresh(), pick(name, strings.ToUpper(name), "elsewhere")
		uri := spell(word, token)
		if name == "reset" {
			uri = spell(word) + "?" + pick("", "a=1&", "a=%&", "token=&", "a;") + encode("token") + "=" + encode(token) + pick("", "&b", "#c")
		}
		first, second := s.ask(uri), s.ask(uri)
		if first == "unguarded" || second == "unguarded" || strings.HasSuffix(second, " ok") {
			t.Fatalf("%s: %s, and then %s", uri, first, second)
		}
	}
}
