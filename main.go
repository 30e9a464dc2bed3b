// Oncegate makes signed links single-use. The decision is in verify.go.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"oncegate/internal/httpserver"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

// gate is the policies of one configuration, with their stores.
type gate struct {
	config   *config
	policies map[string]*policy
	stores   map[storeConfig]*watchedStore
	metrics  *metrics
	log      *slog.Logger
	advised  sync.Map // the advice that has been logged
}

// newGate opens the stores of some of the configuration's policies.
func newGate(cfg *config, policies []*policyConfig, log *slog.Logger, lookOnly bool) (*gate, error) {
	g := &gate{config: cfg, policies: map[string]*policy{}, stores: map[storeConfig]*watchedStore{}, metrics: newMetrics(), log: log}
	longest := reaches(cfg.policies)
	for _, p := range policies {
		s := g.stores[p.store]
		if s == nil {
			label := p.store.label
			active := func() bool { return g.fenceActive(label) }
			s = &watchedStore{config: p.store, metrics: g.metrics.forStore(label, active), log: log.With("store", label)}
			g.stores[p.store] = s
		}
		s.serves(p)
		g.policies[p.name] = &policy{policyConfig: p, blacklist: s, reaches: longest, metrics: g.metrics.forPolicy(p.name), now: time.Now}
	}
	for _, s := range g.stores {
		opened, err := s.config.open(s.timeout, lookOnly, s.noteLoss)
		if err != nil {
			g.close()
			return nil, fmt.Errorf("store %s: %w", s.config.label, err)
		}
		s.blacklist = opened
	}
	return g, nil
}

func (g *gate) close() {
	for _, s := range g.stores {
		if s.blacklist == nil {
			continue
		}
		if err := s.Close(); err != nil {
			s.log.Warn("the store did not close cleanly", "error", s.explain(err))
		}
	}
}

// serve runs until ctx ends, and then finishes the requests in flight.
// It calls listening with the address that it got.
func serve(ctx context.Context, cfg *config, log *slog.Logger, listening func(address string)) error {
	for _, warning := range cfg.warnings {
		log.Warn(warning)
	}
	g, err := newGate(cfg, cfg.policies, log, false)
	if err != nil {
		return err
	}
	defer g.close()

	var background sync.WaitGroup
	var slowest time.Duration
	ctx, stop := context.WithCancel(ctx)
	defer background.Wait()
	defer stop()
	for _, s := range g.stores {
		background.Go(func() { s.watch(ctx) })
		slowest = max(slowest, s.timeout)
	}
	for _, p := range g.policies {
		background.Go(func() { p.keepClean(ctx) })
	}

	servers := httpserver.NewGroup(slowest, log)
	if cfg.metricsListen != "" {
		mux := http.NewServeMux()
		g.metrics.route(mux)
		address, err := servers.Start(cfg.metricsListen, mux)
		if err != nil {
			return fmt.Errorf("metrics_listen: %w", err)
		}
		log.Info("serving metrics", "address", address)
	}
	address, err := servers.Start(cfg.listen, g.routes())
	if err != nil {
		return errors.Join(fmt.Errorf("listen: %w", err), servers.Stop())
	}
	log.Info("listening", "address", address, "version", buildVersion())
	listening(address)
	return servers.Wait(ctx)
}

func newLogger(cfg *config, out io.Writer) *slog.Logger {
	options := &slog.HandlerOptions{Level: cfg.logLevel}
	if cfg.logJSON {
		return slog.New(slog.NewJSONHandler(out, options))
	}
	return slog.New(slog.NewTextHandler(out, options))
}
