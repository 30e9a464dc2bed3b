package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"oncegate/internal/httpserver"
	"oncegate/internal/settings"
)

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Validate the configuration, and reach each store",
		Long: "Validate the configuration, reach each store, and warn of settings that lose data.\n" +
			"The exit status is 2 for a wrong configuration, and 1 for a store that does not answer.",
		Example: "  oncegate check --config oncegate.yaml",
		Args:    wantArgs(0),
		RunE:    check,
	}
	cmd.Flags().String("policy", "", "reach only the store of the policy with this `name`")
	return cmd
}

func check(cmd *cobra.Command, _ []string) error {
	cfg, policies, err := loadPolicies(cmd)
	if err != nil {
		return err
	}
	out := cmd.OutOrStdout()
	for _, warning := range cfg.warnings {
		fmt.Fprintln(out, "warning:", warning)
	}
	var faults error
	said := map[string]bool{}
	for _, p := range policies {
		warnings, err := checkStore(cmd.Context(), cfg, p)
		if err != nil {
			faults = errors.Join(faults, fmt.Errorf("policy %s: %w", p.name, err))
			continue
		}
		for _, warning := range warnings {
			if line := "warning: " + p.store.label + ": " + warning; !said[line] {
				said[line] = true
				fmt.Fprintln(out, line)
			}
		}
		fmt.Fprintf(out, "ok: policy %s, max_age %s, store %s\n", p.name, p.maxAge, p.store.label)
	}
	return failed(faults)
}

func checkStore(ctx context.Context, cfg *config, p *policyConfig) (warnings []string, err error) {
	g, err := newGate(cfg, []*policyConfig{p}, slog.New(slog.DiscardHandler), true)
	if err != nil {
		return nil, err
	}
	defer g.close()
	s := g.stores[p.store]
	if err = s.ping(ctx); err == nil {
		warnings, err = s.advice(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("store %s: %w", p.store.label, err)
	}
	if fence := g.policies[p.name].fenceStatus(); fence.Active {
		warnings = append(warnings, fmt.Sprintf("it lost data (%s), so policy %s refuses tokens issued until %s",
			fence.Cause, p.name, fence.RefusesIssuedUntil.Format(time.RFC3339)))
	}
	return warnings, nil
}

func healthcheckCommand() *cobra.Command {
	var ready bool
	cmd := &cobra.Command{
		Use:   "healthcheck",
		Short: "Ask the running oncegate whether it is alive",
		Long:  "Ask /healthz at the listen address, and exit with 0 or 1. It is for containers with no shell, and needs no secret.",
		Args:  wantArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			report := &settings.Report{}
			top, _, err := readSources(cmd.Flags(), report)
			address, path := readAddress(top, "listen"), "/healthz"
			if err := errors.Join(err, report.Err()); err != nil {
				return err
			}
			if ready {
				path = "/readyz"
			}
			return failed(httpserver.Probe(cmd.Context(), address, path))
		},
	}
	cmd.Flags().BoolVar(&ready, "ready", false, "ask /readyz, which needs every store to answer")
	return cmd
}
