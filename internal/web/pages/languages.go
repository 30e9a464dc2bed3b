package pages

import (
	"embed"
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/language"
)

// Words say what happened, and what to do next.
type Words struct {
	Title, Explanation, Advice string
	Button, Working            string // the button's label, before and after a click
	Retry, Onward              string // the texts of a link to the page's own address, and of one to the site's home
}

// translation is one file of the folder languages, which is named after the language's code.
type translation struct {
	Help      string           // the text of the link to help_url
	Reference string           // what stands before the reference for support
	Pages     map[string]Words // by the page's name
}

// english is the language for a client that lists none of ours.
const english = "en"

//go:embed languages/*.yaml
var languageFiles embed.FS

var languages = readLanguages()

// readLanguages panics on a broken file. The files are built in, so every test of the package would notice.
func readLanguages() map[string]translation {
	read := map[string]translation{}
	entries, _ := languageFiles.ReadDir("languages")
	for _, entry := range entries {
		text, _ := languageFiles.ReadFile("languages/" + entry.Name())
		var t translation
		err := yaml.Unmarshal(text, &t)
		if err != nil {
			panic(fmt.Errorf("%s: %w", entry.Name(), err))
		}
		read[strings.TrimSuffix(entry.Name(), ".yaml")] = t
	}
	return read
}

func languageCodes() []string { return slices.Sorted(maps.Keys(languages)) }

// pick takes the first language that the client lists and that we have.
func pick(acceptLanguage string) string {
	wanted, _, _ := language.ParseAcceptLanguage(acceptLanguage[:min(len(acceptLanguage), 256)])
	for _, tag := range wanted {
		base, _ := tag.Base()
		_, have := languages[base.String()]
		if have {
			return base.String()
		}
	}
	return english
}
