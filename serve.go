package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"oncegate/internal/failure"
	"oncegate/internal/httpserver"
	"oncegate/internal/stores"
)

// server hands each request to the gate of the latest good configuration.
type server struct {
	load func() (*config, error)
	gate atomic.Pointer[gate]

	first  *config
	places map[string]stores.Place // where each signing key's tokens have been recorded since the start
}

// serve runs until ctx ends, and then finishes the requests in flight.
// It calls listening with its settings and the address that it got.
func serve(ctx context.Context, load func() (*config, error), listening func(cfg *config, address string) error) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	cfg, err := load()
	if err != nil {
		return err
	}
	g, err := newGate(cfg, cfg.policies, newMetrics(), newLogger(cfg), false)
	if err != nil {
		return failure.Of(err)
	}
	s := &server{load: load, first: cfg, places: map[string]stores.Place{}}
	s.use(g)
	defer func() { s.gate.Load().close() }()

	servers := httpserver.NewGroup(cfg.slowestStore(), g.log)
	address, err := s.listen(servers, g)
	if err == nil {
		err = listening(cfg, address)
	}
	for err == nil {
		select {
		case <-hangups:
			s.reload(ctx)
		case err = <-servers.Failed():
		case <-ctx.Done():
			s.gate.Load().log.Info("stopping")
			return failure.Of(servers.Stop())
		}
	}
	return failure.Of(errors.Join(err, servers.Stop()))
}

func (s *server) use(g *gate) {
	for _, p := range g.config.policies {
		for _, signer := range p.format.Signers() {
			s.places[signer] = p.store.Place()
		}
	}
	g.start()
	s.gate.Store(g)
}

func (s *server) listen(servers *httpserver.Group, g *gate) (string, error) {
	if g.config.metricsListen != "" {
		mux := http.NewServeMux()
		g.metrics.route(mux)
		address, err := servers.Start(g.config.metricsListen, mux)
		if err != nil {
			return "", fmt.Errorf("metrics_listen: %w", err)
		}
		g.log.Info("serving metrics", "address", address)
	}
	address, err := servers.Start(g.config.listen, s)
	if err != nil {
		return "", fmt.Errorf("listen: %w", err)
	}
	g.log.Info("listening", "address", address, "version", buildVersion())
	return address, nil
}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	for !s.gate.Load().serveUnlessClosed(w, r) { //nolint:revive // A reload came between the two; the next gate is open.
	}
}

func (g *gate) serveUnlessClosed(w http.ResponseWriter, r *http.Request) bool {
	if !g.inUse.TryRLock() {
		return false
	}
	defer g.inUse.RUnlock()
	if !g.closed {
		g.handler.ServeHTTP(w, r)
	}
	return !g.closed
}

// reload keeps the old gate unless the new one is whole.
func (s *server) reload(ctx context.Context) {
	old := s.gate.Load()
	next, err := s.nextGate(ctx, old)
	if err != nil {
		old.metrics.reloaded.Set(0)
		old.log.Error("the reload failed, so the old settings stay", "error", err)
		return
	}
	s.use(next)
	old.close()
	next.metrics.reloaded.Set(1)
	next.metrics.forgetStores(old, next)
	next.log.Info("reloaded")
}

func (s *server) nextGate(ctx context.Context, old *gate) (*gate, error) {
	cfg, err := s.load()
	if err != nil {
		return nil, err
	}
	if err := s.checkReload(cfg); err != nil {
		return nil, err
	}
	if cfg.listen != old.config.listen || cfg.metricsListen != old.config.metricsListen {
		cfg.warnings = append(cfg.warnings, "listen and metrics_listen need a restart to change, and stay as they were")
		cfg.listen, cfg.metricsListen = old.config.listen, old.config.metricsListen
	}
	next, err := newGate(cfg, cfg.policies, old.metrics, newLogger(cfg), false)
	if err != nil {
		return nil, err
	}
	// A new password must work. And only the old gate can tell if Redis comes back without its writes.
	for c, store := range next.stores {
		err := store.Ping(ctx)
		if was := old.stores[c]; was != nil && err == nil {
			err = was.Ping(ctx)
		}
		if err != nil && (c.IsRedis() || old.stores[c] == nil) {
			next.close()
			next.metrics.forgetStores(next, old)
			return nil, fmt.Errorf("store %s: %w", c.Label, err)
		}
	}
	return next, nil
}

// checkReload refuses a change under which spent tokens would pass again.
func (s *server) checkReload(next *config) error {
	if next.stateDir != s.first.stateDir {
		return errors.New("state_dir needs a restart to change")
	}
	if next.slowestStore() > s.first.slowestStore()+5*time.Second { // the server's own timeouts would drop the answer
		return errors.New("store_timeout needs a restart to grow by more than 5s")
	}
	for _, p := range next.policies {
		for _, signer := range p.format.Signers() {
			if place, known := s.places[signer]; known && place != p.store.Place() {
				return fmt.Errorf("policy %s: store, key_prefix, mode and registry_table need a restart to change, "+
					"and the new place does not know which tokens were spent", p.name)
			}
		}
	}
	return nil
}

func (cfg *config) slowestStore() (slowest time.Duration) {
	for _, p := range cfg.policies {
		slowest = max(slowest, p.storeTimeout)
	}
	return slowest
}

func newLogger(cfg *config) *slog.Logger {
	options := &slog.HandlerOptions{Level: cfg.logLevel}
	if cfg.logJSON {
		return slog.New(slog.NewJSONHandler(os.Stderr, options))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options))
}
