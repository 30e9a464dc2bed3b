package cli

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/failure"
	"oncegate/internal/locate"
	"oncegate/internal/result"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
	"oncegate/internal/store/sqlstore"
	"oncegate/internal/web/answer"
)

func (core Core) inspectCommand() *cobra.Command {
	cmd := core.bind(inspect, &cobra.Command{
		Use:   "inspect TOKEN",
		Short: "Explain a token or a link, without spending it",
		Long: "Show a token's age, payload and state, or the likely cause of its refusal.\n" +
			"If no policy takes a link that looks like one of a recipe's, name that recipe.\n" +
			"TOKEN may be a whole link, or - for standard input. The exit status is 0 if it would pass.",
		Example: "  oncegate inspect 'https://example.com/reset?token=...'",
	})
	cmd.Flags().String("policy", "", "`name` of the policy (default: the one that the token or the link belongs to)")
	return cmd
}

func inspect(c call) error {
	cfg, policies, err := c.policies()
	if err != nil {
		showRecipes(c.argument, nil) // Whoever has no configuration yet needs one most.
		return err
	}
	p := likeliest(policies, c.argument)
	if p.IsCall() {
		showRecipes(c.argument, cfg.Policies)
		return errors.New("inspect explains links; for a key or a webhook, run oncegate report --link TOKEN_ID")
	}
	outcome := explain(c, cfg, p)
	showRecipes(c.argument, cfg.Policies)
	showDoubts(policies, p, c.argument)
	show("result", outcome)
	if outcome == result.Unguarded {
		return failure.Mark(errors.New("no policy guards this link"))
	}
	if !outcome.Passes() {
		return failure.Mark(errors.New(outcome.Message()))
	}
	return nil
}

// likeliest prefers the policy that accepts the token, by a signature before a pattern.
// Then comes the one that lists the link's path, then the default, and then one in whose format the token is.
func likeliest(policies []*settings.Policy, text string) *settings.Policy {
	score := func(p *settings.Policy) (points int) {
		_, err := signing.Read(p.Format, tokenIn(text, p).Token, client.Request{})
		for _, holds := range []bool{
			!p.IsCall(),
			err == nil && !p.IsOpaque,
			accepts(p, text),
			errors.Is(err, signing.ErrBadPayload),
			listsPathOf(p, text),
			p.Name == settings.DefaultPolicy,
			errors.Is(err, signing.ErrBadSignature),
		} {
			points *= 2
			if holds {
				points++
			}
		}
		return points
	}
	return slices.MaxFunc(policies, func(a, b *settings.Policy) int { return score(a) - score(b) })
}

// accepts reports a token that is valid under the policy, if it is looked for in this link at all.
func accepts(p *settings.Policy, text string) bool {
	_, err := signing.Read(p.Format, tokenIn(text, p).Token, client.Request{})
	return err == nil && !p.IsCall() && (!p.IsOpaque || !isOffItsPaths(p, text))
}

func isLink(text string) bool { return strings.HasPrefix(uriOf(text), "/") }

// isOffItsPaths is false for a link whose token is only ever posted. That leads to a page which is rightly not listed.
func isOffItsPaths(p *settings.Policy, text string) bool {
	mustBeListed := p.Paths != nil && !p.TakesTokenFromBody()
	if p.IsOpaque {
		mustBeListed = !p.HasOnlyBodySources()
	}
	return mustBeListed && isUnlistedLink(p, text)
}

func isUnlistedLink(p *settings.Policy, text string) bool {
	return isLink(text) && !listsPathOf(p, text)
}

func listsPathOf(p *settings.Policy, link string) bool {
	path, _, _ := strings.Cut(uriOf(link), "?")
	return p.ListsPath(path)
}

// aroundLink is what a person may copy along with a link.
const aroundLink = "<>\"' \t\r\n"

// uriOf is a link's path and query.
func uriOf(text string) string {
	link, _, _ := strings.Cut(strings.Trim(text, aroundLink), "#")
	_, rest, isWhole := strings.Cut(link, "://")
	if isWhole && !strings.HasPrefix(link, "/") {
		return rest[strings.IndexAny(rest+"/", "/?"):]
	}
	return link
}

func show(name string, value any) { fmt.Printf("%-9s %v\n", name+":", value) }

func explain(c call, cfg *settings.Config, p *settings.Policy) result.Result {
	listsIt := func(other *settings.Policy) bool { return listsPathOf(other, c.argument) }
	if p.IsOpaque && isOffItsPaths(p, c.argument) && !slices.ContainsFunc(cfg.Policies, listsIt) {
		show("cause", "the link's path matches no policy's paths, and an opaque token is guarded nowhere else; "+
			"if its page posts the token to a listed path, that request is guarded")
		return result.Unguarded
	}
	show("policy", p.Name)
	found := tokenIn(c.argument, p)
	if found.Err != nil {
		show("cause", found.Err)
		return result.RefusalFor(found.Err).Result
	}
	token, err := signing.Read(p.Format, found.Token, client.Request{})
	if err != nil {
		show("cause", diagnose(cfg, p, found.Token))
		return result.RefusalFor(err).Result
	}
	if p.Paths != nil && p.TakesTokenFromBody() && isUnlistedLink(p, c.argument) {
		show("note", "it is guarded only if the link's page posts it to one of the policy's paths")
	}
	showToken(p, token)

	// What the argument does not say of the request is taken to be what the token asks for.
	question := url.Values{
		"token":  {found.Token},
		"path":   {cmp.Or(found.Path, token.Field(p.PathField))},
		"method": {token.Field(p.MethodField)},
	}
	var v decision.Verdict
	err = c.readOnly(cfg, p, func(gate Gate) error {
		v = gate.Decide(decision.Request{
			Request: client.Request{Method: http.MethodGet, URI: "/?" + question.Encode()},
			Purpose: decision.Peek,
			Policy:  p.Name,
		})
		return nil
	})
	if err != nil {
		show("cause", err)
		return result.StoreUnavailable
	}
	showState(p, v)
	return v.Result
}

// showDoubts comes just before the result, where it is seen, since an ok would otherwise hide a wrong setting.
func showDoubts(policies []*settings.Policy, p *settings.Policy, text string) {
	if !accepts(p, text) {
		return
	}
	if isOffItsPaths(p, text) {
		show("warning", "the link's path matches none of the policy's paths; "+
			"correct paths or token_from, or the link is not fully guarded")
	}
	for _, other := range policies {
		if p.IsOpaque && looksSignedFor(other, text) {
			show("warning", "it also has the form of a token of policy "+other.Name+", with a bad signature; "+
				"inspect the whole link, or use --policy")
		}
	}
}

// looksSignedFor is better evidence than a token_pattern, which may be wide enough for any signed token.
func looksSignedFor(p *settings.Policy, token string) bool {
	return !p.IsUndated() && !isLink(token) && isWellFormed(p, token)
}

func showToken(p *settings.Policy, token signing.Token) {
	show("token id", token.ID)
	if p.IsOpaque {
		show("note", "it is well formed; only the application knows whether it is valid")
	} else {
		showSignedParts(p, token)
	}
	if p.ReleaseOn.Always {
		show("note", "under release_on: always, only the application knows whether it has been used")
	}
	show("store", p.Store.Label)
	if findSQLiteFile(p) != nil {
		show("note", "that file does not exist; to see the token's state, use the server's store and state_dir")
	}
}

// findSQLiteFile fails if the policy's store is a SQLite file that is not there.
func findSQLiteFile(p *settings.Policy) error {
	file, isSQLite := p.Store.Address.(sqlstore.SQLiteAddress)
	if !isSQLite {
		return nil
	}
	_, err := os.Stat(string(file))
	return err
}

func showSignedParts(p *settings.Policy, token signing.Token) {
	if !p.Store.Registry {
		show("subject", answer.EscapeSubject(token.Subject(p.SubjectField)))
	}
	show("payload", string(token.Payload))
	_, until := token.Valid(p.MaxAge)
	show("issued", describeTime(token.Issued(p.MaxAge)))
	show("expires", describeTime(until))
}

func showState(p *settings.Policy, v decision.Verdict) {
	if v.Result.Passes() && p.Store.Registry {
		show("subject", answer.EscapeSubject(v.Subject))
	}
	switch {
	case v.Result.Passes() && p.MaxUses == 1 && p.ReuseWindow == 0:
		show("state", "unspent")
	case v.Result.Passes():
		show("state", "has a use left")
	case v.Result == result.BadPayload:
		show("cause", "the payload lacks what the policy needs: "+
			"a UUID nonce in registry mode, or its path_field or method_field")
	case v.Result == result.NotYetValid && v.Token.IssuedAt.IsZero():
		show("cause", "it has only an expiry, which is further ahead than max_age; "+
			"max_age must be the link's real lifetime")
	case !v.FirstUse.IsZero():
		show("state", "spent at "+describeTime(v.FirstUse))
	case v.Outlived:
		show("cause", decision.WhyOutlived)
	case v.Result == result.StateLost && p.IsUndated():
		show("cause", "the store has lost data, and on_loss: refuse stops the whole policy for max_age after that")
	case v.Result == result.StateLost:
		show("cause", "since it was issued, the store lost data or the store settings changed, so a fence refuses it; "+
			"a new link will work")
	case v.Result == result.StoreUnavailable:
		show("cause", "the store does not answer; oncegate check says why")
	}
}

// tokenIn takes the token and the path out of a link, as the proxy would. Any other text is the token itself.
// It has an error only for a link that has a token, and would be refused for what stands beside it.
func tokenIn(text string, p *settings.Policy) locate.Found {
	if p.IsCall() { // Any text could be a key, and none is a link's.
		return locate.Found{}
	}
	_, err := p.Format.Verify(text, client.Request{})
	if err == nil && (!p.IsOpaque || !isLink(text)) || p.Signing.Kind().TokenIn != nil {
		return locate.Found{Token: strings.Trim(text, aroundLink)}
	}
	if takesAnyPage(p) && isLink(text) {
		return locate.Found{Token: cmp.Or(wellFormedPiece(p, text), text)}
	}
	link := client.Request{Method: http.MethodGet, URI: uriOf(text)}
	site := locate.NewSite(&p.Rules)
	found := site.Find(link, &p.Rules)
	if errors.Is(found.Err, locate.ErrMissing) && strings.HasPrefix(link.URI, "/") {
		found = site.Find(link, nil)
	}
	if found.Token == "" {
		return locate.Found{Token: signing.Unescape(strings.TrimSpace(text))}
	}
	found.Path = cmp.Or(found.Path, "/")
	return found
}

func diagnose(cfg *settings.Config, p *settings.Policy, raw string) string {
	for _, other := range cfg.Policies {
		if accepts(other, raw) && (!other.IsOpaque || !looksSignedFor(p, raw)) {
			return "it belongs to another policy; use --policy " + other.Name
		}
	}
	cause := signing.Diagnose(p.Signing, raw)
	if strings.Contains(raw, "://") && p.Signing.Kind().TokenIn == nil {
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
