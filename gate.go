package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	dto "github.com/prometheus/client_model/go"

	"oncegate/internal/decision"
	"oncegate/internal/settings"
	"oncegate/internal/store"
	"oncegate/internal/store/batch"
)

// gate is the running set of policies. A reload replaces the whole set at once.
type gate struct {
	metrics *metrics
	current atomic.Pointer[policySet]

	first  *settings.Config
	places map[string]store.Place // where each signing key's tokens have been recorded since the start
	stop   func()                 // ends the work that Start began
}

// policySet is the policies of one configuration, with their stores.
type policySet struct {
	config   *settings.Config
	policies map[string]*manager
	stores   storeSet
}

type storeSet map[store.Config]*store.Store

// openGate opens only the stores of the policies that are listed, since a command may need few or none.
func openGate(cfg *settings.Config, readOnly bool, withStores ...*settings.Policy) (decision.Gate, error) {
	g := &gate{metrics: newMetrics(), first: cfg, places: map[string]store.Place{}, stop: func() {}}
	stores, err := g.openStores(withStores, readOnly, nil)
	if err != nil {
		return nil, decision.Failure(err)
	}
	g.switchTo(cfg, stores)
	return g, nil
}

// openStores opens one store for all the policies that share it. A running store whose settings
// have not changed is handed on, with its memory of what was written, even while it is down.
func (g *gate) openStores(policies []*settings.Policy, readOnly bool, running storeSet) (stores storeSet, err error) {
	wanted := map[store.Config]store.Options{}
	for _, p := range policies {
		o := wanted[p.Store]
		wanted[p.Store] = store.Options{
			Timeout: max(o.Timeout, p.StoreTimeout), ReadOnly: readOnly,
			SomeObeyFence: o.SomeObeyFence || !p.IgnoreFence, SomeIgnoreFence: o.SomeIgnoreFence || p.IgnoreFence,
		}
	}
	stores = storeSet{}
	for config, options := range wanted {
		s := running[config]
		if s == nil || s.Options != options {
			if s, err = store.Open(config, options, g.metrics.forStore); err != nil {
				g.retire(stores, running, 0)
				return nil, err
			}
		}
		stores[config] = s
	}
	return stores, nil
}

func (g *gate) switchTo(cfg *settings.Config, stores storeSet) {
	set, longest := &policySet{cfg, map[string]*manager{}, stores}, longestLifetimes(cfg.Policies)
	for _, p := range cfg.Policies {
		set.policies[p.Name] = &manager{store: stores[p.Store], all: set.policies, policy: &policy{
			Policy: p, policyMetrics: g.metrics.forPolicy(p.Name), blacklist: stores[p.Store],
			timeout: &batch.Timeout{Length: p.StoreTimeout}, longest: longest, now: time.Now,
		}}
		for _, signer := range p.Format.Signers() {
			g.places[signer] = p.Store.Place
		}
	}
	g.current.Store(set)
}

func (g *gate) Config() *settings.Config { return g.current.Load().config }

func (g *gate) Policy(name string) (decision.Policy, bool) {
	p, found := g.current.Load().policies[name]
	return p, found
}

func (g *gate) Ping(ctx context.Context) error {
	for _, s := range g.current.Load().stores {
		if err := s.Ping(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (g *gate) Gather() ([]*dto.MetricFamily, error) {
	fenced := map[string]bool{} // A fence ends with time, and no event says so.
	for _, p := range g.current.Load().policies {
		fenced[p.Store.Label] = fenced[p.Store.Label] || p.knownFence().Active
	}
	for label, active := range fenced {
		g.metrics.fenceActive.WithLabelValues(label).Set(oneIf(active))
	}
	return g.metrics.registry.Gather()
}

func (g *gate) Start() {
	ctx, cancel := context.WithCancel(context.Background())
	var background sync.WaitGroup
	for _, s := range g.current.Load().stores {
		background.Go(func() { s.Watch(ctx) })
	}
	for _, p := range g.current.Load().policies {
		background.Go(func() { p.keepClean(ctx) })
	}
	g.stop = func() { cancel(); background.Wait() }
}

func (g *gate) Close() {
	g.stop()
	g.current.Load().stores.close()
}

func (g *gate) Reload(ctx context.Context, load func() (*settings.Config, error)) (err error) {
	defer func() { g.metrics.reloaded.Set(oneIf(err == nil)) }()
	cfg, err := load()
	if err == nil {
		err = g.checkReload(cfg)
	}
	if err != nil {
		return err
	}
	running := g.current.Load().stores
	next, err := g.openStores(cfg.Policies, false, running)
	if err != nil {
		return err
	}
	for config, s := range next.without(running) {
		// A new password must work. And only the store that is replaced can tell whether its own writes are still there.
		if err = s.Ping(ctx); err == nil && running[config] != nil {
			err = running[config].Ping(ctx)
		}
		if err != nil {
			g.retire(next, running, 0)
			return fmt.Errorf("store %s: %w", config.Label, err)
		}
	}
	g.stop()
	g.switchTo(cfg, next)
	g.Start()
	g.retire(running, next, time.Minute+g.first.SlowestStore()) // By then no request is using them.
	return nil
}

// retire closes the stores that are not kept, after a delay.
func (g *gate) retire(stores, kept storeSet, delay time.Duration) {
	time.AfterFunc(delay, stores.without(kept).close)
	for config := range stores {
		if !slices.ContainsFunc(slices.Collect(maps.Keys(kept)), func(c store.Config) bool { return c.Label == config.Label }) {
			g.metrics.forgetStore(config.Label)
		}
	}
}

// checkReload refuses a change under which spent tokens would pass again, or answers would be lost.
func (g *gate) checkReload(next *settings.Config) error {
	if next.StateDir != g.first.StateDir {
		return errors.New("state_dir needs a restart to change")
	}
	if next.SlowestStore() > g.first.SlowestStore()+5*time.Second { // The listener's timeouts were fixed at the start.
		return errors.New("store_timeout needs a restart to grow by more than 5s")
	}
	for _, p := range next.Policies {
		for _, signer := range p.Format.Signers() {
			if place, known := g.places[signer]; known && place != p.Store.Place {
				return fmt.Errorf("policy %s: store, key_prefix, mode and registry_table need a restart to change, "+
					"and the new place does not know which tokens were spent", p.Name)
			}
		}
	}
	if next.Listen != g.first.Listen || next.MetricsListen != g.first.MetricsListen {
		next.Warnings = append(next.Warnings, "listen and metrics_listen need a restart to change, and stay as they were")
		next.Listen, next.MetricsListen = g.first.Listen, g.first.MetricsListen
	}
	return nil
}

func (stores storeSet) without(others storeSet) storeSet {
	rest := maps.Clone(stores)
	maps.DeleteFunc(rest, func(config store.Config, s *store.Store) bool { return others[config] == s })
	return rest
}

func (stores storeSet) close() {
	for _, s := range stores {
		if err := s.Close(); err != nil {
			s.Log().Warn("the store did not close cleanly", "error", s.Explain(err))
		}
	}
}
