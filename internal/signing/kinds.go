package signing

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"time"
)

// Kinds are the formats. A new one is a file like django.go, and a name here.
var Kinds = []*Kind{&django, &itsdangerous, &jsonWebToken}

// Kind describes a format.
type Kind struct {
	Name         string
	Algorithms   []string
	SubjectField string // the default
	ObjectsOnly  bool   // its payload must be a JSON object

	defaults Options
	salts    []string       // the library's defaults
	shape    *regexp.Regexp // of its usual tokens, for Diagnose
	reads    func(Options) []string
	open     func(Options) (Format, error)
}

// Options are a policy's signing settings. An empty string means the format's default.
type Options struct {
	Format    string
	Secrets   []string // the first one signs
	Algorithm string

	Salt, Separator, KeyDerivation string
	Text                           bool // the payload is a plain string, not JSON

	PublicKeys       []byte
	Issuer, Audience string
	MaxAge           time.Duration // for the exp of the tokens that it signs
}

// SettingError is a setting that a format cannot work with.
type SettingError struct{ Key, Problem string }

func (e SettingError) Error() string { return e.Key + ": " + e.Problem }

var errSeparator = SettingError{"separator", "must hold a character other than letters, digits and -_="}

// Kind is the format that the options name, which is the first unless they name another.
func (o Options) Kind() *Kind {
	return Kinds[max(0, slices.IndexFunc(Kinds, func(k *Kind) bool { return k.Name == o.Format }))]
}

// Reads reports whether a setting that only some formats have applies.
func (o Options) Reads(key string) bool { return slices.Contains(o.Kind().reads(o), key) }

func (o Options) withDefaults() Options {
	kind := o.Kind()
	o.Format, o.Algorithm = kind.Name, cmp.Or(o.Algorithm, kind.defaults.Algorithm)
	o.Separator, o.KeyDerivation = cmp.Or(o.Separator, kind.defaults.Separator), cmp.Or(o.KeyDerivation, kind.defaults.KeyDerivation)
	return o
}

// New returns the format with its keys, or a SettingError.
func New(o Options) (Format, error) {
	o = o.withDefaults()
	if !slices.Contains(o.Kind().Algorithms, o.Algorithm) {
		return nil, SettingError{"algorithm", "must be one of: " + strings.Join(o.Kind().Algorithms, ", ")}
	}
	format, err := o.Kind().open(o)
	if err != nil {
		return nil, err
	}
	return format, nil
}
