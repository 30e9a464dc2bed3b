package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"oncegate/internal/decision"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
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

	open     context.Context // ends with Close
	close    context.CancelFunc
	retiring sync.WaitGroup // the stores that a reload has replaced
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
	g.open, g.close = context.WithCancel(context.Background())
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
			Timeout: max(o.Timeout, p.StoreTimeout), ReadOnly: readOnly, SomeCountUses: o.SomeCountUses || p.MaxUses > 1,
			SomeObeyFence: o.SomeObeyFence || !p.IgnoreFence, SomeIgnoreFence: o.SomeIgnoreFence || p.IgnoreFence,
			SomeRelease: o.SomeRelease || p.ReleaseOn.Any(),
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
	keys := map[store.Config][]store.Key{}
	for _, p := range cfg.Policies {
		set.policies[p.Name] = &manager{opened: stores[p.Store], all: set.policies, policy: &policy{
			Policy: p, policyMetrics: g.metrics.forPolicy(p.Name), markers: stores[p.Store],
			timeout: &batch.Timeout{Length: p.StoreTimeout}, longest: longest, now: time.Now, sawNoSubject: new(atomic.Bool),
		}}
		for _, signer := range p.Format.Signers() {
			g.places[signer] = p.Store.Place
			keys[p.Store] = append(keys[p.Store], store.Key{Signer: signer, SubjectField: p.SubjectField, MaxAge: p.MaxAge, ClockSkew: p.ClockSkew})
		}
	}
	for config, s := range stores {
		s.Serve(keys[config])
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
	for _, p := range g.current.Load().policies {
		if err := p.hasKeys(); err != nil {
			return err
		}
	}
	return nil
}

func (g *gate) Start() {
	ctx, cancel := context.WithCancel(context.Background())
	var background sync.WaitGroup
	for _, s := range g.current.Load().stores {
		background.Go(func() { s.Watch(ctx) })
	}
	for _, p := range g.current.Load().policies {
		background.Go(func() { p.keepClean(ctx) })
		if format, fetches := p.Format.(signing.Fetching); fetches {
			background.Go(func() { store.Repeat(ctx, time.Second, format.KeepFresh) })
		}
	}
	g.stop = func() { cancel(); background.Wait() }
}

func (g *gate) Close() {
	g.stop()
	g.close()
	for _, s := range g.current.Load().stores {
		g.retiring.Go(s.Close)
	}
	g.retiring.Wait()
}

func (g *gate) Reload(ctx context.Context, load func() (*settings.Config, error)) (err error) {
	defer func() { g.metrics.reloaded.Set(map[bool]float64{true: 1}[err == nil]) }()
	cfg, err := load()
	if err != nil {
		return err
	}
	if err := g.checkReload(cfg); err != nil {
		return err
	}
	running := g.current.Load().stores
	next, err := g.openStores(cfg.Policies, false, running)
	if err != nil {
		return err
	}
	if err := tryStores(ctx, next.without(running), running); err != nil {
		g.retire(next, running, 0)
		return err
	}
	if cfg.Listen != g.first.Listen || cfg.MetricsListen != g.first.MetricsListen {
		cfg.Warnings = append(cfg.Warnings, "listen and metrics_listen need a restart to change, and stay as they were")
	}
	if cfg.Proxy.IsOn() && cfg.Proxy.Listen != g.first.Proxy.Listen {
		cfg.Warnings = append(cfg.Warnings, "proxy_listen needs a restart to change, and stays as it was")
	}
	if cfg.MaxConnections != g.first.MaxConnections {
		cfg.Warnings = append(cfg.Warnings, "max_connections needs a restart to change, and stays as it was")
	}
	g.stop()
	g.switchTo(cfg, next)
	g.Start()
	g.retire(running, next, time.Minute+g.first.SlowestStore()) // By then no request is using them.
	return nil
}

// tryStores pings the stores that a reload has opened, since a new password may be wrong. It also pings
// those that they replace, which alone can tell whether their own writes are still there.
func tryStores(ctx context.Context, opened, running storeSet) error {
	try := func(s *store.Store) error {
		if err := s.Try(ctx); !errors.Is(err, store.ErrGracePeriod) { // A store that asks for a wait has answered.
			return err
		}
		return nil
	}
	for config, s := range opened {
		err := try(s)
		for oldConfig, old := range running {
			if oldConfig.Place == config.Place && try(old) != nil && oldConfig == config { // An old password may have stopped working.
				err = cmp.Or(err, errors.New("it did not answer on the connection in use"))
			}
		}
		if err != nil {
			return fmt.Errorf("store %s: %w", config.Label, err)
		}
	}
	return nil
}

// retire ends the stores that are not kept, and drops their gauges so that they raise no alert.
func (g *gate) retire(stores, kept storeSet, after time.Duration) {
	inUse := map[string]bool{}
	for config := range kept {
		inUse[config.Label] = true
	}
	for config, s := range stores.without(kept) {
		if s.Retire(g.open, after, &g.retiring); !inUse[config.Label] {
			g.metrics.storeUp.DeleteLabelValues(config.Label)
		}
	}
}

// checkReload refuses a change under which spent tokens would pass again, or answers would be lost.
func (g *gate) checkReload(next *settings.Config) error {
	if next.StateDir != g.first.StateDir {
		return errors.New("state_dir needs a restart to change")
	}
	if next.Proxy.IsOn() != g.first.Proxy.IsOn() {
		return errors.New("upstream needs a restart to be added or removed")
	}
	if next.SlowestStore() > g.first.SlowestStore()+5*time.Second { // The listener's timeouts were fixed at the start.
		return errors.New("store_timeout needs a restart to grow by more than 5s")
	}
	for _, p := range next.Policies {
		for _, signer := range p.Format.Signers() {
			if place, known := g.places[signer]; known && place != p.Store.Place {
				return fmt.Errorf("policy %s: store, key_prefix, mode and registry_table need a restart to change, "+
					"which raises a fence, since the new place does not know which tokens were spent", p.Name)
			}
		}
	}
	return nil
}

func (stores storeSet) without(others storeSet) storeSet {
	rest := maps.Clone(stores)
	maps.DeleteFunc(rest, func(config store.Config, s *store.Store) bool { return others[config] == s })
	return rest
}
