package main

import (
	"errors"
	"log/slog"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"
	"github.com/spf13/viper"

	"oncegate/internal/httpserver"
	"oncegate/internal/settings"
)

const (
	defaultPolicy  = "default"
	spendOnConfirm = "confirm"
	spendOnSubmit  = "submit"
)

var adminTokenRule = regexp.MustCompile(`^\S.{14,}\S$`)

type config struct {
	listen, metricsListen string
	stateDir              string
	adminToken            string
	logLevel              slog.Level
	logJSON               bool
	policies              []*policyConfig
	warnings              []string
}

// loadConfig returns settings that are valid, or an error that lists every fault.
func loadConfig(flags *pflag.FlagSet) (*config, error) {
	report := &settings.Report{}
	top, policies, err := readSources(flags, report)
	if err != nil {
		return nil, err
	}
	cfg := readServer(top)
	if policies == nil {
		policies = []settings.Policy{{Name: defaultPolicy}}
	} else {
		readPolicy(top, "", cfg.stateDir) // for the faults in keys that every policy overrides
	}
	for _, named := range policies {
		cfg.policies = append(cfg.policies, readPolicy(top.For(named), named.Name, cfg.stateDir))
	}
	if !slices.ContainsFunc(cfg.policies, (*policyConfig).broken) {
		checkSharing(cfg.policies, report)
	}
	checkIdleKeys(top, policies, cfg.policies)
	cfg.warnings = report.Warnings
	return cfg, report.Err()
}

// readSources layers the top-level keys: flags beat the environment, which beats the file.
func readSources(flags *pflag.FlagSet, report *settings.Report) (settings.Reader, []settings.Policy, error) {
	var file settings.File
	var err error
	path := os.Getenv(settings.ConfigEnv)
	if flags.Changed("config") {
		path, _ = flags.GetString("config")
	}
	if path != "" {
		file, err = settings.ReadFile(path, report)
	}
	settings.CheckEnvironment(report)

	top := viper.New()
	top.AllowEmptyEnv(true)
	err = errors.Join(err, top.MergeConfigMap(file.Values))
	for _, key := range settings.Keys {
		top.SetDefault(key.Name, key.Default)
		err = errors.Join(err, top.BindEnv(key.Name, key.Env()))
		if flag := flags.Lookup(key.Flag()); flag != nil {
			err = errors.Join(err, top.BindPFlag(key.Name, flag))
		}
	}
	return settings.NewReader(top, file.Values, flags, report), file.Policies, err
}

func readServer(r settings.Reader) *config {
	cfg := &config{
		listen:        readAddress(r, "listen"),
		metricsListen: readAddress(r, "metrics_listen"),
		stateDir:      r.Text("state_dir"),
		logJSON:       r.Choice("log_format", "text", "json") == "json",
	}
	_ = cfg.logLevel.UnmarshalText([]byte(r.Choice("log_level", "debug", "info", "warn", "error"))) // Choice reports it
	if cfg.adminToken, _ = r.Secret("admin_token"); cfg.adminToken != "" && !adminTokenRule.MatchString(cfg.adminToken) {
		r.Fault("admin_token", "must be 16 or more characters, with no space at either end and no line break")
	}
	if cfg.metricsListen == cfg.listen && !strings.HasSuffix(cfg.listen, ":0") {
		r.Fault("metrics_listen", "is the same as listen; remove it to serve /metrics there")
	}
	return cfg
}

func readAddress(r settings.Reader, key string) string {
	address := r.Text(key)
	if network, path := httpserver.Split(address); address == "" || network == "unix" && path != "" {
		return address
	}
	_, port, _ := net.SplitHostPort(address)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		r.Fault(key, "must be host:port, such as 127.0.0.1:9180, or unix:PATH")
	}
	return address
}

// checkSharing refuses two policies of which one would undo the other's promise.
func checkSharing(policies []*policyConfig, report *settings.Report) {
	for i, a := range policies {
		for _, b := range policies[:i] {
			if slices.ContainsFunc(a.format.Signers(), b.accepts) && a.store.Place() != b.store.Place() {
				report.Fault("policies", "%s and %s accept the same tokens, but record them in different places; "+
					"give each its own salt or key, or both the same store, key_prefix, mode and registry_table", b.name, a.name)
			}
			if a.store.Place() == b.store.Place() && a.store.TrustEmpty != b.store.TrustEmpty {
				report.Fault("trust_empty_store", "must be the same for %s and %s, which share a store", b.name, a.name)
			}
		}
	}
}

func (p *policyConfig) accepts(signer string) bool {
	return slices.Contains(p.format.Signers(), signer)
}

// checkIdleKeys names the keys that would have no effect: a policy's own that it does not read,
// and top-level ones that no policy reads.
func checkIdleKeys(top settings.Reader, typed []settings.Policy, policies []*policyConfig) {
	check := func(reads func(*policyConfig) bool, report func(settings.Reader, string, string, ...any), why string, keys ...string) {
		for i, p := range policies {
			for _, key := range keys {
				if r := top.For(typed[i]); !reads(p) && r.Changed(key) && (r.Owns(key) || !slices.ContainsFunc(policies, reads)) {
					report(r, key, "%s", why)
				}
			}
		}
	}
	for _, keys := range [][]string{
		{"secret", "secret_file", "fallback_secrets"}, {"salt"}, {"separator"}, {"key_derivation"}, {"payload"},
		{"public_key_file"}, {"issuer"}, {"audience"},
	} {
		check(func(p *policyConfig) bool { return p.signing.Reads(keys[0]) }, settings.Reader.Fault,
			"does not apply to the policy's format, with its algorithm and key_derivation", keys...)
	}
	// These are no fault, so that ONCEGATE_STORE can point one file at another kind of store.
	check(func(p *policyConfig) bool { return p.store.IsRedis() }, settings.Reader.Warn,
		"has no effect, since the store is not Redis", "key_prefix", "on_loss", "trust_empty_store")
	check(func(p *policyConfig) bool { return !p.store.IsRedis() }, settings.Reader.Warn,
		"has no effect, since Redis keeps no history", "history")
	check(func(p *policyConfig) bool { return p.store.UsesTLS() }, settings.Reader.Warn,
		"has no effect, since the store is not reached over TLS", "store_ca_file")
}
