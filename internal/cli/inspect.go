package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"oncegate/internal/decision"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
	"oncegate/internal/store/sqlstore"
	"oncegate/internal/web"
)

func (core Core) inspectCommand() *cobra.Command {
	cmd := core.bindPolicies(inspect, &cobra.Command{
		Use:   "inspect TOKEN",
		Short: "Explain a token or a link, without spending it",
		Long: "Show a token's age, payload and state, or the likely cause of its refusal.\n" +
			"TOKEN may be a whole link, or - for standard input. The exit status is 0 if it would pass.",
		Example: "  oncegate inspect 'https://example.com/reset?token=...'",
	})
	cmd.Flag("policy").Usage = "`name` of the policy (default: the one that the token or the link belongs to)"
	return cmd
}

func inspect(c call, cfg *settings.Config, policies []*settings.Policy) error {
	result := explain(c, cfg, likeliest(policies, c.argument))
	if show("result", result); !result.Passes() {
		return decision.Failure(errors.New(result.Message()))
	}
	return nil
}

// likeliest prefers the policy that accepts the token, then the one that lists the link's path, then the default,
// and then one in whose format the token is.
func likeliest(policies []*settings.Policy, text string) *settings.Policy {
	score := func(p *settings.Policy) (points int) {
		raw, _ := tokenIn(text, p)
		_, err := signing.Read(p.Format, raw)
		for _, holds := range []bool{
			err == nil, errors.Is(err, signing.ErrBadPayload), listsPathOf(p, text),
			p.Name == settings.DefaultPolicy, errors.Is(err, signing.ErrBadSignature),
		} {
			if points *= 2; holds {
				points++
			}
		}
		return points
	}
	return slices.MaxFunc(policies, func(a, b *settings.Policy) int { return score(a) - score(b) })
}

func listsPathOf(p *settings.Policy, link string) bool {
	path, _, _ := strings.Cut(uriOf(link), "?")
	return p.ClaimsPath(path)
}

// uriOf is a link's path and query.
func uriOf(text string) string {
	link, _, _ := strings.Cut(strings.Trim(text, "<>\"' \t\r\n"), "#")
	if _, rest, isWhole := strings.Cut(link, "://"); isWhole && !strings.HasPrefix(link, "/") {
		return rest[strings.IndexAny(rest+"/", "/?"):]
	}
	return link
}

func show(name string, value any) { fmt.Printf("%-9s %v\n", name+":", value) }

func explain(c call, cfg *settings.Config, p *settings.Policy) decision.Result {
	show("policy", p.Name)
	raw, path := tokenIn(c.argument, p)
	token, err := signing.Read(p.Format, raw)
	if err != nil {
		show("cause", diagnose(cfg, p, raw))
		return decision.RefusalFor(err).Result
	}
	if p.Paths != nil && strings.HasPrefix(uriOf(c.argument), "/") && !listsPathOf(p, c.argument) {
		show("note", "the link's path matches none of the policy's paths; correct paths or token_from, or the link is not fully guarded")
	}
	show("token id", token.ID)
	if !p.Store.Registry {
		show("subject", web.EscapeSubject(token.Subject(p.SubjectField)))
	}
	show("payload", string(token.Payload))
	_, until := token.Valid(p.MaxAge)
	show("issued", describeTime(token.Issued(p.MaxAge)))
	show("expires", describeTime(until))
	show("store", p.Store.Label)
	file, isSQLite := p.Store.Address.(sqlstore.SQLiteAddress)
	if _, err := os.Stat(string(file)); isSQLite && err != nil {
		show("note", "that file does not exist; to see the token's state, use the server's store and state_dir")
	}

	var v decision.Verdict
	if err := c.readOnly(cfg, p, func(policy decision.Policy) error {
		v = policy.Verify(decision.Request{Token: raw, Path: cmp.Or(path, token.Field(p.PathField)), AnyMethod: true, Peek: true})
		return nil
	}); err != nil {
		show("cause", err)
		return decision.StoreUnavailable
	}
	switch {
	case v.Result.Passes():
		if p.Store.Registry {
			show("subject", web.EscapeSubject(v.Subject))
		}
		show("state", map[bool]string{true: "unspent", false: "has a use left"}[p.MaxUses == 1 && p.ReuseWindow == 0])
	case v.Result == decision.BadPayload:
		show("cause", "the payload lacks what the policy needs: a UUID nonce in registry mode, or its path_field or method_field")
	case v.Result == decision.NotYetValid && token.IssuedAt.IsZero():
		show("cause", "it has only an expiry, which is further ahead than max_age; max_age must be the link's real lifetime")
	case !v.FirstUse.IsZero():
		show("state", "spent at "+describeTime(v.FirstUse))
	case v.Result == decision.StateLost:
		show("cause", "since it was issued, the store lost data, the store settings changed, or max_age was raised; a new link will work")
	case v.Result == decision.StoreUnavailable:
		show("cause", "the store does not answer; oncegate check says why")
	}
	return v.Result
}

// tokenIn takes the token and the path out of a link. Any other text is the token itself.
func tokenIn(text string, p *settings.Policy) (token, path string) {
	if _, err := p.Format.Verify(text); err == nil || p.Signing.Kind().IsURL {
		return strings.Trim(text, "<>\"' \t\r\n"), ""
	}
	link := uriOf(text)
	if token, err := web.TokenOnAnyPath(p, link); err == nil {
		return token, cmp.Or(web.PathOf(link), "/")
	}
	return signing.Unescape(strings.TrimSpace(text)), ""
}

func diagnose(cfg *settings.Config, p *settings.Policy, raw string) string {
	for _, other := range cfg.Policies {
		if _, err := signing.Read(other.Format, raw); err == nil {
			return "it belongs to another policy; use --policy " + other.Name
		}
	}
	cause := signing.Diagnose(p.Signing, raw)
	if strings.Contains(raw, "://") {
		cause = "the link has no token where the policy looks for one; taken whole, " + cause
	}
	return cause
}

func describeTime(t time.Time) string {
	stamp, age := t.UTC().Format(time.RFC3339), time.Since(t).Truncate(time.Second)
	if age < 0 {
		return fmt.Sprintf("%s (in %s)", stamp, -age)
	}
	return fmt.Sprintf("%s (%s ago)", stamp, age)
}
