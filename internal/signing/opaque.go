package signing

import (
	"errors"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"
	"time"

	"oncegate/internal/client"
)

// opaque is a token that only the application can judge. All that is checked here is its spelling.
var opaque = Kind{
	Name:     "opaque",
	Undated:  true,
	Opaque:   true,
	Defaults: Values{"max_stored": "64MiB"},
	open:     openOpaque,
	explain: func(o Options, _ string, _ func(Options, string) error) string {
		return "the whole token must match token_pattern, which is " + o.Values["token_pattern"]
	},
}

type opaqueFormat struct {
	pattern *regexp.Regexp
	signer  string
}

func openOpaque(r *reader) Format {
	typed := r.text("token_pattern", "")
	if typed == "" {
		r.Fault("token_pattern", "policy %s has none; format: opaque needs a regular expression "+
			"for the whole token, such as '[0-9a-f]{64}'", r.read.Policy)
		return nil
	}
	// It is parsed alone first, since text such as a)|(b would break out of the brackets around it.
	alone, err := syntax.Parse(typed, syntax.Perl)
	if err != nil {
		r.Fault("token_pattern", "%v; the syntax is RE2's, which has no lookaround and no backreference", err)
		return nil
	}
	whole, err := regexp.Compile(`\A(?:` + typed + `)\z`)
	switch {
	case err != nil:
		r.Fault("token_pattern", `has a \Q with no \E`)
		return nil
	case len(typed) > 2 && strings.HasPrefix(typed, "/") && strings.HasSuffix(typed, "/"):
		r.Fault("token_pattern", "has slashes around it, which a token would need too; remove them")
	case allowsSpace(alone):
		r.Warn("token_pattern", "allows white space, which many applications strip from a token; "+
			"each such spelling would then pass once")
	}
	// There is no key. Stores keep revocations by signer, so the policy stands in for one.
	return &opaqueFormat{pattern: whole, signer: fingerprint([]byte(r.read.Policy), "opaque")}
}

// allowsSpace reports that some character of a token may be a space.
func allowsSpace(pattern *syntax.Regexp) bool {
	switch pattern.Op {
	case syntax.OpAnyChar, syntax.OpAnyCharNotNL:
		return true
	case syntax.OpLiteral:
		return slices.Contains(pattern.Rune, ' ')
	case syntax.OpCharClass:
		for bounds := range slices.Chunk(pattern.Rune, 2) {
			if bounds[0] <= ' ' && ' ' <= bounds[1] {
				return true
			}
		}
	}
	return slices.ContainsFunc(pattern.Sub, allowsSpace)
}

func (f *opaqueFormat) Verify(raw string, _ client.Request) (Token, error) {
	switch {
	case len(raw) > MaxToken:
		return Token{}, ErrTooLarge
	case raw == "" || !f.pattern.MatchString(raw):
		return Token{}, ErrMalformed
	}
	return Token{ID: opaqueID(raw), Signer: f.signer}, nil
}

// opaqueID keeps clear of the ids of JWTs. Those are hashes of text that has a colon or a dot and
// no signature, so a stranger who guessed that text could otherwise spend the JWT from here.
func opaqueID(raw string) string {
	if strings.ContainsAny(raw, ":.") {
		return tokenID("opaque " + raw)
	}
	return tokenID(raw)
}

func (*opaqueFormat) Sign(string, time.Time) (string, error) {
	return "", errors.New("only the application can make the tokens of format: opaque")
}

func (f *opaqueFormat) Signers() []string { return []string{f.signer} }

// Shape allows no repair, since nothing could show that a guess is right.
func (*opaqueFormat) Shape() Shape { return beyondRepair }
