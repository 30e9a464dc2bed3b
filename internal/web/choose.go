package web

// This file chooses a request's policy, for the proxy and for the /site/ routes.

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strings"

	"oncegate/internal/decision"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
)

var (
	errTwoReadings = decision.Refusal{Result: decision.WrongRequest, Detail: "The path can be read as that of more than one policy."}
	errTwoPolicies = decision.Refusal{Result: decision.WrongRequest, Detail: "Several policies accept this token, and the path is that of none of them."}
)

// choice is the policy that guards a request, and the request's token.
type choice struct {
	policy decision.Verifier // nil if the request is unguarded
	token  string
	err    error // the request is refused, and counted under the policy
}

// choose never mixes the settings from before and after a reload.
func (h *handlers) choose(uri string, header http.Header) choice {
	for {
		chosen, token, err := choosePolicy(h.gate.Config(), uri, header)
		if chosen == nil {
			return choice{}
		}
		if p, found := h.gate.Policy(chosen.Name); found && p.Settings() == chosen {
			return choice{p, token, err}
		}
	}
}

// choosePolicy returns the policy whose paths match, or else the one whose valid token is in the request, or else nil.
// The second rule is why it does no harm if the application reads a path in a way that is not foreseen here.
func choosePolicy(cfg *settings.Config, uri string, header http.Header) (p *settings.Policy, token string, err error) {
	path, _, _ := strings.Cut(uri, "?")
	readings, err := readingsOf(path)
	if err != nil {
		return cfg.Policies[0], "", err
	}
	switch claimants := policiesByPath(cfg, path, readings); len(claimants) {
	case 0:
	case 1:
		p = claimants[0]
		if token, err = FindToken(p, uri, header); err != nil && !errors.Is(err, errMissing) {
			return p, "", err
		}
	default:
		return claimants[0], "", errTwoReadings
	}

	found, err := validTokens(cfg.Policies, uri, readings, header, token)
	switch {
	case p == nil && len(found) == 0:
		return nil, "", nil
	case err != nil:
		return cmp.Or(p, found[0].policy), "", err
	case p == nil:
		p = found[0].policy
		if slices.ContainsFunc(found, func(f foundToken) bool { return f.policy != p && f.id == found[0].id }) {
			return p, "", errTwoPolicies
		}
	}
	if len(found) > 0 {
		token, err = theOneToken(p, token, found)
	}
	if err == nil && token == "" {
		err = errMissing
	}
	return p, token, err
}

// theOneToken compares what stands where the policy looks, which may be nothing, with the valid tokens elsewhere in the request.
func theOneToken(p *settings.Policy, text string, found []foundToken) (string, error) {
	own, valid := signing.Recognise(p.Format, text, true)
	// A token that stands whole, as in T.json, comes before a repair that would take .json off the URL.
	slices.SortStableFunc(found, func(a, b foundToken) int { return cmp.Compare(a.damage, b.damage) })
	for _, f := range found {
		// The text may be empty, or a pattern such as {uid}-{token} may have cut it at the wrong hyphen.
		if !valid && f.policy == p && (strings.Contains(f.text, text) || strings.Contains(text, f.text)) {
			text, own.ID, valid = f.text, f.id, true
		}
	}
	if valid && slices.ContainsFunc(found, func(f foundToken) bool { return f.id != own.ID }) {
		return "", errTwoTokens // Only one would be spent, and the application might act on the other.
	}
	return text, nil
}

func policiesByPath(cfg *settings.Config, path string, readings []string) (claimants []*settings.Policy) {
	folded := make([][]string, len(readings))
	for i, reading := range readings {
		folded[i] = settings.Segments(settings.FoldCase(reading))
	}
	for _, p := range cfg.Policies {
		// An exception is for one exact spelling. Any other could be a path that the application takes for a guarded one.
		if (cfg.GuardsEveryPath() || slices.ContainsFunc(folded, p.Claims)) && !slices.Contains(p.ExceptPaths, path) {
			claimants = append(claimants, p)
		}
	}
	return claimants
}

// TokenOnAnyPath finds one policy's token in a link as the proxy does, for the command inspect.
func TokenOnAnyPath(p *settings.Policy, uri string) (string, error) {
	token, err := FindToken(p, uri, nil)
	if errors.Is(err, errMissing) && strings.HasPrefix(uri, "/") {
		_, token, _ = choosePolicy(&settings.Config{Policies: []*settings.Policy{p}}, uri, nil)
	}
	if token == "" {
		return "", cmp.Or[error](err, errMissing)
	}
	return token, nil
}
