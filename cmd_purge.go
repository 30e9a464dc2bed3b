package main

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/spf13/cobra"
)

func purgeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "purge",
		Short: "Delete SQL rows that are past history, and print how many",
		Long: "Delete the rows whose tokens expired more than history ago, and print how many.\n" +
			"The server does this by itself for oncegate's own tables. Only purge cleans a registry_table.\n" +
			"It works in small batches, and is safe to run beside the server.",
		Args: wantArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, policies, err := loadPolicies(cmd)
			if err != nil {
				return err
			}
			policies = slices.DeleteFunc(slices.Clone(policies), func(p *policyConfig) bool { return p.store.isRedis() })
			g, err := newGate(cfg, policies, slog.New(slog.DiscardHandler), false)
			if err != nil {
				return failed(err)
			}
			defer g.close()
			var total int64
			for _, p := range policies {
				deleted, failure := g.purge(cmd.Context(), g.policies[p.name])
				if total += deleted; failure != nil {
					err = errors.Join(err, fmt.Errorf("policy %s: store %s: %w", p.name, p.store.label, failure))
				}
			}
			fmt.Fprintln(cmd.OutOrStdout(), total)
			return failed(err)
		},
	}
	cmd.Flags().String("policy", "", "purge only for the policy with this `name`")
	return cmd
}
