package cli

// This file works out which token, under which policy, an operator has named.

import (
	"errors"
	"slices"
	"strings"

	"oncegate/internal/audit"
	"oncegate/internal/client"
	"oncegate/internal/failure"
	"oncegate/internal/report"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
	"oncegate/internal/web/admin"
)

func (c call) target(cfg *settings.Config, policies []*settings.Policy) (*settings.Policy, admin.Target, error) {
	text := strings.TrimSpace(c.argument)
	isID, err := c.isID(cfg, policies, text)
	if err != nil {
		return nil, admin.Target{}, err
	}
	if isID {
		id := strings.ToLower(text)
		p, err := policyOfID(cfg, policies, id)
		return p, admin.Target{TokenID: id}, err
	}

	p, given, _ := tokenAmong(policies, c.argument)
	if p == nil {
		err = errors.New("no policy takes that link or token; oncegate inspect says why")
		return nil, admin.Target{}, failure.Mark(err)
	}
	// An opaque token is revoked under one policy's name, so a guess could leave it working.
	takesIt := func(other *settings.Policy) bool { return other != p && other.IsOpaque && accepts(other, c.argument) }
	if p.IsOpaque && slices.ContainsFunc(policies, takesIt) && !listsPathOf(p, c.argument) {
		return nil, admin.Target{}, errors.New("several policies take that token; give the whole link, or --policy")
	}
	return p, admin.Target{Token: given}, nil
}

// tokenAmong reads a link or a token under the policy that it belongs to. That is nil if none accepts it.
func tokenAmong(policies []*settings.Policy, text string) (p *settings.Policy, given string, token signing.Token) {
	p = likeliest(policies, text)
	given = tokenIn(text, p).Token
	token, err := signing.Read(p.Format, given, client.Request{})
	if err != nil {
		return nil, "", token
	}
	return p, given, token
}

// isID never guesses, since an opaque token that was taken for an id would be written to the audit log.
func (c call) isID(cfg *settings.Config, policies []*settings.Policy, text string) (bool, error) {
	as, _ := c.flags.GetString("as")
	looksLikeID := admin.IsTokenID(strings.ToLower(text))
	switch {
	case as == "id" && !looksLikeID:
		return false, errors.New("a token id has 64 hex digits")
	case as == "id" || as == "token":
		return as == "id", nil
	case as != "":
		return false, errors.New("--as must be id or token")
	}

	p, _, token := tokenAmong(policies, text)
	switch {
	case !looksLikeID || p == nil:
		return looksLikeID, nil
	case loggedPolicy(cfg, strings.ToLower(text)) != "":
		return true, nil
	case loggedPolicy(cfg, token.ID) != "":
		return false, nil
	}
	return false, errors.New("that could be a token id or a token of policy " + p.Name + "; add --as id or --as token")
}

func policyOfID(cfg *settings.Config, policies []*settings.Policy, id string) (*settings.Policy, error) {
	if len(policies) == 1 {
		return policies[0], nil
	}
	chosen, err := named(cfg, loggedPolicy(cfg, id))
	if err != nil {
		return nil, errors.New("a token id does not say which policy it belongs to; " + err.Error())
	}
	return chosen[0], nil
}

// loggedPolicy is the policy under which today's audit log has a request with that token, or "".
func loggedPolicy(cfg *settings.Config, tokenID string) string {
	if !audit.IsFile(cfg.AuditLog) {
		return ""
	}
	return report.PolicyOf(cfg.AuditLog, tokenID)
}
