// Package pages shows a refusal, or the confirmation button, to a person.
package pages

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"errors"
	"fmt"
	"html/template"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"oncegate/internal/settings"
)

//go:embed page.html
var source string

var builtIn = template.Must(template.New("page").Parse(source))

// NoAnswer names the proxy's page for an application that is down.
const NoAnswer = "no_answer"

// oneClick is added to every page that has the button. A second click would make the browser
// drop the request that spends the token, and then show "already used" in place of its answer.
const oneClick = `let sent = 0;
addEventListener("pageshow", () => { sent = 0 });
addEventListener("submit", event => { if (Date.now() - sent < 30000) event.preventDefault(); else sent = Date.now() });`

var oneClickHash = sha256.Sum256([]byte(oneClick))

var postingForm = regexp.MustCompile(`(?i)<form[^>]*method=["']?post`)

// Page is what a template is given. It holds nothing from the request.
type Page struct {
	Words
	Lang, Policy, Result string
	Detail               string // for the operator, when the cause is in a configuration
	HelpURL              string // where a person gets a new link, if help_url is set
	HelpText             string
	Nonce                string // lets a <style> element through the content security policy
}

// Set is an operator's templates, by file name without .html. The nil Set is the built-in pages.
type Set map[string]*template.Template

// Load reads a folder's templates, and tries each on every page that it will be used for.
func Load(folder string) (Set, error) {
	entries, err := os.ReadDir(folder)
	set := Set{}
	for _, entry := range entries {
		name, isPage := strings.CutSuffix(entry.Name(), ".html")
		if !isPage || strings.HasPrefix(name, ".") {
			continue
		}
		result, lang, hasLang := strings.Cut(name, ".")
		_, known := words["en"][result]
		if !known && result != "refusal" || hasLang && words[lang] == nil {
			return nil, fmt.Errorf(
				"%s is no page: name it refusal.html, confirm.html or after a result, "+
					"with .en or .fr before .html for one language",
				entry.Name(),
			)
		}
		text, err := settings.ReadText(filepath.Join(folder, entry.Name()))
		if err == nil {
			set[name], err = template.New(entry.Name()).Parse(string(text))
		}
		if err != nil {
			return nil, err
		}
	}
	if len(set) == 0 {
		return nil, cmp.Or(err, errors.New("holds no .html template"))
	}
	for lang, results := range words {
		for result, w := range results {
			var page bytes.Buffer
			chosen := set.template(result, lang)
			err := chosen.Execute(&page, Page{Words: w, Lang: lang, Result: result, HelpURL: "/"})
			if err != nil {
				return nil, err
			}
			if w.Button != "" && !postingForm.Match(page.Bytes()) {
				return nil, fmt.Errorf(`%s has no <form method="post">, so no link could be used`, chosen.Name())
			}
		}
	}
	return set, nil
}

func (s Set) template(result, lang string) *template.Template {
	general := "refusal"
	if result == "confirm" { // a refusal's template has no button
		general = result
	}
	return cmp.Or(s[result+"."+lang], s[result], s[general+"."+lang], s[general], builtIn)
}

// Write sends a page that runs no script but oneClick, loads nothing, and cannot be framed.
func (s Set) Write(w http.ResponseWriter, r *http.Request, status int, page Page) {
	page.Lang, page.Nonce = pick(r.Header.Get("Accept-Language")), rand.Text()
	page.Words, page.HelpText = words[page.Lang][page.Result], helpText[page.Lang]
	var body bytes.Buffer
	if s.template(page.Result, page.Lang).Execute(&body, page) != nil {
		body.Reset()
		_ = builtIn.Execute(&body, page) // it takes any Page
	}
	policy := "default-src 'none'; style-src 'nonce-" + page.Nonce + "'; " +
		"img-src data:; base-uri 'none'; frame-ancestors 'none'"
	// Browsers apply form-action to the redirects after a click too, and the application's may leave the site.
	if page.Button == "" {
		policy += "; form-action 'none'"
	} else {
		policy += "; script-src 'sha256-" + base64.StdEncoding.EncodeToString(oneClickHash[:]) + "'"
		// Browsers read what follows </html> as the end of the body.
		body.WriteString("<script>" + oneClick + "</script>\n")
	}
	h := w.Header()
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("Content-Language", page.Lang)
	h.Set("Content-Security-Policy", policy)
	h.Set("X-Frame-Options", "DENY")
	h.Set("Referrer-Policy", "no-referrer")
	h.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_, _ = body.WriteTo(w) // fails only when the client has gone
}
