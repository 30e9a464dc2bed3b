package main

import (
	"cmp"
	"errors"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"
	"github.com/spf13/viper"

	"oncegate/internal/settings"
	"oncegate/internal/web"
	"oncegate/internal/web/pages"
)

var adminTokenRule = regexp.MustCompile(`^\S.{14,}\S$`)

// loadConfig returns settings that are valid, or an error that lists every fault.
func loadConfig(flags *pflag.FlagSet) (*settings.Config, error) {
	report := &settings.Report{}
	top, policies, err := readLayers(flags, report)
	if err != nil {
		return nil, err
	}
	cfg := readServer(top)
	if policies == nil {
		policies = []settings.Section{{Name: settings.DefaultPolicy}}
	} else {
		readPolicy(top, "", cfg.StateDir) // This finds the faults in top-level keys that every policy overrides.
	}
	for _, named := range policies {
		cfg.Policies = append(cfg.Policies, readPolicy(top.For(named), named.Name, cfg.StateDir))
	}
	keyOrStoreUnknown := func(p *settings.Policy) bool {
		return p.Format == nil || slices.Contains(p.Signing.Secrets, "") || p.Store.Address == nil
	}
	if !slices.ContainsFunc(cfg.Policies, keyOrStoreUnknown) {
		checkSharing(cfg.Policies, report)
	}
	checkUnusedKeys(top, policies, cfg.Policies)
	cfg.Warnings = report.Warnings
	return cfg, report.Err()
}

// loadListen reads only the address, so that healthcheck needs no secret.
func loadListen(flags *pflag.FlagSet) (string, error) {
	report := &settings.Report{}
	top, _, err := readLayers(flags, report)
	address := readAddress(top, "listen")
	return address, errors.Join(err, report.Err())
}

// readLayers layers the top-level keys: flags beat the environment, which beats the file.
func readLayers(flags *pflag.FlagSet, report *settings.Report) (settings.Reader, []settings.Section, error) {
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

func readServer(r settings.Reader) *settings.Config {
	cfg := &settings.Config{
		Listen:         readAddress(r, "listen"),
		MetricsListen:  readAddress(r, "metrics_listen"),
		MaxConnections: r.Number("max_connections", 1_000_000),
		StateDir:       r.Text("state_dir"),
		LogJSON:        r.Choice("log_format", "text", "json") == "json",
	}
	_ = cfg.LogLevel.UnmarshalText([]byte(r.Choice("log_level", "debug", "info", "warn", "error"))) // Choice reports a fault.
	if cfg.AdminToken, _ = r.Secret("admin_token"); cfg.AdminToken != "" && !adminTokenRule.MatchString(cfg.AdminToken) {
		r.Fault("admin_token", "must be 16 or more characters, with no space at either end and no line break")
	}
	if cfg.MetricsListen == cfg.Listen && !strings.HasSuffix(cfg.Listen, ":0") {
		r.Fault("metrics_listen", "is the same as listen; remove it to serve /metrics there")
	}
	return cfg
}

func readAddress(r settings.Reader, key string) string {
	address := r.Text(key)
	if network, path := web.SplitAddress(address); address == "" || network == "unix" && path != "" {
		return address
	}
	_, port, _ := net.SplitHostPort(address)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		r.Fault(key, "must be host:port, such as 127.0.0.1:9180, or unix:PATH")
	}
	return address
}

func readPolicy(r settings.Reader, name, stateDir string) *settings.Policy {
	p := &settings.Policy{
		Name:         name,
		MaxAge:       r.Duration("max_age", time.Second),
		ClockSkew:    r.Duration("clock_skew", 0),
		Store:        r.Store(stateDir),
		StoreTimeout: r.Duration("store_timeout", time.Millisecond),
		KeepHistory:  r.Duration("history", 0),
		IgnoreFence:  r.Choice("on_loss", "refuse", "allow") == "allow",
		TokenFrom:    r.Sources(),
		SpendOn:      r.Choice("spend_on", "request", settings.SpendOnConfirm, settings.SpendOnSubmit),
		MaxUses:      r.Number("max_uses", 10000),
		ReuseWindow:  r.Duration("reuse_window", 0),
		PathField:    r.Text("path_field"),
		MethodField:  r.Text("method_field"),
	}
	p.Signing.MaxAge = p.MaxAge
	p.Format = r.Format(&p.Signing)
	if folder := r.Text("pages_dir"); folder != "" {
		var err error
		if p.Pages, err = pages.Load(folder); err != nil {
			r.Fault("pages_dir", "%v", err)
		}
	}
	if r.IsPolicy() {
		p.SubjectField = cmp.Or(r.Text("subject_field"), p.Signing.Kind().SubjectField)
		checkClashes(r, p)
	}
	return p
}

// checkClashes refuses keys of one policy that cannot go together.
func checkClashes(r settings.Reader, p *settings.Policy) {
	from := map[string]bool{}
	for _, source := range p.TokenFrom {
		from[source.Kind] = true
	}
	refuse := func(clashes bool, key, why string) {
		if clashes {
			r.Fault(key, "%s", why)
		}
	}
	refuse(len(from) == 0, "token_from", "names no place")
	refuse(p.MaxUses > 1 && p.Store.Registry, "max_uses", "must be 1 in registry mode, where a row is used or is not")
	refuse(p.PathField != "" && p.Signing.Text, "path_field", "needs payload: json")
	refuse(p.MethodField != "" && p.Signing.Text, "method_field", "needs payload: json")
	refuse(p.PathField != "" && from["path"], "path_field", "cannot go with a path in token_from: a token cannot name a path that holds it")
	refuse(p.SpendOn == settings.SpendOnConfirm && !from["query"] && !from["path"] && !from["cookie"],
		"spend_on", "confirm needs a token that a browser sends again: in the query, the path or a cookie")
}

// checkSharing refuses two policies of which one would undo the other's promise.
func checkSharing(policies []*settings.Policy, report *settings.Report) {
	for i, a := range policies {
		for _, b := range policies[:i] {
			acceptedByB := func(signer string) bool { return slices.Contains(b.Format.Signers(), signer) }
			if slices.ContainsFunc(a.Format.Signers(), acceptedByB) && a.Store.Place != b.Store.Place {
				report.Fault("policies", "%s and %s accept the same tokens, but record them in different places; "+
					"give each its own salt or key, or both the same store, key_prefix, mode and registry_table", b.Name, a.Name)
			}
			if a.Store.Place == b.Store.Place && a.Store.TrustEmpty != b.Store.TrustEmpty {
				report.Fault("trust_empty_store", "must be the same for %s and %s, which share a store", b.Name, a.Name)
			}
		}
	}
}

// checkUnusedKeys names the keys that would have no effect: a policy's own that it does not read,
// and top-level ones that no policy reads.
func checkUnusedKeys(top settings.Reader, typed []settings.Section, policies []*settings.Policy) {
	check := func(reads func(*settings.Policy) bool, report func(settings.Reader, string, string, ...any), why string, keys ...string) {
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
		check(func(p *settings.Policy) bool { return p.Signing.Reads(keys[0]) }, settings.Reader.Fault,
			"does not apply to the policy's format, with its algorithm and key_derivation", keys...)
	}
	// These are no fault, so that ONCEGATE_STORE can point one file at another kind of store.
	check(func(p *settings.Policy) bool { return p.Store.IsRedis }, settings.Reader.Warn,
		"has no effect, since the store is not Redis", "key_prefix")
	check(func(p *settings.Policy) bool { return !p.Store.IsRedis }, settings.Reader.Warn,
		"has no effect, since Redis keeps no history", "history")
	check(func(p *settings.Policy) bool { return p.Store.UsesTLS }, settings.Reader.Warn,
		"has no effect, since the store is not reached over TLS", "store_ca_file")
}
