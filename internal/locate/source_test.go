package locate

import (
	"cmp"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"oncegate/internal/client"
	"oncegate/internal/expect"
	"oncegate/internal/signing"
)

func TestTheApplicationGetsTheRepairedURL(t *testing.T) {
	p := policy("default", "django", []string{"/r/{token}/next"}, "query:token", "path:/r/{token}/", "path:/bare/{token}")
	s := siteOf(p)
	for sent, want := range map[string]string{ //nolint:gosec // These are no credentials.
		"/x?a=%41&token=3D{T}).&b": "/x?a=%41&token={T}&b",
		"/x?a&amp;token={T}":       "/x?a&token={T}",
		"/x?token={T}?utm=a":       "/x?token={T}",
		"/r/{T}":                   "/r/{T}/",
		"/r/{T}Thanks?a":           "/r/{T}/?a",
		"/r/{T}/Thanks,%20a/b":     "/r/{T}/",
		"/r/%3C{T}/":               "/r/{T}/",
		"//fr/r/{T})./a":           "//fr/r/{T}/a",
		"/x?token={escaped T}":     "/x?token={escaped T}",
		"/r/{escaped T}/":          "/r/{escaped T}/",
		"/r/{T}/next":              "/r/{T}/next",
		"/bare/{T}.json":           "/bare/{T}.json",
		"/bare/{T}.Thanks":         "/bare/{T}",
		"/fr/r/{T}.json":           "/fr/r/{T}.json",
	} {
		token := p.fresh()
		fill := strings.NewReplacer("{T}", token, "{escaped T}", url.QueryEscape(token)).Replace
		found := s.Find(get(fill(sent)), nil)
		expect.Equal(t, sent, s.verdictOf(found), "default ok")
		signed := expect.Must(signing.Read(p.Format, found.Token, client.Request{})).Text
		expect.Equal(t, sent, p.RepairedURI(fill(sent), found.Token, signed), fill(want))
	}
}

func TestEachKindOfSourceChecksItsOwnItem(t *testing.T) {
	for item, valid := range map[string]bool{
		"query:token": true, "query: token": true, "header:X-Link": true, "cookie:link": true, "bearer": true, "path:/a/{token}": true,
		"body:token": true, "body:user.token": true, "body:user[token]": true, "path:/a/{token...}": true, "path:/a/{token...}/": true,
		"body:": false, "body:a..b": false, "path:/{token...}/a": false, "path:/a-{token...}": false, "path:/{token}/{token...}": false,
		"query:": false, "query": false, "header:a b": false, "cookie:": false, "bearer:a": false, "body": false,
		"path:a/{token}": false, "path:/a": false, "path:/{token}/{token}": false, "path:/a?b={token}": false,
	} {
		_, err := ParseSource(item)
		expect.Equal(t, item, err == nil, valid)
	}
}

func TestACallHasItsTokenInTheQueryTheBodyOrABearerHeader(t *testing.T) {
	s := wholeSite()
	for _, c := range []struct{ query, header, body, want string }{
		{"token={activate}", "", "", "ok"},
		{"", "", "token={activate}", "ok"},
		{"", "Authorization: Bearer {activate}", "", "ok"},
		{"token={activate}", "", `{"token":"{activate}"}`, "ok"},
		{"path=/a", "Content-Type: application/json; charset=utf-16", `{"token":"{activate}"}`, "ok"},
		{"a=1;token={activate}", "", "", "missing"},

		{"token={activate};token={other}", "", "", "malformed"},
		{"", "", "token={activate};token={other}", "malformed"},
		{"", "", "a=1;token={other}&token={activate}", "malformed"},
		{"token={activate}", "", `{"token":"{other}"}`, "malformed"},
		{"token={activate}", "Authorization: Bearer {other}", "", "malformed"},
		{"token={activate};token={download}", "", "", "malformed"},
	} {
		p := s.named("activate")
		fill := strings.NewReplacer("{activate}", p.fresh(), "{other}", p.fresh(), "{download}", s.named("download").fresh()).Replace
		call := get("/?"+fill(c.query), fill(cmp.Or(c.header, "Accept: */*")))
		call.Body = []byte(fill(c.body))
		expect.Equal(t, fmt.Sprint(c), s.verdictOf(s.FindInCall(call, p)), "activate "+c.want)
	}
}
