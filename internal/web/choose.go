package web

// This file chooses a request's policy, for the proxy and for the /site/ routes.

import (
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
		if token, err = FindToken(p.TokenFrom, uri, header); err != nil && !errors.Is(err, errMissing) {
			return p, "", err
		}
	default:
		return claimants[0], "", errTwoReadings
	}

	found, err := validTokens(cfg.Policies, uri, readings, header, token)
	if p == nil && len(found) == 0 {
		return nil, "", nil
	}
	if p == nil {
		p = found[0].policy
		if slices.ContainsFunc(found, func(f foundToken) bool { return f.policy != p && f.id == found[0].id }) {
			return p, "", errTwoPolicies
		}
	}
	if i := slices.IndexFunc(found, func(f foundToken) bool { return f.policy == p }); token == "" && i >= 0 {
		token = found[i].text
	}
	switch {
	case err != nil:
		return p, "", err
	case token == "":
		return p, "", errMissing
	case len(found) > 0 && hasAnother(found, p, token): // Only one would be spent, and the application might act on the other.
		return p, "", errTwoTokens
	}
	return p, token, nil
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

func hasAnother(found []foundToken, p *settings.Policy, text string) bool {
	own, valid := signing.Recognise(p.Format, p.Signing, text)
	return valid && slices.ContainsFunc(found, func(f foundToken) bool { return f.id != own.ID })
}
