// Oncegate makes signed links single-use. The decision is in verify.go.
package main

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"strings"
	"sync"
	"syscall"
	"time"

	"oncegate/internal/batch"
	"oncegate/internal/cli"
	"oncegate/internal/stores"
)

// version is set with -ldflags "-X main.version=...".
var version string

func main() {
	tuneRuntime()
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(cli.Run(ctx, commands()))
}

// tuneRuntime sets defaults for a sidecar, which the usual variables override. docs/speed.md says why.
func tuneRuntime() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(400) // the live heap is a few megabytes, so the default would collect all the time
	}
	if os.Getenv("GOMAXPROCS") == "" {
		// It shares the machine with the gateway. With a thread for every core, they only push each other off.
		runtime.GOMAXPROCS(min(runtime.GOMAXPROCS(0), max(1, runtime.NumCPU()/2)))
	}
}

func buildVersion() string {
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return cmp.Or(version, info.Main.Version)
	}
	return cmp.Or(version, "dev")
}

// gate is the policies of one configuration, with their stores.
type gate struct {
	config   *config
	policies map[string]*policy
	stores   map[stores.Config]*stores.Store
	metrics  *metrics
	log      *slog.Logger
	handler  http.Handler
	advised  sync.Map // the advice that has been logged

	stopWatching context.CancelFunc
	watchers     sync.WaitGroup
	inUse        sync.RWMutex // held by each request, so that close waits for it
	closed       bool
}

// newGate opens the stores of some of the configuration's policies. With lookOnly, it creates nothing in them.
func newGate(cfg *config, policies []*policyConfig, m *metrics, log *slog.Logger, lookOnly bool) (*gate, error) {
	g := &gate{config: cfg, policies: map[string]*policy{}, stores: map[stores.Config]*stores.Store{}, metrics: m, log: log, stopWatching: func() {}}
	needs := map[stores.Config]stores.Options{}
	for _, p := range policies {
		o := needs[p.store]
		needs[p.store] = stores.Options{
			Timeout: max(o.Timeout, p.storeTimeout), Refusing: o.Refusing || !p.ignoreLoss, Lenient: o.Lenient || p.ignoreLoss,
			LookOnly: lookOnly, Metrics: m.forStore(p.store.Label), Log: log,
		}
	}
	for c, options := range needs {
		s, err := stores.Open(c, options)
		if err != nil {
			g.close()
			return nil, err
		}
		g.stores[c] = s
	}
	longest := reaches(cfg.policies)
	for _, p := range policies {
		s := g.stores[p.store]
		g.policies[p.name] = &policy{
			policyConfig: p, blacklist: s, watched: s, timeout: &batch.Timeout{Length: p.storeTimeout},
			reaches: longest, metrics: m.forPolicy(p.name), now: time.Now,
		}
	}
	g.handler = g.routes()
	return g, nil
}

// start begins the work in the background.
func (g *gate) start() {
	for _, warning := range g.config.warnings {
		g.log.Warn(warning)
	}
	g.metrics.serving.Store(g)
	ctx, stop := context.WithCancel(context.Background())
	g.stopWatching = stop
	for _, s := range g.stores {
		g.watchers.Go(func() { s.Watch(ctx) })
	}
	for _, p := range g.policies {
		g.watchers.Go(func() { p.watched.KeepClean(ctx, p.retention) })
	}
}

// close waits for the requests that the gate is answering.
func (g *gate) close() {
	g.inUse.Lock()
	g.closed = true
	g.inUse.Unlock()
	g.stopWatching()
	g.watchers.Wait()
	for _, s := range g.stores {
		if err := s.Close(); err != nil {
			s.Log.Warn("the store did not close cleanly", "error", s.Explain(err))
		}
	}
}
