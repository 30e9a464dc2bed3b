package main

import (
	"cmp"
	"errors"
	"log/slog"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"
	"github.com/spf13/viper"

	"oncegate/internal/httpserver"
	"oncegate/internal/locate"
	"oncegate/internal/pages"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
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

// policyConfig is one kind of token.
type policyConfig struct {
	name                   string
	signing                signing.Options
	format                 signing.Format
	maxAge                 time.Duration
	clockSkew              time.Duration
	subjectField           string
	store                  storeConfig
	storeTimeout           time.Duration
	ignoreLoss             bool
	tokenFrom              []locate.Source
	spendOn                string
	maxUses                int
	reuseWindow            time.Duration
	pathField, methodField string
	pages                  pages.Set
	history                time.Duration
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
	return settings.NewReader(top, flags, report), file.Policies, err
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

func readPolicy(r settings.Reader, name, stateDir string) *policyConfig {
	p := &policyConfig{
		name:         name,
		maxAge:       r.Duration("max_age", time.Second),
		clockSkew:    r.Duration("clock_skew", 0),
		store:        readStore(r, stateDir),
		storeTimeout: r.Duration("store_timeout", time.Millisecond),
		history:      r.Duration("history", 0),
		ignoreLoss:   r.Choice("on_loss", "refuse", "allow") == "allow",
	}
	p.readSigning(r)
	p.readLinkSettings(r)
	return p
}

// readSigning reads only the keys that the format has, so that formats can share the top-level keys.
func (p *policyConfig) readSigning(r settings.Reader) {
	var formats []string
	for _, kind := range signing.Kinds {
		formats = append(formats, kind.Name)
	}
	o := &p.signing
	o.Format, o.MaxAge = r.Choice("format", formats...), p.maxAge
	o.KeyDerivation = r.Choice("key_derivation", signing.KeyDerivations...)
	text := r.Choice("payload", "json", "text") == "text"
	if !r.IsPolicy() { // the rest depends on each policy's format
		return
	}
	o.Algorithm, o.Text = r.Choice("algorithm", o.Kind().Algorithms...), text && o.Reads("payload")
	o.Salt, o.Separator, o.Issuer, o.Audience = r.Text("salt"), r.Text("separator"), r.Text("issuer"), r.Text("audience")
	p.subjectField = cmp.Or(r.Text("subject_field"), o.Kind().SubjectField)
	if o.Reads("secret") {
		secret, given := r.Secret("secret")
		if o.Secrets = append([]string{secret}, r.List("fallback_secrets")...); !given {
			r.Fault("secret", "policy %s has none; set secret, secret_file or ONCEGATE_SECRET "+
				"to the key that the application signs with, such as Django's SECRET_KEY", p.name)
		}
	}
	var err error
	if path := r.Text("public_key_file"); o.Reads("public_key_file") && path != "" {
		if o.PublicKeys, err = settings.ReadText(path); err != nil {
			r.Fault("public_key_file", "%v", err)
			return
		}
	}
	p.format, err = signing.New(*o)
	if setting, ok := errors.AsType[signing.SettingError](err); ok {
		r.Fault(setting.Key, "%s", setting.Problem)
	}
	if o.Reads("salt") && o.Salt == "" {
		r.Warn("salt", "policy %s has none, so it accepts whatever the application signs with a default salt; give each purpose its own", p.name)
	}
	if o.Reads("audience") && o.Audience == "" {
		r.Warn("audience", "policy %s has none, so it accepts every JWT of that key; give each purpose its own", p.name)
	}
}

// readLinkSettings reads how a token arrives, and how often it passes.
func (p *policyConfig) readLinkSettings(r settings.Reader) {
	p.spendOn = r.Choice("spend_on", "request", spendOnConfirm, spendOnSubmit)
	p.maxUses, p.reuseWindow = r.Number("max_uses", 10000), r.Duration("reuse_window", 0)
	p.pathField, p.methodField = r.Text("path_field"), r.Text("method_field")
	from := map[string]bool{}
	for _, item := range r.List("token_from") {
		source, err := locate.ParseSource(item)
		if err != nil {
			r.Fault("token_from", "%v", err)
		}
		p.tokenFrom, from[source.Kind] = append(p.tokenFrom, source), true
	}
	if folder := r.Text("pages_dir"); folder != "" {
		var err error
		if p.pages, err = pages.Load(folder); err != nil {
			r.Fault("pages_dir", "%v", err)
		}
	}
	for _, clash := range []struct {
		found    bool
		key, why string
	}{
		{len(from) == 0, "token_from", "names no place"},
		{p.maxUses > 1 && p.store.registry, "max_uses", "must be 1 in registry mode, where a row is used or is not"},
		{p.pathField != "" && p.signing.Text, "path_field", "needs payload: json"},
		{p.methodField != "" && p.signing.Text, "method_field", "needs payload: json"},
		{p.pathField != "" && from["path"], "path_field", "cannot go with a path in token_from: a token cannot name a path that holds it"},
		{p.spendOn == spendOnConfirm && !from["query"] && !from["path"] && !from["cookie"], "spend_on", "confirm needs a token that a browser sends again: in the query, the path or a cookie"},
	} {
		if clash.found && r.IsPolicy() {
			r.Fault(clash.key, "%s", clash.why)
		}
	}
}

func (p *policyConfig) broken() bool {
	return p.format == nil || slices.Contains(p.signing.Secrets, "") || p.store.label == ""
}

// checkSharing refuses two policies of which one would undo the other's promise.
func checkSharing(policies []*policyConfig, report *settings.Report) {
	for i, a := range policies {
		for _, b := range policies[:i] {
			if slices.ContainsFunc(a.format.Signers(), b.accepts) && a.store.place() != b.store.place() {
				report.Fault("policies", "%s and %s accept the same tokens, but record them in different places; "+
					"give each its own salt or key, or both the same store, key_prefix, mode and registry_table", b.name, a.name)
			}
			if a.store.place() == b.store.place() && a.store.trustEmpty != b.store.trustEmpty {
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
	check(func(p *policyConfig) bool { return p.store.isRedis() }, settings.Reader.Warn,
		"has no effect, since the store is not Redis", "key_prefix", "on_loss", "trust_empty_store")
	check(func(p *policyConfig) bool { return !p.store.isRedis() }, settings.Reader.Warn,
		"has no effect, since Redis keeps no history", "history")
	check(func(p *policyConfig) bool { return p.store.redis.UsesTLS() || p.store.isPostgres() }, settings.Reader.Warn,
		"has no effect, since the store is not reached over TLS", "store_ca_file")
}
