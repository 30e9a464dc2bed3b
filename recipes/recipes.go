// Package recipes holds a file of plain settings for each package whose links oncegate is known to guard.
// A new recipe is a file here. Its first line says what it guards, and its one top-level key is policies.
package recipes

import (
	"embed"
	"strings"
)

//go:embed *.yaml
var files embed.FS

// Recipe is one of the files.
type Recipe struct {
	Name, Text string
}

// All lists the recipes by name.
func All() (all []Recipe) {
	entries, _ := files.ReadDir(".") // What is embedded can always be read.
	for _, entry := range entries {
		text, _ := files.ReadFile(entry.Name())
		all = append(all, Recipe{Name: strings.TrimSuffix(entry.Name(), ".yaml"), Text: string(text)})
	}
	return all
}

// Summary is the first line, without its comment sign.
func (r Recipe) Summary() string {
	first, _, _ := strings.Cut(r.Text, "\n")
	return strings.TrimPrefix(first, "# ")
}

// Entries is the recipe as it stands under the key policies of a larger file, with its comments.
func (r Recipe) Entries() string {
	comments, policies, _ := strings.Cut(r.Text, "\npolicies:\n")
	return "  " + strings.ReplaceAll(comments, "\n", "\n  ") + "\n\n" + policies
}
