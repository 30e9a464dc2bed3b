package cli

import (
	"errors"
	"io"
	"log"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"oncegate/internal/failure"
	"oncegate/internal/handover"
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
			"SIGUSR2 starts a new process that takes over the listeners, so that a restart refuses no request.\n" +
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
	restarts := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	signal.Notify(restarts, syscall.SIGUSR2)
	signal.Ignore(syscall.SIGPIPE) // Otherwise the process ends when whatever reads its output does.

	sockets, predecessor := handover.Inherit()
	load := func() (*settings.Config, error) { return c.LoadConfig(c.flags) }
	cfg, err := load()
	if err == nil && predecessor != nil {
		err = checkSuccession(predecessor, cfg)
	}
	if err != nil {
		return err
	}
	startLogging(cfg)
	gate, err := c.OpenGate(cfg, false, cfg.Policies...)
	if err != nil {
		return err
	}
	defer gate.Close()
	err = gate.AuditLog().Open(cfg.AuditLog)
	if err != nil {
		return failure.Mark(err)
	}

	listeners := listen.NewListeners(cfg.SlowestStore(), cfg.IdleTimeout)
	address, err := startServing(c, gate, listeners, sockets, predecessor)
	if err == nil {
		err = listening(gate, address)
	}
	var finished <-chan struct{} // is nil until a new process has taken over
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
			if finished != nil {
				slog.Warn("that was only the old process; the one that has taken over needs a SIGHUP of its own")
			}
		case <-restarts:
			if finished != nil {
				slog.Info("the old process ignores SIGUSR2, since it has handed over already", "pid", os.Getpid())
				continue
			}
			finished = restart(c.ctx, gate, listeners, hangups, restarts)
		case <-finished:
			err = listeners.Stop()
			slog.Info("the old process stops", "pid", os.Getpid())
			return failure.Mark(err)
		case err = <-listeners.Failed:
		case <-c.ctx.Done():
			slog.Info("stopping", "pid", os.Getpid())
			return failure.Mark(listeners.Stop())
		}
	}
	return failure.Mark(errors.Join(err, listeners.Stop()))
}

// startServing returns the address that listen got.
func startServing(
	c call,
	gate Gate,
	listeners *listen.Listeners,
	sockets []*os.File,
	predecessor *handover.Predecessor,
) (string, error) {
	cfg := gate.Config()
	places, setBy := proxyPlaces(cfg, givenResources())
	tuneRuntime(c.ctx, cfg, places)
	gate.Start()

	err := listeners.Inherit(sockets)
	if err != nil {
		return "", err
	}
	opened, err := openListeners(listeners, gate, places)
	if err == nil && predecessor != nil {
		err = awaitReady(c.ctx, gate)
	}
	if err != nil {
		return "", err
	}

	listeners.Serve()
	if opened.metrics != nil {
		slog.Info("serving metrics", "address", opened.metrics.Address)
	}
	if opened.site != nil {
		slog.Info("serving the site",
			"address", opened.site.Address, "upstream", cfg.Proxy.Upstream.Host+cfg.Proxy.Upstream.Socket,
			"max_connections", places, "set_by", setBy)
	}
	slog.Info("listening", "address", opened.routes.Address, "version", c.Version, "pid", os.Getpid())
	if predecessor != nil {
		predecessor.Relieve()
	} else {
		handover.Announce()
	}
	return opened.routes.Address, nil
}

// servers has nil for one that is turned off.
type servers struct{ site, routes, metrics *listen.Listener }

// openListeners opens the proxy first, so that it stops first.
func openListeners(listeners *listen.Listeners, gate Gate, proxyPlaces int) (opened servers, err error) {
	open := func(s listen.Server) (*listen.Listener, error) {
		listener, err := listeners.Open(s)
		if err == nil {
			gate.CountConnections(s.Name, listener.Count)
		}
		return listener, err
	}

	cfg := gate.Config()
	siteIsStuck := func() bool { return opened.site != nil && opened.site.IsStuck() }
	if cfg.Proxy.IsOn() {
		opened.site, err = open(listen.Server{
			Name:           "proxy_listen",
			At:             cfg.Proxy.Listen,
			Handler:        proxy.New(gate),
			MaxConnections: proxyPlaces,
			SeesHangUps:    true,
		})
	}
	if err == nil {
		opened.routes, err = open(listen.Server{
			Name:           "listen",
			At:             cfg.Listen,
			Handler:        web.Routes(gate, siteIsStuck),
			MaxConnections: cfg.MaxConnections,
			HasLongAnswer:  web.HasLongAnswer,
		})
	}
	if err == nil && cfg.MetricsListen != "" {
		opened.metrics, err = open(listen.Server{
			Name:           "metrics_listen",
			At:             cfg.MetricsListen,
			Handler:        web.Metrics(gate),
			MaxConnections: cfg.MaxConnections,
			SeesHangUps:    true,
		})
	}
	return opened, err
}

// startLogging applies log_level and log_format, and logs the configuration's warnings.
func startLogging(cfg *settings.Config) {
	options := &slog.HandlerOptions{Level: cfg.LogLevel}
	var handler slog.Handler = slog.NewTextHandler(os.Stderr, options)
	if cfg.LogJSON {
		handler = slog.NewJSONHandler(os.Stderr, options)
	}
	slog.SetDefault(slog.New(handler))
	// Only libraries write there. net/http quotes what the other side has sent, which may hold a token.
	log.SetOutput(io.Discard)
	for _, warning := range cfg.Warnings {
		slog.Warn(warning)
	}
}
