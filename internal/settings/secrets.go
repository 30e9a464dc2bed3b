package settings

// This file reads the keys that hold a secret.
// No fault quotes a value or a file's name, since either may be the secret.

import (
	"errors"
	"io/fs"
	"regexp"
	"strings"
)

// placeholder is what a shell, Compose, Kubernetes or a template would have replaced. A random secret is never
// one from end to end, and only the form ${NAME}, in capitals, is unlikely enough to count inside one.
var placeholder = regexp.MustCompile(`\$\{[A-Z_][A-Z0-9_]{3,}(:?[-?][^}]*)?\}|^\s*["']?(` + strings.Join([]string{
	`\$\{[\w.:/ -]+\}`,
	`\$(env:)?[A-Z][A-Z0-9_]*`,
	`\$[a-z]+(_[a-z]+)+`,
	`\$\(\w+( [^()]+)?\)`,
	`\$?\{\{.+\}\}`,
	`\{(env\.|\$)\w+\}`,
	`%\w+%`,
	`%env\(.+\)%`,
	`<%=.+%>`,
	`#\{[\w.'"\[\]]+\}`,
}, "|") + `)["']?\s*$`)

// Secret reads the key, or the file that its _file twin names: whichever is set in the stronger place.
func (r Reader) Secret(name string) (secret string, given bool) {
	twin := name + "_file"
	secret, path := r.Text(name), r.Text(twin)
	secretPlace, _ := r.origin(name)
	pathPlace, _ := r.origin(twin)
	// Editing the file and reloading would change nothing, and nothing else would say so.
	filed, _ := r.filed[name].(string)
	if filed != "" && secretPlace == inEnv {
		r.Warn(name, "beats the one in the file, and changes only with a restart")
	}
	switch {
	case path == "" || secretPlace > pathPlace:
		r.refusePlaceholder(name, secret)
		return secret, secret != ""
	case secret != "" && secretPlace == pathPlace:
		r.Fault(name, "is set together with %s; keep one", twin)
	}

	text, isRead := r.secretFile(twin)
	secret = strings.TrimSuffix(strings.TrimSuffix(text, "\n"), "\r")
	if isRead && secret == "" {
		r.Fault(twin, "names an empty file")
	}
	r.refusePlaceholder(twin, secret)
	return secret, true
}

// fallbackSecrets reads the list and the file, or only the one that is set in the stronger place.
func (r Reader) fallbackSecrets() (secrets []string) {
	const list, file = "fallback_secrets", "fallback_secrets_file"
	listPlace, _ := r.origin(list)
	filePlace, _ := r.origin(file)
	hasFile := r.Text(file) != ""
	if listPlace >= filePlace || !hasFile {
		for _, secret := range r.List(list) {
			r.refusePlaceholder(list, secret)
			secrets = append(secrets, secret)
		}
	}
	if listPlace > filePlace || !hasFile {
		return secrets
	}

	text, _ := r.secretFile(file)
	for i, line := range strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), "\n") {
		words := strings.Fields(line)
		switch {
		case len(words) == 0:
		case words[0][0] == '#' && (len(words) > 1 || strings.Trim(words[0], "#") == ""):
			// It is not skipped, since one in fifty of Django's keys starts with #.
			r.Fault(file, "line %d looks like a comment, and would be a key that anyone can guess; remove it", i+1)
		default:
			r.refusePlaceholder(file, line)
			secrets = append(secrets, line)
		}
	}
	return secrets
}

func (r Reader) secretFile(name string) (content string, isRead bool) {
	text, err := ReadText(r.Text(name))
	cause, ok := errors.AsType[*fs.PathError](err)
	if ok {
		err = cause.Err
	}
	if err != nil {
		r.Fault(name, "cannot be read: %v", err)
	}
	return string(text), err == nil
}

func (r Reader) refusePlaceholder(name, secret string) {
	if !placeholder.MatchString(secret) {
		return
	}
	key := Key{Name: strings.TrimSuffix(name, "_file")}
	place := "in the variable " + key.Env() + ", or "
	if r.isUndated() && r.Owns(name) { // It would not inherit that variable.
		place = ""
	}
	r.Fault(name, "holds the name of a variable, which oncegate does not expand, so anyone could guess this key; "+
		"put the value itself %sin the file that %s_file names", place, key.Name)
}
