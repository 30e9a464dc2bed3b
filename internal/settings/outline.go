package settings

// This file serves the recipes: it reads one with no environment and no secret, and writes a value for init.

import (
	"strconv"
	"strings"

	"oncegate/internal/locate"
	"oncegate/internal/signing"
)

// Outline reads what the policies of a valid file say of their own links: the format, the token's places and the paths.
// Each format gets a key that no application has, so it can only tell whether a token is well formed.
func Outline(text string) (policies []*Policy) {
	file, _ := parseFile("", []byte(text), &Report{})
	for _, section := range file.Policies {
		single := func(key string) string {
			value, _ := section.Values[key].(string)
			return value
		}
		list := func(key string) []string {
			items, _ := section.Values[key].([]string)
			return items
		}

		p := &Policy{}
		p.Name = section.Name
		p.Format, p.Signing, _ = signing.Reopen(signing.Options{
			Format:  single("format"),
			Secrets: []string{"unknown"},
			Values:  signing.Values{"token_pattern": single("token_pattern")},
		})
		if p.Signing.Kind().Job != signing.Link {
			continue
		}
		p.IsOpaque = p.Signing.Kind().Opaque
		for _, item := range list("token_from") {
			source, _ := locate.ParseSource(item)
			p.Sources = append(p.Sources, source)
		}
		for _, item := range list("paths") {
			pattern, _ := locate.ParsePattern(item)
			p.Paths = append(p.Paths, pattern)
		}
		p.Paths = append(p.Paths, locate.PathsOf(p.Sources)...)
		policies = append(policies, p)
	}
	return policies
}

// AsYAML writes the value of a key's flag, so that a file with it means the same.
func AsYAML(name, value string) string {
	key, _ := find(name)
	if !key.List {
		return strconv.Quote(value)
	}
	var items []string
	for item := range strings.FieldsFuncSeq(value, func(c rune) bool { return c == ',' }) {
		items = append(items, strconv.Quote(strings.TrimSpace(item)))
	}
	return "[" + strings.Join(items, ", ") + "]"
}
