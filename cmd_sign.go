package main

import (
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"oncegate/internal/store"
)

func signCommand() *cobra.Command {
	return addPolicyFlag(&cobra.Command{
		Use:   "sign PAYLOAD",
		Short: "Print a new token",
		Long: "Print a token for PAYLOAD, and nothing else. With - it reads standard input.\n" +
			"A JSON object with no nonce field gains a random one, so that no two tokens are alike.\n" +
			"In registry mode, PAYLOAD names the user, and the token's row is inserted.",
		Example: `  oncegate sign --policy reset '{"user_id": 123}'`,
		Args:    wantArgs(1),
		RunE: withPolicyAndText(func(cmd *cobra.Command, cfg *config, p *policyConfig, payload string) error {
			if !p.store.registry { // only a registry needs its store
				token, err := p.sign(payload, time.Now())
				return printToken(cmd, token, err)
			}
			g, err := newGate(cfg, []*policyConfig{p}, slog.New(slog.DiscardHandler), false)
			if err != nil {
				return failed(err)
			}
			defer g.close()
			token, err := g.policies[p.name].issue(cmd.Context(), payload)
			if errors.Is(err, store.ErrRejected) {
				return failed(err)
			}
			return printToken(cmd, token.Token, err)
		}),
	})
}

func printToken(cmd *cobra.Command, token string, err error) error {
	if err == nil {
		fmt.Fprintln(cmd.OutOrStdout(), token)
	}
	return err
}
