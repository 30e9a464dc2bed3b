package cli

// This file works out which token, under which policy, an operator has named.

import (
	"errors"
	"fmt"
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

// target chooses among the policies that --policy has left.
func (c call) target(cfg *settings.Config, policies []*settings.Policy) (*settings.Policy, admin.Target, error) {
	id := strings.ToLower(strings.TrimSpace(c.argument))
	as, _ := c.flags.GetString("as")
	switch {
	case as != "" && as != "id" && as != "token":
		return nil, admin.Target{}, errors.New("--as must be id or token")
	case as == "id" && !admin.IsTokenID(id):
		return nil, admin.Target{}, errors.New("a token id has 64 hex digits")
	case (as == "token" || !admin.IsTokenID(id)) && len(policies) == 1 && policies[0].IsCall():
		return policies[0], admin.Target{Token: c.argument}, nil
	case as == "token" || !admin.IsTokenID(id):
		return targetOfLink(policies, c.argument)
	}

	// An opaque token that was taken for an id would be written to the audit log, so this never guesses.
	opaque, _, token := tokenAmong(cfg.Policies, c.argument)
	var logged map[string]string
	if audit.IsFile(cfg.AuditLog) && (len(cfg.Policies) > 1 || opaque != nil) {
		logged = report.PoliciesOf(cfg.AuditLog, id, token.ID)
	}
	switch {
	case as == "id" || opaque == nil || logged[id] != "":
		p, err := policyOfID(policies, cfg.Policy(logged[id]))
		return p, admin.Target{TokenID: id}, err
	case logged[token.ID] != "":
		return targetOfLink(policies, c.argument)
	}
	err := fmt.Errorf("that could be a token id or a token of policy %s; add --as id or --as token", opaque.Name)
	return nil, admin.Target{}, err
}

func targetOfLink(policies []*settings.Policy, link string) (*settings.Policy, admin.Target, error) {
	p, given, _ := tokenAmong(policies, link)
	switch {
	case p == nil && audit.IsID(strings.ToLower(strings.TrimSpace(link))):
		return nil, admin.Target{}, errors.New("that is a reference; oncegate report --id gives its token id")
	case p == nil && slices.ContainsFunc(policies, func(p *settings.Policy) bool { return p.IsCall() }):
		err := errors.New("no policy takes that link or token; for a key or a delivery, give its token id, or --policy")
		return nil, admin.Target{}, failure.Mark(err)
	case p == nil:
		err := errors.New("no policy takes that link or token; oncegate inspect says why")
		return nil, admin.Target{}, failure.Mark(err)
	}
	// An opaque token is revoked under one policy's name, so a guess could leave it working.
	takesIt := func(other *settings.Policy) bool { return other != p && other.IsOpaque && accepts(other, link) }
	if p.IsOpaque && slices.ContainsFunc(policies, takesIt) && !listsPathOf(p, link) {
		return nil, admin.Target{}, errors.New("several policies take that token; give the whole link, or --policy")
	}
	return p, admin.Target{Token: given}, nil
}

// tokenAmong reads a link or a token under the policy that it belongs to. That is nil if none accepts it.
func tokenAmong(policies []*settings.Policy, text string) (p *settings.Policy, given string, token signing.Token) {
	p = likeliest(policies, text)
	given = tokenIn(text, p).Token
	token, err := signing.Read(p.Format, given, client.Request{})
	if err == nil {
		return p, given, token
	}
	// Where the application asks for itself, no setting says where in its links the token is.
	for _, piece := range piecesOf(text) {
		given = signing.Unescape(piece)
		p = likeliest(policies, given)
		token, err = signing.Read(p.Format, given, client.Request{})
		if err == nil && !p.IsUndated() {
			return p, given, token
		}
	}
	return nil, "", signing.Token{}
}

// policyOfID takes the policy that the audit log has for an id, which is nil if it has none.
// Under a policy with another key, a revocation would succeed and have no effect.
func policyOfID(policies []*settings.Policy, logged *settings.Policy) (*settings.Policy, error) {
	switch {
	case slices.Contains(policies, logged):
		return logged, nil
	case len(policies) > 1:
		return nil, fmt.Errorf("a token id does not say which policy it belongs to; %w", errNameOneOf(policies))
	case logged != nil && !logged.SharesAKeyWith(policies[0]):
		return nil, errors.New("the audit log has that token id under policy " + logged.Name)
	}
	return policies[0], nil
}
