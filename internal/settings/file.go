package settings

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	maxFile  = 1 << 20
	quoteIt  = "put the value in single quotes"
	nameRule = "a name is 1 to 64 letters, digits, dots, hyphens and underscores, and starts with a letter or a digit"
)

var (
	policyName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)
	// Only a word is quoted back: a stray "key" may be a piece of an unquoted secret.
	plainWord = regexp.MustCompile(`^[A-Za-z][A-Za-z_ .-]{0,31}$`)
)

// Values maps a key to a string, or to a []string for a list.
type Values = map[string]any

// File is a configuration file, with every value as the text that was typed. Decoding it
// as data would turn the secret 0012 into 10, and the policy v1.reset into two.
type File struct {
	Values   Values
	Policies []Section
}

// Section is one policy's entry under the policies key.
type Section struct {
	Name   string
	Values Values
}

// ReadFile returns an error if the file is not YAML, and reports the faults within it.
func ReadFile(path string, report *Report) (File, error) {
	text, err := ReadText(path)
	if err != nil {
		return File{}, err
	}
	return parseFile(path, text, report)
}

func parseFile(path string, text []byte, report *Report) (File, error) {
	var root, extra yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	err := decoder.Decode(&root)
	if errors.Is(err, io.EOF) {
		return File{}, nil
	}
	if err != nil {
		return File{}, fmt.Errorf("%s: %w", path, cmp.Or(checkSpaces(text), errors.New(explainSyntax(err))))
	}
	err = decoder.Decode(&extra)
	if !errors.Is(err, io.EOF) && (err != nil || !isNull(extra.Content[0])) {
		// An odd space can end the first document early.
		cause := cmp.Or(checkSpaces(text), errors.New("holds more than one YAML document"))
		return File{}, fmt.Errorf("%s: %w", path, cause)
	}
	p, faults := parser{report}, len(report.Faults)
	file := File{Values: Values{}}
	for _, e := range p.entries(root.Content[0], path) {
		if e.key.Value == "policies" {
			file.Policies = p.policies(e.value)
		} else {
			p.set(file.Values, "", e)
		}
	}
	err = checkSpaces(text)
	if err != nil && len(report.Faults) > faults { // It is the cause of those faults.
		return File{}, fmt.Errorf("%s: %w", path, err)
	}
	return file, nil
}

func explainSyntax(err error) string {
	message := strings.TrimPrefix(err.Error(), "yaml: ")
	switch {
	case strings.Contains(message, "anchor"): // this one quotes the value
		return "a value starts with * or &, which YAML takes for a reference; " + quoteIt
	case strings.Contains(message, "UTF-8"), strings.Contains(message, "control characters"):
		return "is not UTF-8 text; save it as UTF-8"
	}
	return message + "; indent with spaces, and if a value has punctuation, " + quoteIt
}

type parser struct{ *Report }

type entry struct{ key, value *yaml.Node }

// entries lists a mapping. What it merges in with << comes first, so that its own keys win.
func (p parser) entries(node *yaml.Node, where string) []entry {
	node = resolve(node)
	if node.Kind != yaml.MappingNode {
		if !isNull(node) {
			p.Fault(where, "line %d: expected lines of the form key: value", node.Line)
		}
		return nil
	}
	var merged, own []entry
	seen := map[string]bool{}
	content := node.Content
	node.Content = nil // a mapping that merges itself finds nothing
	defer func() { node.Content = content }()
	for i := 0; i+1 < len(content); i += 2 {
		key, value := content[i], resolve(content[i+1])
		switch {
		case seen[key.Value]:
			p.Fault(where, "%s is set twice", label("", key))
		case key.Tag == "!!merge":
			merged = p.entries(value, where)
		default:
			own = append(own, entry{key, value})
		}
		seen[key.Value] = true
	}
	return append(merged, own...)
}

func (p parser) policies(node *yaml.Node) []Section {
	var policies []Section
	for _, e := range p.entries(node, "policies") {
		policy := Section{Name: e.key.Value, Values: Values{}}
		if !policyName.MatchString(policy.Name) {
			p.Fault(label("policies.", e.key), nameRule)
			continue
		}
		for _, setting := range p.entries(e.value, "policies."+policy.Name) {
			p.set(policy.Values, "policies."+policy.Name+".", setting)
		}
		policies = append(policies, policy)
	}
	if len(policies) == 0 {
		p.Fault("policies", "names no policy; add one, or remove the key to have the policy default")
	}
	return policies
}

func (p parser) set(values Values, prefix string, e entry) {
	where := label(prefix, e.key)
	key, known := find(e.key.Value)
	switch {
	case !known && isNull(e.value):
		p.Fault(
			fmt.Sprintf("%s(line %d)", prefix, e.key.Line),
			"unknown key with no value; put a space after the colon, or "+quoteIt,
		)
	case !known:
		near, _ := nearest(e.key.Value, "policies")
		p.Fault(where, "unknown key; did you mean %s?", near)
	case key.Server && prefix != "":
		p.Fault(where, "belongs at the top level, not in a policy")
	case key.List && e.value.Kind == yaml.SequenceNode:
		list := []string{}
		for _, item := range e.value.Content {
			item = resolve(item)
			hasColon := key.Name == "token_from" || key.Name == "caller_from" || key.Name == "release_on"
			if hasColon && item.Kind == yaml.MappingNode && len(item.Content) == 2 {
				// The item was typed with a space after its colon.
				list = append(list, item.Content[0].Value+":"+item.Content[1].Value)
			} else {
				list = append(list, p.text(item, where))
			}
		}
		values[key.Name] = list
	case key.List && !isNull(e.value): // one item, commas and all
		values[key.Name] = []string{p.text(e.value, where)}
	default:
		values[key.Name] = p.text(e.value, where)
	}
}

func (p parser) text(node *yaml.Node, where string) string {
	switch {
	case node.Kind != yaml.ScalarNode:
		p.Fault(where, "expected one value, not a list or a mapping; if it is text, "+quoteIt)
	case node.Style&yaml.TaggedStyle != 0 && node.Tag != "!!str", node.Anchor != "" && node.Value == "":
		p.Fault(where, "starts with ! or &, which YAML does not read as text; "+quoteIt)
	case isNull(node):
		return ""
	}
	return node.Value
}

func label(prefix string, key *yaml.Node) string {
	if plainWord.MatchString(key.Value) {
		return prefix + key.Value
	}
	return fmt.Sprintf("%s(line %d)", prefix, key.Line)
}

func resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func isNull(node *yaml.Node) bool { return node.Tag == "!!null" }
