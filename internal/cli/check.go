package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"oncegate/internal/decision"
	"oncegate/internal/settings"
)

func (core Core) checkCommand() *cobra.Command {
	return core.bindPolicies(check, &cobra.Command{
		Use:   "check",
		Short: "Validate the configuration, and reach each store",
		Long: "Validate the configuration, reach each store, and warn of settings that lose data.\n" +
			"The exit status is 2 for a wrong configuration, and 1 for a store that does not answer.",
		Example: "  oncegate check --config oncegate.yaml",
	})
}

func check(c call, cfg *settings.Config, policies []*settings.Policy) (faults error) {
	for _, warning := range cfg.Warnings {
		fmt.Println("warning:", warning)
	}
	said := map[string]bool{}
	for _, p := range policies {
		var warnings []string
		err := c.readOnly(cfg, p, func(policy decision.Policy) (err error) {
			warnings, err = policy.Check(c.ctx)
			return err
		})
		if err != nil {
			faults = errors.Join(faults, fmt.Errorf("policy %s: %w", p.Name, err))
			continue
		}
		for _, warning := range warnings {
			if line := "warning: " + p.Store.Label + ": " + warning; !said[line] {
				said[line] = true
				fmt.Println(line)
			}
		}
		fmt.Printf("ok: policy %s, max_age %s, store %s\n", p.Name, p.MaxAge, p.Store.Label)
	}
	return decision.Failure(faults)
}
