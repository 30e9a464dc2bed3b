package cli

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"oncegate/internal/decision"
	"oncegate/internal/settings"
	"oncegate/internal/web"
)

func (core Core) serveCommand() *cobra.Command {
	cmd := core.bind(serve, &cobra.Command{
		Use:   "serve",
		Short: "Answer gateways and applications",
		Long: "Serve until SIGTERM, then finish the requests in flight. SIGHUP reads the settings and secret files again.\n" +
			"It starts while a store is down, and /readyz answers 503 until the store does.",
		Example: "  oncegate serve --dev\n" +
			"  ONCEGATE_SECRET=$DJANGO_SECRET_KEY oncegate serve --store redis://localhost:6379/0",
	})
	cmd.Flags().Bool("dev", false, "try it out on loopback, with a throw-away secret and store")
	return cmd
}

func serve(c call) error {
	if dev, _ := c.flags.GetBool("dev"); dev {
		return serveDev(c)
	}
	return serveUntilStopped(c, func(decision.Gate, string) error { return nil })
}

// serveUntilStopped calls listening once, with the address that it got.
func serveUntilStopped(c call, listening func(gate decision.Gate, address string) error) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	load := func() (*settings.Config, error) { return c.LoadConfig(c.flags) }
	cfg, err := load()
	if err != nil {
		return err
	}
	startLogging(cfg)
	tuneRuntime(c.ctx, cfg)
	gate, err := c.OpenGate(cfg, false, cfg.Policies...)
	if err != nil {
		return err
	}
	defer gate.Close()
	gate.Start()

	listeners := web.NewListeners(cfg.SlowestStore(), cfg.MaxConnections)
	address, err := listen(listeners, gate)
	if err == nil {
		slog.Info("listening", "address", address, "version", c.Version)
		err = listening(gate, address)
	}
	for err == nil {
		select {
		case <-hangups:
			if err := gate.Reload(c.ctx, load); err != nil {
				slog.Error("the reload failed, so the old settings stay", "error", err)
				continue
			}
			startLogging(gate.Config())
			slog.Info("reloaded")
		case err = <-listeners.Failed:
		case <-c.ctx.Done():
			slog.Info("stopping")
			return decision.Failure(listeners.Stop())
		}
	}
	return decision.Failure(errors.Join(err, listeners.Stop()))
}

func listen(listeners *web.Listeners, gate decision.Gate) (address string, err error) {
	if address = gate.Config().MetricsListen; address != "" {
		if address, err = listeners.Start(address, web.AddMetrics(http.NewServeMux(), gate)); err != nil {
			return "", fmt.Errorf("metrics_listen: %w", err)
		}
		slog.Info("serving metrics", "address", address)
	}
	if address, err = listeners.Start(gate.Config().Listen, web.Routes(gate)); err != nil {
		return "", fmt.Errorf("listen: %w", err)
	}
	if proxy := gate.Config().Proxy; proxy.IsOn() {
		site, err := listeners.StartProxy(proxy.Listen, web.Proxy(gate))
		if err != nil {
			return "", fmt.Errorf("proxy_listen: %w", err)
		}
		slog.Info("serving the site", "address", site, "upstream", proxy.Upstream.Host+proxy.Upstream.Socket)
	}
	return address, nil
}

// startLogging applies log_level and log_format, and logs the configuration's warnings.
func startLogging(cfg *settings.Config) {
	options := &slog.HandlerOptions{Level: cfg.LogLevel}
	var handler slog.Handler = slog.NewTextHandler(os.Stderr, options)
	if cfg.LogJSON {
		handler = slog.NewJSONHandler(os.Stderr, options)
	}
	slog.SetDefault(slog.New(handler))
	log.SetOutput(io.Discard) // Only net/http's transport writes there. It quotes what the application sent, which may hold a token.
	for _, warning := range cfg.Warnings {
		slog.Warn(warning)
	}
}

// serveDev serves on loopback, with a secret and a store that are gone afterwards.
func serveDev(c call) error {
	dir, err := os.MkdirTemp("", "oncegate-dev-")
	if err != nil {
		return decision.Failure(err)
	}
	defer os.RemoveAll(dir)
	secretFile := filepath.Join(dir, "secret")
	// With its file there already, the store does not warn that it is new.
	err = errors.Join(os.WriteFile(secretFile, []byte(rand.Text()), 0o600), os.WriteFile(filepath.Join(dir, "oncegate.db"), nil, 0o600))
	// Given as flags, so that they beat whatever the environment holds for a real deployment.
	for name, value := range map[string]string{
		"config": "", "secret-file": secretFile, "mode": "blacklist", "registry-table": "",
		"state-dir": dir, "store": "sqlite:" + filepath.Join(dir, "oncegate.db"),
	} {
		if c.flags.Changed(name) {
			return fmt.Errorf("--dev makes its own secret and store, so it takes no --%s", name)
		}
		err = errors.Join(err, c.flags.Set(name, value))
	}
	if err != nil {
		return decision.Failure(err)
	}
	load := c.LoadConfig
	c.LoadConfig = func(flags *pflag.FlagSet) (*settings.Config, error) {
		cfg, err := load(flags)
		if err == nil {
			cfg.Warnings = nil // They are about real deployments.
			cfg.Listen, cfg.MetricsListen = onLoopback(cfg.Listen), onLoopback(cfg.MetricsListen)
			cfg.Proxy.Listen = onLoopback(cfg.Proxy.Listen)
		}
		return cfg, err
	}
	return serveUntilStopped(c, func(gate decision.Gate, address string) error {
		policy, _ := gate.Policy(settings.DefaultPolicy)
		issued, err := policy.Issue(c.ctx, `{"user_id":123}`)
		if err == nil {
			printCurlLine(address, issued.Token)
		}
		return err
	})
}

// onLoopback keeps only the port of an address that other machines could reach.
func onLoopback(address string) string {
	host, port, err := net.SplitHostPort(address)
	if err != nil || host == "unix" || net.ParseIP(host).IsLoopback() {
		return address
	}
	return net.JoinHostPort("127.0.0.1", port)
}

func printCurlLine(address, token string) {
	target := "'http://" + address
	if _, _, err := net.SplitHostPort(address); err != nil {
		target = "--unix-socket '" + address + "' 'http://localhost"
	}
	token = strings.ReplaceAll(url.QueryEscape(token), "%3A", ":") // the colons make it recognisable
	fmt.Printf("\nRun this twice. It passes once, and is then refused as replayed:\n\ncurl %s/verify?token=%s'\n\n", target, token)
}
