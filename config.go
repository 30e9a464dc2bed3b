package main

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"
	"github.com/spf13/viper"

	"oncegate/internal/listen"
	"oncegate/internal/locate"
	"oncegate/internal/settings"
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
		cfg.Add(readPolicy(top.For(named), named.Name, cfg.StateDir))
	}
	keyOrStoreUnknown := func(p *settings.Policy) bool {
		return p.Format == nil || slices.Contains(p.Signing.Secrets, "") || p.Store.Address == nil
	}
	if !slices.ContainsFunc(cfg.Policies, keyOrStoreUnknown) {
		settings.CheckSharing(cfg.Policies, report)
		settings.CheckTokenIDs(cfg.Policies, report)
	}
	settings.CheckSite(top, policies, cfg)
	settings.CheckUnusedKeys(top, policies, cfg.Policies)
	cfg.Warnings = report.Warnings
	err = report.Err()
	if err != nil && settings.ConfigPath(flags) == "" {
		err = fmt.Errorf("no file was read; if your settings are in one, name it with --config. Without one, %w", err)
	}
	return cfg, err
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
	path := settings.ConfigPath(flags)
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
		flag := flags.Lookup(key.Flag())
		if flag != nil {
			err = errors.Join(err, top.BindPFlag(key.Name, flag))
		}
	}
	return settings.NewReader(top, file.Values, flags, report), file.Policies, err
}

func readServer(r settings.Reader) *settings.Config {
	cfg := &settings.Config{
		Listen:        readAddress(r, "listen"),
		MetricsListen: readAddress(r, "metrics_listen"),
		IdleTimeout:   r.Duration("idle_timeout", time.Second),
		Proxy:         readProxy(r),
		StateDir:      r.Text("state_dir"),
		AuditLog:      strings.TrimSpace(r.Text("audit_log")),
		LogJSON:       r.Choice("log_format", "text", "json") == "json",
	}
	cfg.MaxConnections, cfg.ConnectionsAreAuto = r.MaxConnections()
	level := r.Choice("log_level", "debug", "info", "warn", "error")
	_ = cfg.LogLevel.UnmarshalText([]byte(level)) // Choice has reported any fault.
	cfg.AdminToken, _ = r.Secret("admin_token")
	if cfg.AdminToken != "" && !adminTokenRule.MatchString(cfg.AdminToken) {
		r.Fault("admin_token", "must be 16 or more characters, with no space at either end and no line break")
	}
	if cfg.MetricsListen == cfg.Listen && !strings.HasSuffix(cfg.Listen, ":0") {
		r.Fault("metrics_listen", "is the same as listen; remove it to serve /metrics there")
	}
	isTaken := cfg.Proxy.Listen == cfg.Listen || cfg.Proxy.Listen == cfg.MetricsListen
	if cfg.Proxy.IsOn() && isTaken && !strings.HasSuffix(cfg.Proxy.Listen, ":0") {
		r.Fault("proxy_listen", "is the same as listen or metrics_listen, whose routes must stay off the site")
	}
	return cfg
}

func readProxy(r settings.Reader) settings.Proxy {
	p := settings.Proxy{
		Upstream: r.Upstream(),
		Listen:   readAddress(r, "proxy_listen"),
		Trusted:  r.Networks("trusted_proxies"),

		ReuseConnections: r.Bool("reuse_connections"),
		UpstreamIsHost:   r.Choice("upstream_host", "keep", "upstream") == "upstream",
	}
	for _, key := range []string{"reuse_connections", "upstream_host"} {
		if !p.IsOn() && r.Changed(key) {
			r.Fault(key, "only the proxy connects to the application; set upstream, or remove this key")
		}
	}
	if !p.IsOn() && r.Changed("proxy_listen") {
		r.Warn("proxy_listen", "has no effect without upstream")
	}
	if !p.IsOn() && r.Changed("trusted_proxies") && !r.Changed("audit_log") {
		r.Warn("trusted_proxies", "has no effect without upstream or audit_log")
	}
	_, socket := listen.SplitAddress(p.Listen)
	if p.IsOn() && (p.Upstream.Host == p.Listen || p.Upstream.Socket == socket) {
		r.Fault("upstream", "is the same as proxy_listen; it must be where the application listens")
	}
	return p
}

func readAddress(r settings.Reader, key string) string {
	address := r.Text(key)
	network, path := listen.SplitAddress(address)
	if address == "" || network == "unix" && path != "" {
		return address
	}
	_, port, _ := net.SplitHostPort(address)
	_, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		r.Fault(key, "must be host:port, such as 127.0.0.1:9180, or unix:PATH")
	}
	return address
}

func readPolicy(r settings.Reader, name, stateDir string) *settings.Policy {
	p := &settings.Policy{
		MaxAge:       r.Duration("max_age", time.Second),
		ClockSkew:    r.Duration("clock_skew", 0),
		Store:        r.Store(stateDir),
		StoreTimeout: r.Duration("store_timeout", time.Millisecond),
		KeepHistory:  r.Duration("history", 0),
		IgnoreFence:  r.IgnoresFence(),
		MaxStored:    r.MaxStored(),
		MaxBody:      r.Size("max_body", 256<<20),
		AllowOrigins: r.Origins(),
		SpendOn:      r.Choice("spend_on", "request", settings.SpendOnConfirm, settings.SpendOnSubmit),
		HeadPasses:   r.Choice("on_head", "refuse", "pass") == "pass",
		ReleaseOn:    r.ReleaseOn(),
		MaxReleases:  r.Number("max_releases", 10000),
		MaxWait:      r.Duration("max_wait", 0),
		KeepAnswer:   r.Duration("keep_answer", 0),
		MaxAnswer:    r.Size("max_answer", 64<<20),
		HelpURL:      r.Link("help_url"),
		MaxUses:      r.Number("max_uses", 10000),
		ReuseWindow:  r.Duration("reuse_window", 0),
		PathField:    r.Text("path_field"),
		MethodField:  r.Text("method_field"),
	}
	p.Name = name
	p.OnTrial = !r.Bool("enforce")
	p.Sources = r.Sources()
	p.ExceptPaths = r.ExceptPaths()
	p.Format, p.Signing = r.Format(p.MaxAge)
	kind := p.Signing.Kind()
	p.Job = kind.Job
	p.CallerFrom = r.CallerFrom()
	if kind.TokenIn != nil {
		p.Sources = []locate.Source{locate.WholeRequest(kind.TokenIn)}
	}
	p.Paths = r.Paths(slices.Concat(p.Sources, p.CallerFrom))
	p.PathSuffixes = kind.PathSuffixes
	p.PathIsSigned = p.PathField != ""
	p.IsOpaque = kind.Opaque
	p.MissingPasses = r.Choice("on_missing", "refuse", "pass") == "pass" && (p.IsOpaque || p.IsKeyed())
	switch {
	case p.IsKeyed():
		p.KeepAnswer = p.MaxAge
	case p.IsWebhook():
		p.KeepAnswer = 0
	}

	folder := r.Text("pages_dir")
	if folder != "" {
		var err error
		p.Pages, err = pages.Load(folder)
		if err != nil {
			r.Fault("pages_dir", "%v", err)
		}
	}
	if r.IsPolicy() {
		p.SubjectField = cmp.Or(r.Text("subject_field"), kind.SubjectField)
		settings.CheckClashes(r, p)
	}
	return p
}
