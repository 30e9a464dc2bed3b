package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"
	"time"

	"oncegate/internal/answer"
	"oncegate/internal/cli"
	"oncegate/internal/failure"
	"oncegate/internal/locate"
	"oncegate/internal/signing"
	"oncegate/internal/tidy"
)

func inspectCommand(call cli.Call, cfg *config, p *policyConfig) error {
	result := inspect(cfg, p, call.Text)
	if show("result", result); !result.Passes() {
		return failure.Of(errors.New(result.Message()))
	}
	return nil
}

func show(name string, value any) { fmt.Printf("%-9s %v\n", name+":", value) }

func inspect(cfg *config, p *policyConfig, text string) answer.Result {
	show("policy", p.name)
	raw, path := tokenIn(text, p)
	token, err := p.read(raw)
	if err != nil {
		show("cause", diagnose(cfg, p, raw))
		return answer.RefusalFor(err).Result
	}
	show("token id", token.ID)
	if !p.store.Registry {
		show("subject", answer.EscapeSubject(token.Subject(p.subjectField)))
	}
	show("payload", string(token.Payload))
	_, until := token.Valid(p.maxAge)
	show("issued", describeTime(token.Issued(p.maxAge)))
	show("expires", describeTime(until))
	show("store", p.store.Label)
	if _, err := os.Stat(p.store.SQLitePath); p.store.SQLitePath != "" && err != nil {
		show("note", "that file does not exist; to see the token's state, use the server's store and state_dir")
	}

	g, err := quietGate(cfg, true, p)
	if err != nil {
		show("cause", err)
		return answer.StoreUnavailable
	}
	defer g.close()
	v := g.policies[p.name].verify(request{token: raw, path: cmp.Or(path, token.Field(p.pathField)), anyMethod: true, peek: true, maxPayload: signing.MaxPayload})
	switch {
	case v.Result.Passes():
		if p.store.Registry {
			show("subject", answer.EscapeSubject(v.Subject))
		}
		show("state", map[bool]string{true: "unspent", false: "has a use left"}[p.maxUses == 1 && p.reuseWindow == 0])
	case v.Result == answer.BadPayload:
		show("cause", "the payload lacks what the policy needs: a UUID nonce in registry mode, or its path_field or method_field")
	case !v.FirstUse.IsZero():
		show("state", "spent at "+describeTime(v.FirstUse))
	case v.Result == answer.StoreUnavailable:
		show("cause", "the store does not answer; oncegate check says why")
	}
	return v.Result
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
