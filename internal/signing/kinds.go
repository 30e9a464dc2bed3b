package signing

import (
	"regexp"
	"slices"
	"strings"

	"oncegate/internal/client"
)

// kinds are the formats, of which the first is the default. A new one is a file like django.go, and a name here.
var kinds = []*Kind{&django, &itsdangerous, &jsonWebToken, &laravel, &rails, &opaque, &idempotencyKey, &webhook}

// Kind describes a format.
type Kind struct {
	Name         string
	Job          Job
	Defaults     Values // of the settings whose default is not the usual one
	SubjectField string // the default
	ObjectsOnly  bool   // its payload must be a JSON object
	OnlyExpiry   bool   // its tokens never say when they were issued
	PathSuffixes bool   // its framework routes /a.json, with any ending, to the view of /a
	// Undated is set if nothing vouches for a token's date. max_age is then how long a use is remembered.
	Undated bool
	// Opaque is set if only the application can tell a token from junk, so anyone can invent one.
	Opaque bool
	// TokenIn is set if the format signs the request itself, so that token_from does not apply.
	// It returns "" for a request that is not signed.
	TokenIn func(client.Request) string

	// open reads and checks the format's own settings. It returns nil after a fault that leaves it nothing to build.
	open           func(*reader) Format
	keyDerivations []string

	// The rest is for Diagnose.
	separator string         // the usual one before a signature
	salts     []string       // the library's defaults
	shape     *regexp.Regexp // of its usual tokens
	// explain names the likely cause of a failure that no small change of the settings would mend.
	// It is given verify, since to name that function would be a cycle in the initialisation of kinds.
	explain func(o Options, raw string, verify func(Options, string) error) string
}

func kindNamed(name string) *Kind {
	name = strings.TrimSpace(name)
	i := slices.IndexFunc(kinds, func(k *Kind) bool { return strings.EqualFold(k.Name, name) })
	return kinds[max(0, i)]
}

// FormatNames lists the values of the setting format.
func FormatNames() (names []string) {
	for _, kind := range kinds {
		names = append(names, kind.Name)
	}
	return names
}

// KeyDerivations lists the values that the setting key_derivation has in any format.
func KeyDerivations() (names []string) {
	for _, kind := range kinds {
		names = append(names, kind.keyDerivations...)
	}
	return names
}
