package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"oncegate/internal/locate"
	"oncegate/internal/signing"
	"oncegate/internal/tidy"
)

func inspectCommand() *cobra.Command {
	return addPolicyFlag(&cobra.Command{
		Use:   "inspect TOKEN",
		Short: "Explain a token or a link, without spending it",
		Long: "Show a token's age, payload and state, or the likely cause of its refusal.\n" +
			"TOKEN may be a whole link, or - for standard input. The exit status is 0 if it would pass.",
		Example: "  oncegate inspect 'https://example.com/reset?token=...'",
		Args:    wantArgs(1),
		RunE: withPolicyAndText(func(cmd *cobra.Command, cfg *config, p *policyConfig, text string) error {
			show := func(name string, value any) { fmt.Fprintf(cmd.OutOrStdout(), "%-9s %v\n", name+":", value) }
			result := inspect(cfg, p, text, show)
			show("result", result)
			if !result.passes() {
				return failed(errors.New(results[result].message))
			}
			return nil
		}),
	})
}

func inspect(cfg *config, p *policyConfig, text string, show func(string, any)) result {
	show("policy", p.name)
	raw, path := tokenIn(text, p)
	token, err := p.read(raw)
	if err != nil {
		show("cause", diagnose(cfg, p, raw))
		return refusalFor(err).result
	}
	show("token id", token.ID)
	if !p.store.registry {
		show("subject", escapeSubject(token.Subject(p.subjectField)))
	}
	show("payload", string(token.Payload))
	_, until := token.Valid(p.maxAge)
	show("issued", describeTime(token.Issued(p.maxAge)))
	show("expires", describeTime(until))
	show("store", p.store.label)
	if _, err := os.Stat(p.store.sqlitePath); p.store.sqlitePath != "" && err != nil {
		show("note", "that file does not exist; to see the token's state, use the server's store and state_dir")
	}

	g, err := newGate(cfg, []*policyConfig{p}, slog.New(slog.DiscardHandler), true)
	if err != nil {
		show("cause", err)
		return resultStoreUnavailable
	}
	defer g.close()
	v := g.policies[p.name].verify(request{token: raw, path: cmp.Or(path, token.Field(p.pathField)), anyMethod: true, peek: true, maxPayload: signing.MaxPayload})
	switch {
	case v.result.passes():
		if p.store.registry {
			show("subject", escapeSubject(v.subject))
		}
		show("state", map[bool]string{true: "unspent", false: "has a use left"}[p.maxUses == 1 && p.reuseWindow == 0])
	case v.result == resultBadPayload:
		show("cause", "the payload lacks what the policy needs: a UUID nonce in registry mode, or its path_field or method_field")
	case !v.firstUse.IsZero():
		show("state", "spent at "+describeTime(v.firstUse))
	case v.result == resultStoreUnavailable:
		show("cause", "the store does not answer; oncegate check says why")
	}
	return v.result
}

// tokenIn takes the token and the path out of a link. Any other text is the token itself.
func tokenIn(text string, p *policyConfig) (token, path string) {
	if _, err := p.format.Verify(text); err == nil {
		return text, ""
	}
	link, _, _ := strings.Cut(strings.TrimSpace(text), "#")
	if u, err := url.Parse(link); err == nil && u.Host != "" {
		link = u.RequestURI()
	}
	if token, err := locate.InGatewayRequest(p.tokenFrom, link, nil); err == nil {
		return token, locate.Path(link)
	}
	return tidy.Unescape(strings.TrimSpace(text)), ""
}

func diagnose(cfg *config, p *policyConfig, raw string) string {
	for _, other := range cfg.policies {
		if _, err := other.read(raw); err == nil {
			return "it belongs to another policy; use --policy " + other.name
		}
	}
	cause := signing.Diagnose(p.signing, raw)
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
