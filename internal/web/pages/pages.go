// Package pages shows a refusal, or the confirmation button, to a person.
package pages

import (
	"bytes"
	"cmp"
	"crypto/rand"
	_ "embed"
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

// These pages stand in for the one of the result replayed, where the proxy knows more about the earlier use.
const (
	InProgress   = "in_progress"
	Worked       = "worked"
	UsedHere     = "used_here"
	TooManyTries = "too_many_tries"
)

var postingForm = regexp.MustCompile(`(?i)<form[^>]*method=["']?post`)

// Page is what a template is given. It holds nothing from the request.
type Page struct {
	Words
	Lang, Policy, Result string
	Name                 string // of the page, which is the Result unless that has several
	Detail               string // for the operator, when the cause is in a configuration
	HelpURL              string // where a person gets a new link, if help_url is set
	HelpText             string
	Reference            string // is what support needs to find the request in the audit log, and may be empty
	ReferenceText        string
	Nonce                string // lets a <style> element through the content security policy

	IsOnSite    bool // The page is shown at the link's address. Otherwise its Words have no Onward.
	CanBeOpened bool // A GET of that address tries the link again. Otherwise its Words have no Retry.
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
		_, known := languages[english].Pages[result]
		_, spoken := languages[lang]
		if !known && result != "refusal" || hasLang && !spoken {
			return nil, fmt.Errorf(
				"%s is no page: name it refusal.html, confirm.html or after a result, "+
					"with one of .%s before .html for one language",
				entry.Name(), strings.Join(languageCodes(), ", ."),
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
	for lang, translated := range languages {
		for name, w := range translated.Pages {
			var page bytes.Buffer
			trial := Page{Words: w, Lang: lang, Result: name, Name: name, HelpURL: "/", Reference: "0"}
			if name == Worked || name == UsedHere || name == TooManyTries {
				trial.Result = "replayed"
			}
			chosen := set.template(trial)
			err := chosen.Execute(&page, trial)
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

func (s Set) template(page Page) *template.Template {
	general := "refusal"
	if page.Result == "confirm" { // a refusal's template has no button
		general = page.Result
	}
	named := func(name string) *template.Template { return cmp.Or(s[name+"."+page.Lang], s[name]) }
	return cmp.Or(named(page.Name), named(page.Result), named(general), builtIn)
}

// Write sends a page that runs no script but the button's, loads nothing, and cannot be framed.
func (s Set) Write(w http.ResponseWriter, r *http.Request, status int, page Page) {
	page.Lang, page.Nonce = pick(r.Header.Get("Accept-Language")), rand.Text()
	page.Name = cmp.Or(page.Name, page.Result)
	translated := languages[page.Lang]
	page.Words, page.HelpText, page.ReferenceText = translated.Pages[page.Name], translated.Help, translated.Reference
	if !page.IsOnSite {
		page.Onward = ""
	}
	if !page.CanBeOpened {
		page.Retry = ""
	}
	var body bytes.Buffer
	if s.template(page).Execute(&body, page) != nil {
		body.Reset()
		_ = builtIn.Execute(&body, page) // it takes any Page
	}
	policy := "default-src 'none'; style-src 'nonce-" + page.Nonce + "'; " +
		"img-src data:; base-uri 'none'; frame-ancestors 'none'"
	// Browsers apply form-action to the redirects after a click too, and the application's may leave the site.
	if page.Button == "" {
		policy += "; form-action 'none'"
	} else {
		policy += "; script-src " + buttonScriptSource
		body.WriteString(buttonScriptFor(page)) // Browsers read what follows </html> as the end of the body.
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
