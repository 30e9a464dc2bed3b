package signing

// This file is how a format gets its settings.
// Which keys it has, and what is valid in them, is in the format's own file.

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"strings"
	"time"
)

// Settings are one policy's settings, as the user typed them. internal/settings provides them to Open.
type Settings interface {
	// Text is "" for a key that is not set.
	Text(key string) string
	// List is nil for a key that is not set.
	List(key string) []string
	// Secrets has the secret that signs, and then those that only verify.
	Secrets() []string
	// File is the content of the file that a key names, or nil if the key is not set.
	File(key string) ([]byte, error)
	// Either says which of two keys applies, when only one of them may.
	Either(first, second string) string

	Fault(key, format string, args ...any)
	Warn(key, format string, args ...any)
	WarnUnset(key, consequence string)
}

// Values are settings by their keys. The value of a key that names a file is that file's content,
// and that of a list has commas between its items.
type Values map[string]string

// Options are all that it takes to build a format again. A key that is missing has the format's default.
type Options struct {
	Policy  string // its name
	Format  string
	Secrets []string      // the first one signs
	MaxAge  time.Duration // for the expiry of the tokens that it signs
	Values  Values
}

// Kind is the format that the options name, which is Django's unless they name another.
func (o Options) Kind() *Kind { return kindNamed(o.Format) }

// Reads reports whether the format has read a key, in the options that Open has returned.
func (o Options) Reads(key string) bool {
	_, read := o.Values[key]
	return read
}

// HasTextPayload reports that the payload is a plain string, and not JSON.
func (o Options) HasTextPayload() bool { return o.Values["payload"] == "text" }

// HasIDFromPayload reports that tokens which differ only in their date count as one.
func (o Options) HasIDFromPayload() bool { return o.Values["id_from"] == "payload" }

// with returns a copy in which one key has another value.
func (o Options) with(key, value string) Options {
	values := Values{}
	maps.Copy(values, o.Values)
	values[key] = value
	o.Values = values
	return o
}

// Open builds a format from a user's settings, to which it reports each fault. After a fault, the Format may be nil.
// The Options have the keys that the format has read, with its defaults filled in.
func Open(policy, name string, maxAge time.Duration, settings Settings) (Format, Options) {
	kind := kindNamed(name)
	read := Options{Policy: policy, Format: kind.Name, MaxAge: maxAge, Values: Values{}}
	r := &reader{Settings: settings, read: read}
	format := kind.open(r)
	return format, r.read
}

// New builds a format from options that are known already.
func New(o Options) (Format, error) {
	format, _, err := Reopen(o)
	return format, err
}

// Reopen is New, and also returns what Open does of the options.
func Reopen(o Options) (Format, Options, error) {
	settings := &fixedSettings{options: o}
	format, read := Open(o.Policy, o.Format, o.MaxAge, settings)
	if settings.faults != nil {
		return nil, read, settings.faults
	}
	return format, read, nil
}

// reader is what a format reads its settings with. It notes each key that is read, since any other does not apply.
type reader struct {
	Settings
	read Options
}

func (r *reader) text(key, byDefault string) string {
	r.read.Values[key] = cmp.Or(r.Text(key), byDefault)
	return r.read.Values[key]
}

func (r *reader) list(key string) []string {
	items := r.List(key)
	r.read.Values[key] = strings.Join(items, ",")
	return items
}

// choice takes one of the choices, in any case. After a fault it returns the default.
func (r *reader) choice(key, byDefault string, choices ...string) string {
	typed := strings.TrimSpace(r.text(key, byDefault))
	for _, choice := range choices {
		if strings.EqualFold(typed, choice) {
			r.read.Values[key] = choice
			return choice
		}
	}
	r.Fault(key, "must be one of: %s", strings.Join(choices, ", "))
	r.read.Values[key] = byDefault
	return byDefault
}

func (r *reader) secrets() []string {
	for _, key := range []string{"secret", "secret_file", "fallback_secrets", "fallback_secrets_file"} {
		r.read.Values[key] = ""
	}
	r.read.Secrets = r.Secrets()
	return r.read.Secrets
}

func (r *reader) file(key string) (content []byte, ok bool) {
	content, err := r.File(key)
	if err != nil {
		r.Fault(key, "%v", err)
	}
	r.read.Values[key] = string(content)
	return content, err == nil
}

// either counts both keys as read, since another policy may need the one that this policy does not take.
func (r *reader) either(first, second string) string {
	r.read.Values[first] = ""
	r.read.Values[second] = ""
	return r.Either(first, second)
}

// fixedSettings are Options in the role of Settings.
type fixedSettings struct {
	options Options
	faults  error
}

func (s *fixedSettings) Text(key string) string { return s.options.Values[key] }

func (s *fixedSettings) List(key string) []string {
	return strings.FieldsFunc(s.Text(key), func(c rune) bool { return c == ',' })
}

func (s *fixedSettings) Secrets() []string { return s.options.Secrets }

func (s *fixedSettings) File(key string) ([]byte, error) { return []byte(s.Text(key)), nil }

func (s *fixedSettings) Either(first, second string) string {
	if s.Text(first) == "" {
		return second
	}
	return first
}

func (s *fixedSettings) Fault(key, format string, args ...any) {
	s.faults = errors.Join(s.faults, errors.New(key+": "+fmt.Sprintf(format, args...)))
}

// Warn has no user to warn.
func (*fixedSettings) Warn(_, _ string, _ ...any) {}

// WarnUnset has none either.
func (*fixedSettings) WarnUnset(_, _ string) {}
