package main

// This file says which of the application's redirects release a use. Many views follow ?next= or the Referer after
// they have acted, so a redirect counts only if the client cannot have asked for it.

import (
	"net/http"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/signing"
)

var (
	redirects = []int{
		http.StatusMovedPermanently,
		http.StatusFound,
		http.StatusSeeOther,
		http.StatusTemporaryRedirect,
		http.StatusPermanentRedirect,
	}
	schemeAndHost = regexp.MustCompile(`^(\w+:)?//[^/?#]*`)
)

// isReleasedByRedirect applies the items redirect and redirect:PATH of release_on.
func isReleasedByRedirect(v decision.Verdict, answer *http.Response) bool {
	if !slices.Contains(redirects, answer.StatusCode) {
		return false
	}
	on := v.Policy.ReleaseOn
	location := answer.Header.Get("Location")
	goesTo := func(target string) bool { return isSentTo(target, location, answer.Request, v.Token.Text) }
	return on.Redirect && leadsBackToLink(v, location, answer.Request) || slices.ContainsFunc(on.RedirectPaths, goesTo)
}

// endOf is what a token is known by in a redirect, since a signed URL's path may have gained or lost a slash.
func endOf(token string) string {
	end := signing.Trim(token)
	return end[max(0, len(end)-signing.MinToken+1):]
}

// mayHaveCopy is asked at the time of the decision, so that the body need not be kept until the answer comes.
func mayHaveCopy(r client.Request, v decision.Verdict) bool {
	r.URI = v.Policy.RepairedURI(r.URI, v.Given, v.Token.Text)
	return v.Policy.MayHaveCopy(r, v.Token.Text, endOf(v.Token.Text))
}

func leadsBackToLink(v decision.Verdict, location string, sent *http.Request) bool {
	target := decodedWithoutHost(location)
	holdsTarget := func(referer string) bool {
		return strings.Contains(signing.UnescapeFully(referer), strings.TrimLeft(target, "/"))
	}
	// A form that is rejected goes back to its Referer too, so only a GET can be judged by that.
	followsReferer := sent.Method == http.MethodGet && slices.ContainsFunc(sent.Header["Referer"], holdsTarget)
	return strings.Contains(target, endOf(v.Token.Text)) && !v.MayHaveCopy && !followsReferer
}

// isSentTo reports a GET that the application has redirected, of its own accord, to a path of this site.
func isSentTo(target, location string, sent *http.Request, token string) bool {
	to, err := url.Parse(location)
	if err != nil || sent.Method != http.MethodGet || sent.ContentLength != 0 {
		return false
	}
	isThisSite := func(host string) bool { return strings.EqualFold((&url.URL{Host: host}).Hostname(), to.Hostname()) }
	if to.Host != "" && !isThisSite(sent.Host) && !isThisSite(sent.Header.Get("X-Forwarded-Host")) {
		return false
	}
	if strings.TrimSuffix(to.Path, "/") != target {
		return false
	}

	asked := strings.ReplaceAll(signing.UnescapeFully(sent.URL.RawQuery), token, "")
	for _, from := range sent.Header["Referer"] {
		asked += "&" + decodedWithoutHost(from)
	}
	isFullyDecoded := signing.Unescape(asked) == asked
	return isFullyDecoded && !namesPath(asked, target)
}

// namesPath goes by the words of the path's last segment. A relative URL
// needs no more than that, and neither does the name of a route in Django.
func namesPath(text, target string) bool {
	return strings.Contains(wordsOf(text), wordsOf(path.Base(target)))
}

// wordsOf puts one space around each word. Control characters part no words, since URL parsers drop them.
func wordsOf(text string) string {
	words := strings.FieldsFunc(strings.ToLower(text), func(c rune) bool {
		return !unicode.IsLetter(c) && !unicode.IsDigit(c) && !unicode.IsControl(c)
	})
	spaced := strings.Join(words, " ")
	return " " + strings.Join(strings.FieldsFunc(spaced, unicode.IsControl), "") + " "
}

func decodedWithoutHost(link string) string {
	return signing.UnescapeFully(schemeAndHost.ReplaceAllLiteralString(link, ""))
}
