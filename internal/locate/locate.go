// Package locate finds a request's token, and chooses the policy that guards it. It does no I/O of its own,
// though a format that it asks about a token may be waiting for an issuer's keys.
//
// This file has the steps. search.go looks for valid tokens in any request, and beside.go for a second one in a guarded
// request. opaque.go finds a token that cannot be verified, and caller.go reads a key or a webhook.
// Each kind of source that token_from can name has a file of its own, which source.go lists.
package locate

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"oncegate/internal/client"
	"oncegate/internal/result"
	"oncegate/internal/signing"
)

// ErrMissing is the refusal of a guarded request that has no token.
var ErrMissing = result.Refusal{Result: result.Missing}

var (
	errTwoTokens = result.Refusal{
		Result: result.Malformed,
		Detail: "The request has two different tokens.",
	}
	errTwoReadings = result.Refusal{
		Result: result.WrongRequest,
		Detail: "The path can be read as that of more than one policy.",
	}
	errTwoPolicies = result.Refusal{
		Result: result.WrongRequest,
		Detail: "Several policies accept this token, and the path is that of none of them.",
	}
)

// Rules are the settings of one policy that say which requests are its own, and where their token is.
type Rules struct {
	Name        string
	Job         signing.Job
	Format      signing.Format
	Sources     []Source  // empty for a call, whose format knows where its token is
	CallerFrom  []Source  // say who has sent an idempotency key
	Paths       []Pattern // with those of the Sources
	ExceptPaths []Exception
	// PathSuffixes is set if the application routes /a.json, with any ending, to the view of /a.
	PathSuffixes bool
	// PathIsSigned is set if a token names its path, which no repair may then change.
	PathIsSigned bool
	// IsOpaque is set if only the application can judge a token. It is then looked for on the policy's paths alone.
	IsOpaque bool
	// MissingPasses is set under on_missing: pass.
	MissingPasses bool
	// OnTrial is set under enforce: false.
	OnTrial bool
}

// isFoundAnywhere reports a policy whose tokens are known by their signature, on whatever path.
func (p *Rules) isFoundAnywhere() bool { return !p.IsOpaque && !p.IsCall() }

// Found is a request's policy and its one token.
type Found struct {
	Policy string // empty if the request is unguarded
	Token  string // as it stands in the request, perhaps damaged or forged
	Scope  string // of a call: who has sent its key, or which endpoint a delivery is for
	Err    error  // the request is refused under that policy

	// Path and Method are what a token's path_field and method_field are compared with.
	Path, Method string
}

// Find reads a client's request. If named is nil, it also chooses the policy.
func (site *Site) Find(from client.Request, named *Rules) Found {
	found := Found{Path: decodedPath(from), Method: from.Method}
	r, err := splitClientRequest(from)
	var p *Rules
	switch {
	case err != nil:
		p, found.Err = cmp.Or(named, site.First()), err
	case named != nil:
		p = named
		found.Token, found.Err = site.tokenOfNamedPolicy(r, named)
		if named.MissingPasses && errors.Is(found.Err, ErrMissing) {
			return Found{}
		}
	default:
		p, found.Token, found.Err = site.chooseBesideTrials(r)
	}
	if p != nil {
		found.Policy = p.Name
	}
	if p != nil && p.IsCall() && found.Err == nil {
		found.Scope, found.Err = r.scopeOf(p)
	}
	return found
}

// tokenOfNamedPolicy takes the token only from where the policy looks for it.
func (site *Site) tokenOfNamedPolicy(r *request, p *Rules) (string, error) {
	token, err := r.tokenInPlace(p)
	if err != nil {
		return "", err
	}
	if token == "" {
		return "", r.whyNoToken(p)
	}
	others, _, err := site.search(r, token)
	if err != nil {
		return token, err
	}
	return token, site.requireNoOther(r, p, token, others)
}

// choose returns the policy whose paths match, or else the one whose valid token is in the request, or else nil.
// The second rule is why it does no harm if the application reads a path in a way that is not foreseen here.
func (site *Site) choose(r *request, guardsEveryPath bool) (p *Rules, token string, err error) {
	p, err = site.policyByPath(r, guardsEveryPath)
	if err == nil && p != nil {
		token, err = r.tokenInPlace(p)
	}
	if err != nil {
		return p, "", err
	}
	if p != nil && token == "" && r.needsNoToken(p) {
		p = nil
		r.posted = nil // It was read for that policy's names.
	}

	others, gaveUp, err := site.search(r, token)
	if err != nil {
		return cmp.Or(p, gaveUp), token, err
	}
	if p == nil {
		p, err = policyByToken(others)
	}
	if p == nil || err != nil {
		return p, "", err
	}

	token = r.bestToken(p, token, others)
	if token == "" {
		return p, "", r.whyNoToken(p)
	}
	return p, token, site.requireNoOther(r, p, token, others)
}

func (r *request) needsNoToken(p *Rules) bool {
	return p.MissingPasses || p.Job == signing.KeyedCall && client.ChangesNothing(r.Method)
}

// GuardsEveryPath reports that there is only one policy, and that it has no paths.
func (site *Site) GuardsEveryPath() bool {
	return len(site.policies) == 1 && site.policies[0].Paths == nil
}

// policyByPath is nil if no policy lists any reading of the path.
func (site *Site) policyByPath(r *request, guardsEveryPath bool) (chosen *Rules, err error) {
	readings := make([][]string, len(r.readings))
	for i, reading := range r.readings {
		readings[i] = foldedSegments(reading)
	}
	places := site.mayList(readings)
	if guardsEveryPath {
		places = []int{0}
	}
	for _, place := range places {
		p := site.policies[place]
		listed := guardsEveryPath || slices.ContainsFunc(readings, p.lists)
		if !listed || p.excepts(r.Path()) {
			continue
		}
		if chosen != nil {
			return chosen, errTwoReadings
		}
		chosen = p
	}
	return chosen, nil
}

// policyByToken is nil if the request has no valid token.
func policyByToken(valid []validToken) (*Rules, error) {
	if len(valid) == 0 {
		return nil, nil
	}
	first := valid[0]
	for _, other := range valid {
		if other.id == first.id && other.policy != first.policy {
			return first.policy, errTwoPolicies
		}
	}
	return first.policy, nil
}

// bestToken replaces what stands in the policy's place, if that is not valid, with a valid token that overlaps it.
// The place may be empty, or a pattern such as {uid}-{token} may have cut the token at the wrong hyphen.
func (r *request) bestToken(p *Rules, inPlace string, others []validToken) string {
	if len(others) == 0 {
		return inPlace
	}
	_, valid := r.idOf(p, inPlace)
	if valid {
		return inPlace
	}
	// A token that stands whole, as in T.json, comes before a repair that would take .json off the URL.
	slices.SortStableFunc(others, func(a, b validToken) int { return cmp.Compare(a.damage, b.damage) })
	for _, other := range others {
		if other.policy == p && (strings.Contains(other.text, inPlace) || strings.Contains(inPlace, other.text)) {
			return other.text
		}
	}
	return inPlace
}

// requireNoOther is the check that every route makes. Of two valid tokens only one
// would be spent, and the application might act on the other. others are what the search has found.
func (site *Site) requireNoOther(r *request, p *Rules, token string, others []validToken) error {
	texts, err := r.textsBeside(p)
	if err != nil {
		return err
	}
	beside, err := site.validAmong(r, texts, token)
	if err != nil {
		return err
	}
	return r.requireOneToken(p, token, append(others, beside...))
}

// requireOneToken compares by id, so another spelling of the request's own token is no second one.
func (r *request) requireOneToken(p *Rules, token string, others []validToken) error {
	if len(others) == 0 {
		return nil
	}
	id, valid := r.idOf(p, token)
	switch {
	case !valid:
		return nil // It is refused for its own fault.
	case id == unchecked || slices.ContainsFunc(others, func(other validToken) bool { return other.id == unchecked }):
		return signing.ErrNoKeys // The request may pass once the keys have come.
	case slices.ContainsFunc(others, func(other validToken) bool { return other.id != id }):
		return errTwoTokens
	}
	return nil
}

// idOf takes a token as the decision will read it, or else as an application might.
func (r *request) idOf(p *Rules, text string) (id string, valid bool) {
	token, err := signing.Read(p.Format, text, r.Request)
	if err == nil {
		return token.ID, true
	}
	token, valid = signing.Recognise(p.Format, text, r.Request, true)
	return token.ID, valid
}
