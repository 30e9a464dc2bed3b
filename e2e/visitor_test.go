package e2e

import (
	"encoding/json"
	"html"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"oncegate/internal/expect"
)

// visitor does as much of a browser's work as a race needs, and can send a URL exactly as it is spelt.
type visitor struct {
	address   string
	cookies   map[string]string
	csrfToken string
}

func newVisitor(address string) *visitor {
	return &visitor{address: address, cookies: map[string]string{}}
}

// shown is the answer at the end of the redirects.
type shown struct {
	reply
	uri string
}

func (v *visitor) cookieHeader() string {
	var pairs []string
	for name, value := range v.cookies {
		pairs = append(pairs, name+"="+value)
	}
	return "Cookie: " + strings.Join(pairs, "; ")
}

// request keeps no cookie of its answer, so several can run at once.
func (v *visitor) request(method, uri, form string) reply {
	headers := []string{"Accept: text/html", "Sec-Fetch-Mode: navigate", v.cookieHeader()}
	if method == "POST" {
		headers = append(headers, "Content-Type: application/x-www-form-urlencoded")
	}
	return send(method, "http://"+v.address+uri, form, headers...)
}

func (v *visitor) step(method, uri, form string) reply {
	answer := v.request(method, uri, form)
	for _, cookie := range (&http.Response{Header: answer.header}).Cookies() {
		v.cookies[cookie.Name] = cookie.Value
		if cookie.MaxAge < 0 {
			delete(v.cookies, cookie.Name)
		}
	}
	return answer
}

func (v *visitor) navigate(method, uri, form string) shown {
	answer := v.step(method, uri, form)
	for hops := 0; answer.header.Get("Location") != "" && hops < 10; hops++ {
		uri = expect.Must(url.Parse(answer.header.Get("Location"))).RequestURI()
		answer = v.step("GET", uri, "")
	}
	return shown{answer, uri}
}

func (v *visitor) get(uri string) shown { return v.navigate("GET", uri, "") }

// open presses the Continue button, if there is one.
func (v *visitor) open(link string) shown {
	first := v.get(link)
	if first.result() != "confirm" {
		return first
	}
	return v.navigate("POST", first.uri, "")
}

var (
	formTag   = regexp.MustCompile(`(?is)<form[^>]*method="post"[^>]*>.*?</form>`)
	inputTag  = regexp.MustCompile(`<input[^>]*>`)
	attribute = regexp.MustCompile(`(\w+)="([^"]*)"`)
)

func attributesOf(tag string) map[string]string {
	found := map[string]string{}
	for _, match := range attribute.FindAllStringSubmatch(tag, -1) {
		found[match[1]] = html.UnescapeString(match[2])
	}
	return found
}

// filledForm types a text into each field that is not hidden. It has no action if the page has no form.
func (s shown) filledForm(text string) (action, form string) {
	tag := formTag.FindString(s.body)
	if tag == "" || s.result() == "confirm" {
		return "", ""
	}
	fields := url.Values{}
	for _, input := range inputTag.FindAllString(tag, -1) {
		of := attributesOf(input)
		if of["type"] != "hidden" && of["value"] == "" {
			of["value"] = text
		}
		fields.Set(of["name"], of["value"])
	}
	opening, _, _ := strings.Cut(tag, ">")
	target := expect.Must(url.Parse(attributesOf(opening)["action"]))
	return expect.Must(url.Parse("http://site" + s.uri)).ResolveReference(target).RequestURI(), fields.Encode()
}

func (v *visitor) submit(page shown, text string) shown {
	action, form := page.filledForm(text)
	if action == "" {
		return page
	}
	return v.navigate("POST", action, form)
}

// scriptCall is what a page's script or an app sends.
type scriptCall struct {
	method, uri string
	body        any // a url.Values is sent as a form, and anything else as JSON
}

func (v *visitor) call(c scriptCall) reply {
	body, headers := string(expect.Must(json.Marshal(c.body))), []string{"Content-Type: application/json"}
	if form, isForm := c.body.(url.Values); isForm {
		body, headers = form.Encode(), []string{"Content-Type: application/x-www-form-urlencoded"}
	}
	return send(c.method, "http://"+v.address+c.uri, body, append(headers, "Accept: application/json", "Origin: http://"+v.address, v.cookieHeader())...)
}
