package cli

import (
	"errors"
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"oncegate/internal/failure"
	"oncegate/internal/listen"
	"oncegate/internal/settings"
	"oncegate/internal/web"
	"oncegate/internal/web/proxy"
)

func (core Core) serveCommand() *cobra.Command {
	cmd := core.bind(serve, &cobra.Command{
		Use:   "serve",
		Short: "Answer gateways and applications",
		Long: "Serve until SIGTERM, then finish the requests in flight. " +
			"SIGHUP reads the settings and secret files again, and reopens the audit log.\n" +
			"It starts while a store is down, and /readyz answers 503 until the store does.",
		Example: "  oncegate serve --dev\n" +
			"  ONCEGATE_SECRET=$DJANGO_SECRET_KEY oncegate serve --store redis://localhost:6379/0",
	})
	cmd.Flags().Bool("dev", false, "try it out on loopback, with a throw-away secret and store")
	return cmd
}

func serve(c call) error {
	dev, _ := c.flags.GetBool("dev")
	if dev {
		return serveDev(c)
	}
	return serveUntilStopped(c, func(Gate, string) error { return nil })
}

// serveUntilStopped calls listening once, with the address that it got.
func serveUntilStopped(c call, listening func(gate Gate, address string) error) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	signal.Ignore(syscall.SIGPIPE) // Otherwise the process ends when whatever reads its output does.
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
	err = gate.AuditLog().Open(cfg.AuditLog)
	if err != nil {
		return failure.Mark(err)
	}
	gate.Start()

	listeners := listen.NewListeners(cfg.SlowestStore(), cfg.MaxConnections)
	address, err := startListeners(listeners, gate)
	if err == nil {
		slog.Info("listening", "address", address, "version", c.Version)
		err = listening(gate, address)
	}
	for err == nil {
		select {
		case <-hangups:
			err := gate.Reload(c.ctx, load)
			if err != nil {
				slog.Error("the reload failed, so the old settings stay", "error", err)
				continue
			}
			startLogging(gate.Config())
			slog.Info("reloaded")
		case err = <-listeners.Failed:
		case <-c.ctx.Done():
			slog.Info("stopping")
			return failure.Mark(listeners.Stop())
		}
	}
	return failure.Mark(errors.Join(err, listeners.Stop()))
}

// startListeners returns the address that listen got.
func startListeners(listeners *listen.Listeners, gate Gate) (string, error) {
	cfg := gate.Config()
	if cfg.MetricsListen != "" {
		address, err := listeners.Start(cfg.MetricsListen, web.Metrics(gate))
		if err != nil {
			return "", fmt.Errorf("metrics_listen: %w", err)
		}
		gate.CountConnections("metrics_listen", listeners.CounterOf(address))
		slog.Info("serving metrics", "address", address)
	}
	address, err := listeners.Start(cfg.Listen, web.Routes(gate))
	if err != nil {
		return "", fmt.Errorf("listen: %w", err)
	}
	gate.CountConnections("listen", listeners.CounterOf(address))
	if cfg.Proxy.IsOn() {
		site, err := listeners.StartProxy(cfg.Proxy.Listen, proxy.New(gate))
		if err != nil {
			return "", fmt.Errorf("proxy_listen: %w", err)
		}
		gate.CountConnections("proxy_listen", listeners.CounterOf(site))
		slog.Info("serving the site", "address", site, "upstream", cfg.Proxy.Upstream.Host+cfg.Proxy.Upstream.Socket)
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
	// Only net/http's transport writes there. It quotes what the application sent, which may hold a token.
	log.SetOutput(io.Discard)
	for _, warning := range cfg.Warnings {
		slog.Warn(warning)
	}
}
