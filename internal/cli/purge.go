package cli

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"oncegate/internal/decision"
	"oncegate/internal/settings"
)

func (core Core) purgeCommand() *cobra.Command {
	return core.bindPolicies(purge, &cobra.Command{
		Use:   "purge",
		Short: "Delete SQL rows that are past history, and print how many",
		Long: "Delete the rows whose tokens expired more than history ago, and print how many.\n" +
			"The server does this by itself for oncegate's own tables. Only purge cleans a registry_table.\n" +
			"It works in small batches, and is safe to run beside the server.",
	})
}

func purge(c call, cfg *settings.Config, policies []*settings.Policy) error {
	policies = slices.DeleteFunc(slices.Clone(policies), func(p *settings.Policy) bool { return p.Store.IsRedis })
	gate, err := c.OpenGate(cfg, false, policies...)
	if err != nil {
		return err
	}
	defer gate.Close()
	var total int64
	for _, p := range policies {
		policy, _ := gate.Policy(p.Name)
		deleted, fault := policy.Purge(c.ctx)
		if total += deleted; fault != nil {
			err = errors.Join(err, fmt.Errorf("policy %s: store %s: %w", p.Name, p.Store.Label, fault))
		}
	}
	fmt.Println(total)
	return decision.Failure(err)
}
