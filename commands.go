package main

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"oncegate/internal/cli"
	"oncegate/internal/failure"
	"oncegate/internal/httpserver"
	"oncegate/internal/settings"
	"oncegate/internal/store"
)

// commands is what each command does. internal/cli has their flags and their help.
func commands() cli.Actions {
	return cli.Actions{
		Version: buildVersion(), Serve: serveCommand, Sign: onePolicy(signCommand), Inspect: onePolicy(inspectCommand),
		Check: checkCommand, Purge: purgeCommand, Healthcheck: healthcheckCommand,
	}
}

func serveCommand(call cli.Call) error {
	load := func() (*config, error) {
		cfg, err := loadConfig(call.Flags)
		if err == nil && call.Dev {
			cfg.warnings = nil // they are about real deployments
			cfg.listen, cfg.metricsListen = httpserver.OnLoopback(cfg.listen), httpserver.OnLoopback(cfg.metricsListen)
		}
		return cfg, err
	}
	return serve(call.Context, load, func(cfg *config, address string) error {
		if !call.Dev {
			return nil
		}
		token, err := cfg.policies[0].sign(`{"user_id":123}`, time.Now())
		if err == nil {
			call.PrintTrial(address, token)
		}
		return err
	})
}

func signCommand(call cli.Call, cfg *config, p *policyConfig) error {
	signer := &policy{policyConfig: p, now: time.Now}
	if p.store.Registry { // only a registry needs its store
		g, err := quietGate(cfg, false, p)
		if err != nil {
			return failure.Of(err)
		}
		defer g.close()
		signer = g.policies[p.name]
	}
	token, err := signer.issue(call.Context, call.Text)
	if err == nil {
		fmt.Println(token.Token)
	} else if errors.Is(err, store.ErrRejected) {
		return failure.Of(err)
	}
	return err
}

func checkCommand(call cli.Call) error {
	cfg, policies, err := loadPolicies(call)
	if err != nil {
		return err
	}
	for _, warning := range cfg.warnings {
		fmt.Println("warning:", warning)
	}
	said := map[string]bool{}
	for _, p := range policies {
		warnings, fault := checkStore(call, cfg, p)
		if fault != nil {
			err = errors.Join(err, fmt.Errorf("policy %s: %w", p.name, fault))
			continue
		}
		for _, warning := range warnings {
			if line := "warning: " + p.store.Label + ": " + warning; !said[line] {
				said[line] = true
				fmt.Println(line)
			}
		}
		fmt.Printf("ok: policy %s, max_age %s, store %s\n", p.name, p.maxAge, p.store.Label)
	}
	return failure.Of(err)
}

func checkStore(call cli.Call, cfg *config, p *policyConfig) (warnings []string, err error) {
	g, err := quietGate(cfg, true, p)
	if err != nil {
		return nil, err
	}
	defer g.close()
	if err = g.stores[p.store].Ping(call.Context); err == nil {
		warnings, err = g.stores[p.store].Advice(call.Context)
	}
	if err != nil {
		return nil, fmt.Errorf("store %s: %w", p.store.Label, err)
	}
	if fence := g.policies[p.name].knownFence(); fence.Active {
		warnings = append(warnings, fmt.Sprintf("it lost data (%s), so policy %s refuses tokens issued until %s",
			fence.Cause, p.name, fence.RefusesIssuedUntil.Format(time.RFC3339)))
	}
	return warnings, nil
}

func purgeCommand(call cli.Call) error {
	cfg, policies, err := loadPolicies(call)
	if err != nil {
		return err
	}
	policies = slices.DeleteFunc(slices.Clone(policies), func(p *policyConfig) bool { return p.store.IsRedis() })
	g, err := quietGate(cfg, false, policies...)
	if err != nil {
		return failure.Of(err)
	}
	defer g.close()
	var total int64
	for _, p := range policies {
		deleted, fault := g.purge(call.Context, g.policies[p.name])
		if total += deleted; fault != nil {
			err = errors.Join(err, fmt.Errorf("policy %s: store %s: %w", p.name, p.store.Label, fault))
		}
	}
	fmt.Println(total)
	return failure.Of(err)
}

// healthcheckCommand reads only the address, so it needs no secret.
func healthcheckCommand(call cli.Call) error {
	report := &settings.Report{}
	top, _, err := readSources(call.Flags, report)
	address, path := readAddress(top, "listen"), "/healthz"
	if err := errors.Join(err, report.Err()); err != nil {
		return err
	}
	if call.Ready {
		path = "/readyz"
	}
	return failure.Of(httpserver.Probe(call.Context, address, path))
}

func quietGate(cfg *config, lookOnly bool, policies ...*policyConfig) (*gate, error) {
	return newGate(cfg, policies, newMetrics(), slog.New(slog.DiscardHandler), lookOnly)
}

// loadPolicies loads the configuration, and picks the policy that --policy names, or else all of them.
func loadPolicies(call cli.Call) (*config, []*policyConfig, error) {
	cfg, err := loadConfig(call.Flags)
	if err != nil {
		return nil, nil, err
	}
	if call.Policy == "" {
		return cfg, cfg.policies, nil
	}
	policies, err := cfg.named(call.Policy)
	return cfg, policies, err
}

// onePolicy runs a command on the policy that --policy names, or the only one, or else the default one.
func onePolicy(do func(cli.Call, *config, *policyConfig) error) func(cli.Call) error {
	return func(call cli.Call) error {
		cfg, policies, err := loadPolicies(call)
		if err == nil && len(policies) > 1 {
			policies, err = cfg.named(defaultPolicy)
		}
		if err != nil {
			return err
		}
		return do(call, cfg, policies[0])
	}
}

func (cfg *config) named(name string) ([]*policyConfig, error) {
	var names []string
	for _, p := range cfg.policies {
		if p.name == name {
			return []*policyConfig{p}, nil
		}
		names = append(names, p.name)
	}
	return nil, fmt.Errorf("--policy must be one of: %s", strings.Join(names, ", "))
}
