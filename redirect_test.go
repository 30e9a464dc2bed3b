package main

import (
	"cmp"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"oncegate/internal/expect"
	"oncegate/internal/result"
)

// redirected is a request, its one other header and its body, and where the application sends it.
type redirected struct {
	line, header, body, location string
	isReleased                   bool
}

func (p *proxied) expectReleases(t *testing.T, cases []redirected) {
	t.Helper()
	for _, c := range cases {
		token := p.byDefault().fresh()
		end := token[len(token)-27:]
		fill := strings.NewReplacer("{T}", token, "{escaped T}", url.QueryEscape(token), "{end}", end,
			"{odd end}", end[:9]+"%2509"+end[9:], "{end in JSON}", fmt.Sprintf(`\u%04x`, end[0])+end[1:]).Replace
		headers := []string{"Do-Status: 302", fill("Do-Header: Location=" + c.location), fill(cmp.Or(c.header, "Accept: */*"))}
		expect.Equal(t, "status", p.Send(fill(c.line), fill(c.body), false, headers...).Status, 302)
		expect.Equal(t, fmt.Sprint(c), p.byDefault().peek(token) == result.OK, c.isReleased)
	}
}

func TestWhatAClientSendsBesideItsTokenCausesNoRelease(t *testing.T) {
	const form = "Content-Type: " + formType
	startProxied(t, "release_on: [redirect]\nmax_body: 1KiB\npaths: [/in]\ntoken_from: ['query:token', 'path:/go/{token}/', 'cookie:link']").expectReleases(t, []redirected{
		{"GET /in?token={T}", "", "", "/in/?token={T}", true},
		{"GET /in?token={T}&next=/home/", "", "", "/login/?next=/in%3Ftoken%3D{escaped T}", true},
		{"GET /in?token={T}", "Referer: http://site.example/in?token={T}", "", "/login/?next=/in%3Ftoken%3D{escaped T}", true},
		{"GET /in?token=3D{T}).", "", "", "/in/?token={T}", true},
		{"POST /go/{T}", "Content-Type: " + jsonType, `{"token": "{T}", "a": [{"b": "c"}]}`, "/go/{T}/", true},
		{"POST /go/{T}", "Content-Type: " + multipartType, part("token", "{T}") + part("a", "b") + "--b--", "/go/{T}/", true},
		{"POST /go/{T}", "Content-Type: " + multipartType, part("next", "/{end}") + "--b--", "/{end}", false},
		{"GET /go/{T}/", "Cookie: link={T}", "", "https://sso.example/?back=/go/{T}/", true},
		{"POST /in?token={T}", "Referer: http://site.example/in?token={T}", "token={T}", "/in?token={T}", true},

		{"GET /in?token={T}&next=/home/{end}", "", "", "/home/{end}", false},
		{"GET /in?token={T}&next=/home/{odd end}", "", "", "/home/{end}", false},
		{"GET /in?token={T}&next=/in%3Ftoken%3D{escaped T}", "", "", "/in?token={T}", false},
		{"GET /in?token={T}&_token=x;next=/home/{end}", "", "", "/home/{end}", false},
		{"GET /in?token={T}&next=/home/%252525252525252525", "", "", "/home/{end}", false},
		{`GET /in?token={T}&next=/home/%23\u002{end}`, "", "", "/home/{end}", false},
		{"POST /in?token={T}", form, "token={T}&next%00={T}", "{T}", false},
		{"POST /in?token={T}", "Content-Type: text/xml", "<next>/{end}</next>", "/{end}", false},
		{"GET /in?next=/home/;token={T}", "", "", "/home/;token={T}", false},
		{"GET /go/{T}/?next={T}", "", "", "{T}", false},
		{"GET /fr/{end}/in?token={T}", "", "", "/{end}/home", false},
		{"GET /in?token={T}", "Cookie: next=/{end}", "", "/{end}", false},
		{"GET /in?token={T}", "X-Forwarded-Prefix: /{end}", "", "/{end}/home", false},
		{"GET /in?token={T}", "", "", "https://{end}.example/home", false},
		{"GET /in?token={T}", "Referer: http://site.example/in?token={T}", "", "http://site.example/in?token={T}", false},
		{"POST /in?token={T}", form, "next=/{end}", "/{end}", false},
		{"POST /in?token={T}", "Content-Type: " + jsonType, `{"next": "/{end in JSON}"}`, "/{end}", false},
		{"POST /in?token={T}", form, "a=" + strings.Repeat("x", 2000) + "&next=/{end}", "/{end}", false},
	})
}

func TestARedirectToAListedPathReleasesAGet(t *testing.T) {
	p := startProxied(t, "release_on: [redirect: /users/Sign_in/]")
	p.expectReleases(t, []redirected{
		{"GET /?token={T}", "", "", "/users/Sign_in", true},
		{"GET /?token={T}&a=sign_inside", "Referer: https://sign-in.example/", "", "https://SITE.example:8443/users/Sign_in/?a=1", true},

		{"GET /?token={T}", "", "", "/users/Sign_in/done", false},
		{"GET /?token={T}", "", "", "/?token={T}", false},
		{"GET /?token={T}", "", "", "https://other.example/users/Sign_in", false},
		{"POST /?token={T}", "", "", "/users/Sign_in", false},
		{"GET /?token={T}", "", `{"next": "/users/Sign_in"}`, "/users/Sign_in", false},
		{"GET /?token={T}&next=/users/Sign_in", "", "", "/users/Sign_in", false},
		{"GET /?token={T}&next=%252Fusers%252F%2553i%09gn_in", "", "", "/users/Sign_in", false},
		{"GET /?token={T}&next=sign_in", "", "", "/users/Sign_in", false},
		{"GET /?token={T}", "Referer: http://site.example/users/%53ign_in", "", "/users/Sign_in", false},
	})
	expect.In(t, get("/metrics").send(p.testGate, "").Body.String(), `reason="redirect"} 2`)
}
