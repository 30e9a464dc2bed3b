package locate

// These tests are for the places and the spellings in which an application finds a token, and a plain reading does not.

import (
	"cmp"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"oncegate/internal/client"
	"oncegate/internal/expect"
	"oncegate/internal/signing"
)

func TestASecondTokenIsFoundUnderAnySpellingOfTheName(t *testing.T) {
	p := policy("default", "django", []string{"/login"}, "query:token", "cookie:t", "header:X-Link", "bearer")
	s := siteOf(p)
	for _, c := range []struct{ query, header, unlisted string }{
		{"[token]={S}", "", "replayed"}, {"token%5D={S}", "", "replayed"}, {"+token={S}", "", "replayed"}, {"token%00x={S}", "", "replayed"},
		{"token[]={S}", "", "replayed"}, {"a=1;%20TOKEN=%E2%A0%80{S}", "", "replayed"},
		{"t={S}", "", "unguarded"},
		{"token]=a:{junk}1&token]=a:{junk}2&token]=a:{junk}3&token]={S}#x", "", "replayed"},
		{"", `Cookie: t=x; t="{octal S}"`, "unguarded"}, {"", "Cookie: a=1, %74={S}", "unguarded"}, {"", `Cookie: t[]={S}"`, "unguarded"},
		{"", "X_Link: {S}", "replayed"},
		{"", "Authorization: Basic x, Bearer {S}", "replayed"}, {"", `Authorization: Token token="{S}"`, "replayed"},
		{"", "Authorization: JWT {S}", "unguarded"},
	} {
		token, spent := p.fresh(), p.fresh()
		expect.Equal(t, "first use", s.ask("/login?token="+spent), "default ok")
		fill := strings.NewReplacer("{junk}", strings.Repeat("b", 30), "{S}", spent, "{octal S}", fmt.Sprintf(`\%03o`, spent[0])+spent[1:]).Replace
		query, header := fill(c.query), fill(cmp.Or(c.header, "Accept: */*"))

		what := c.query + c.header
		expect.Equal(t, what, s.ask("/login?token="+token+"&"+query, header), "default malformed")
		expect.Equal(t, what+", named", s.askNamed("default", "/login?token="+token+"&"+query, header), "default malformed")
		expect.Equal(t, what+", alone on another path", strings.TrimPrefix(s.ask("/fr/login?"+query, header), "default "), c.unlisted)
		expect.Equal(t, what+", and then the fresh one", s.ask("/login?token="+token), "default ok")
	}
	for _, query := range []string{"tokens", "old_token", "token2", "next"} {
		expect.Equal(t, query, s.ask("/login?token="+p.fresh()+"&"+query+"="+p.fresh(), "Cookie: other="+p.fresh()), "default ok")
	}
	expect.Equal(t, "in a cookie", s.ask("/login", "Cookie: t="+p.fresh()+`; t="\040`+p.fresh()+`"`), "default malformed")
}

// Django decodes a query in its charset, and a form that is not UTF-8 as Latin-1.
func TestASecondTokenCannotHideInAnotherCharset(t *testing.T) {
	p := policy("default", "django", []string{"/"})
	p.Format = expect.Must(signing.New(signing.Options{Secrets: []string{"s"}, Values: signing.Values{"payload": "text"}}))
	sign := func(text string) string { return expect.Must(p.Format.Sign(text, time.Now())) }
	inLatin1 := strings.Replace(sign("zoë@example.com"), "ë", "%EB", 1)
	expect.Equal(t, "the result", siteOf(p).ask("/?token="+sign("a")+"&[token]="+inLatin1), "default malformed")
	expect.Equal(t, "other text", siteOf(p).ask("/?token="+sign("a")+"&[token]=zo%EB:"+strings.Repeat("a+", 20)), "default ok")
}

// Laravel's $request->token prefers the query to the route's parameter.
func TestATokenInThePathHasNoSecondOneInTheQuery(t *testing.T) {
	s := wholeSite()
	expect.Equal(t, "the result", s.ask("/activate/"+s.fill("{activate}")+"/?token="+s.fill("{activate}")), "activate malformed")
}

func TestATokenMayHoldSlashes(t *testing.T) {
	rails := signing.Options{Format: "rails", Secrets: []string{"s"}, MaxAge: time.Hour, Values: signing.Values{"salt": "s", "purpose": "??????"}}
	for source, uris := range map[string]map[string]string{
		"path:/verify/{token...}": {
			"/verify/{T}": "/verify/{T}", "/verify/{escaped T}?a": "/verify/{escaped T}?a", "/verify/{T}/": "/verify/{T}",
			"/Verify/{T}).": "/verify/{T}", "/verify/{T}.json": "/verify/{T}.json", "/fr/verify/{T}": "/fr/verify/{T}",
		},
		"path:/verify/{token...}/": {"/verify/{T}/": "/verify/{T}/", "/verify/{T}": "/verify/{T}/", "/verify/{T}/)": "/verify/{T}/"},
		"path:/verify/{token}":     {"/verify/{T}": "/verify/{T}", "/verify/{T}/edit": "/verify/{T}/edit"},
	} {
		p := policy("default", "rails", nil, source)
		p.Format = expect.Must(signing.New(rails))
		s := siteOf(p)
		for sent, want := range uris {
			token := p.fresh()
			expect.In(t, token, "/")
			fill := strings.NewReplacer("{T}", token, "{escaped T}", url.PathEscape(token)).Replace
			found := s.Find(get(fill(sent)), nil)
			expect.Equal(t, source+" "+sent, s.verdictOf(found)+", "+s.ask(fill(sent)), "default ok, default replayed")
			signed := expect.Must(signing.Read(p.Format, found.Token, client.Request{})).Text
			expect.Equal(t, source+" "+sent, p.RepairedURI(fill(sent), found.Token, signed), fill(want))
		}
		expect.Equal(t, "a deep path", s.ask(strings.Repeat("/a--long-segment-that-is-no-token", 20)), "unguarded")
	}
}

func TestAnExceptionMayStandForOnePlainSegment(t *testing.T) {
	s := siteOf(policy("default", "django", []string{"/reset/{rest...}"}).except("/reset/{uid}/set-password/", "/reset/é/{id}.json"))
	for path, isExcepted := range map[string]bool{
		"/reset/MQ/set-password/": true, "/reset/a-b_c.d@e/set-password/": true, "/reset/%C3%A9/7.json": true,
		"/reset/MQ/set-password": false, "/reset/MQ/Set-Password/": false, "/reset//set-password/": false, "/reset/a/b/set-password/": false,
		"/reset/../set-password/": false, "/reset/./set-password/": false, "/reset/a%2Fb/set-password/": false, "/reset/a;b/set-password/": false,
		`/reset/a\b/set-password/`: false, "/reset/index.php/set-password/": false, "/reset/a#/set-password/": false,
	} {
		expect.Equal(t, path, s.ask(path) == "unguarded", isExcepted)
	}
	expect.Equal(t, "with a valid token", s.ask("/reset/MQ/set-password/?token="+s.named("default").fresh()), "default ok")
}

func TestTheApplicationGetsAPathInTheCaseThatIsListed(t *testing.T) {
	p := policy("default", "django", []string{"/Reset/{id}/", "/files/{name...}", "/réinit", "/FILES/a"}, "query:token", "path:/activate/{token}/")
	for sent, want := range map[string]string{ //nolint:gosec // These are no credentials.
		"/Activate/{T}/": "/activate/{T}/", "/ACTIVATE/{T}/)": "/activate/{T}/", "/reset/Ab/?token={T}": "/Reset/Ab/?token={T}",
		"/Files/B/c?token={T}": "/files/B/c?token={T}", "/R%C3%89INIT?token={T}": "/r%C3%A9init?token={T}",
		"/FILES/a?token={T}": "/FILES/a?token={T}", "/fr/RESET/1/?token={T}": "/fr/RESET/1/?token={T}", "/R%65set/1?token={T}": "/R%65set/1?token={T}",
	} {
		token := p.fresh()
		fill := strings.NewReplacer("{T}", token).Replace
		expect.Equal(t, sent, p.RepairedURI(fill(sent), siteOf(p).Find(get(fill(sent)), nil).Token, token), fill(want))
	}
	p.PathIsSigned = true
	expect.Equal(t, "a path that the token names", p.RepairedURI("/Files/a", "", ""), "/Files/a")
}
