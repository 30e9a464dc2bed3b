package cli

// These commands each make one call to a policy, and print its result.

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"oncegate/internal/audit"
	"oncegate/internal/failure"
	"oncegate/internal/settings"
	"oncegate/internal/store"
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
	faults = audit.CouldOpen(cfg.AuditLog)
	said := map[string]bool{}
	for _, p := range policies {
		var advice store.Advice
		err := c.readOnly(cfg, p, func(gate Gate) (err error) {
			advice, err = gate.ForCommand(p.Name).Check(c.ctx)
			return err
		})
		if err != nil {
			faults = errors.Join(faults, fmt.Errorf("policy %s: %w", p.Name, err))
			continue
		}
		for _, warning := range advice.Warnings {
			line := "warning: " + p.Store.Label + ": " + warning
			if !said[line] {
				said[line] = true
				fmt.Println(line)
			}
		}
		where := p.Store.Label
		if advice.Schema != "" {
			where += ", schema " + advice.Schema
		}
		trial := ""
		if p.OnTrial {
			trial = ", on trial"
		}
		fmt.Printf("ok: policy %s, max_age %s, store %s%s\n", p.Name, p.MaxAge, where, trial)
	}
	return failure.Mark(faults)
}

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
		deleted, fault := gate.ForCommand(p.Name).Purge(c.ctx)
		total += deleted
		if fault != nil {
			err = errors.Join(err, fmt.Errorf("policy %s: store %s: %w", p.Name, p.Store.Label, fault))
		}
	}
	fmt.Println(total)
	return failure.Mark(err)
}

func (core Core) signCommand() *cobra.Command {
	return core.bindOnePolicy(sign, &cobra.Command{
		Use:   "sign PAYLOAD",
		Short: "Print a new token",
		Long: "Print a token for PAYLOAD, and nothing else. With - it reads standard input.\n" +
			"A JSON object with no nonce field gains a random one, so that no two tokens are alike.\n" +
			"In registry mode, PAYLOAD names the user, and the token's row is inserted.",
		Example: `  oncegate sign --policy reset '{"user_id": 123}'`,
	})
}

func sign(c call, cfg *settings.Config, p *settings.Policy) error {
	var withStore []*settings.Policy
	if p.Store.Registry { // Only a registry needs its store to issue a token.
		withStore = append(withStore, p)
	}
	gate, err := c.OpenGate(cfg, false, withStore...)
	if err != nil {
		return err
	}
	defer gate.Close()
	issued, err := gate.ForCommand(p.Name).Issue(c.ctx, c.argument)
	if err == nil {
		fmt.Println(issued.Token)
	} else if errors.Is(err, store.ErrRejected) {
		return failure.Mark(err)
	}
	return err
}

func (core Core) versionCommand() *cobra.Command {
	return core.bind(printVersion, &cobra.Command{Use: "version", Short: "Print the version"})
}

func printVersion(c call) error {
	fmt.Println("oncegate", c.Version)
	return nil
}
