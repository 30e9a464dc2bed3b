package cli

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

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
	gate, err := c.OpenGate(cfg, false, cfg.Policies...)
	if err != nil {
		return err
	}
	defer gate.Close()
	startLogging(cfg)
	gate.Start()

	listeners := web.NewListeners(cfg.SlowestStore())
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
		case err = <-listeners.Failed():
		case <-c.ctx.Done():
			slog.Info("stopping")
			return decision.Failure(listeners.Stop())
		}
	}
	return decision.Failure(errors.Join(err, listeners.Stop()))
}

func listen(listeners *web.Listeners, gate decision.Gate) (address string, err error) {
	if address = gate.Config().MetricsListen; address != "" {
		if address, err = listeners.Start(address, web.MetricsRoute(gate)); err != nil {
			return "", fmt.Errorf("metrics_listen: %w", err)
		}
		slog.Info("serving metrics", "address", address)
	}
	if address, err = listeners.Start(gate.Config().Listen, web.Routes(gate)); err != nil {
		return "", fmt.Errorf("listen: %w", err)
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
	for _, warning := range cfg.Warnings {
		slog.Warn(warning)
	}
}
