package main

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"oncegate/internal/advice"
	"oncegate/internal/audit"
	"oncegate/internal/cli"
	"oncegate/internal/client"
	"oncegate/internal/failure"
	"oncegate/internal/quota"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
	"oncegate/internal/store"
	"oncegate/internal/web/admin"
)

// gate is the running set of policies. A reload replaces the whole set at once.
type gate struct {
	current atomic.Pointer[policySet]
	newest  sync.Map // for each name that a policy has had since the start, the last *policy with it

	metrics    *metrics
	auditLog   audit.Log // is off unless the command opens it
	advice     advice.Log
	gatewayIDs client.GatewayIDs

	first   *settings.Config
	records settings.Records // since the start
	stop    func()           // ends the work that Start began

	open     context.Context // ends with Close
	close    context.CancelFunc
	retiring sync.WaitGroup // the stores that a reload has replaced
}

// policySet is the policies of one configuration, with their stores. It never changes once it is current.
type policySet struct {
	config   *settings.Config
	policies map[string]*policy
	stores   storeSet
	metrics  *metrics
}

type storeSet map[store.Config]*store.Store

// policy is one kind of token: its settings, and what it needs to run.
type policy struct {
	*settings.Policy
	opened  *store.Store // the store that the settings in Store describe
	markers markerStore  // the same store, as the decision sees it
	metrics *policyMetrics
	now     func() time.Time

	hasProxy bool // the configuration has an upstream

	// These two outlast a reload.
	repeats *repeats
	stored  *quota.Quota

	all     map[string]*policy  // every policy of the configuration
	longest map[string]lifetime // for each signing key, over all policies

	sawNoSubject *atomic.Bool // the log has said that a token has no subject
}

// openGate opens only the stores of the policies that are listed, since a command may need few or none.
func openGate(cfg *settings.Config, readOnly bool, withStores ...*settings.Policy) (cli.Gate, error) {
	g := &gate{first: cfg, stop: func() {}}
	g.metrics = newMetrics(&g.auditLog)
	g.open, g.close = context.WithCancel(context.Background())
	stores, err := g.openStores(withStores, readOnly, nil)
	if err != nil {
		return nil, failure.Mark(err)
	}
	g.switchTo(cfg, stores)
	return g, nil
}

// openStores opens one store for all the policies that share it. A running store whose settings
// have not changed is handed on, with its memory of what was written, even while it is down.
func (g *gate) openStores(policies []*settings.Policy, readOnly bool, running storeSet) (storeSet, error) {
	wanted := map[store.Config]store.Options{}
	for _, p := range policies {
		soFar := wanted[p.Store]
		wanted[p.Store] = store.Options{
			Timeout:         max(soFar.Timeout, p.StoreTimeout),
			SomeObeyFence:   soFar.SomeObeyFence || !p.IgnoreFence,
			SomeIgnoreFence: soFar.SomeIgnoreFence || p.IgnoreFence,
			SomeCountUses:   soFar.SomeCountUses || p.MaxUses > 1,
			SomeRelease:     soFar.SomeRelease || p.ReleaseOn.Any() || p.IsWebhook(),
			ReadOnly:        readOnly,
		}
	}

	stores := storeSet{}
	for config, options := range wanted {
		if running[config] != nil && running[config].Options == options {
			stores[config] = running[config]
			continue
		}
		opened, err := store.Open(config, options, g.metrics.forStore)
		if err != nil {
			g.retire(stores, running, 0)
			return nil, err
		}
		stores[config] = opened
	}
	return stores, nil
}

func (g *gate) switchTo(cfg *settings.Config, stores storeSet) {
	set := &policySet{config: cfg, policies: map[string]*policy{}, stores: stores, metrics: g.metrics}
	g.records.Add(cfg)
	longest := longestLifetimes(cfg.Policies)
	keys := map[store.Config][]store.Key{}
	for _, p := range cfg.Policies {
		before := g.predecessor(p.Name)
		set.policies[p.Name] = &policy{
			Policy:       p,
			opened:       stores[p.Store],
			markers:      stores[p.Store],
			metrics:      g.metrics.forPolicy(p.Name),
			now:          time.Now,
			hasProxy:     cfg.Proxy.IsOn(),
			repeats:      before.repeats,
			stored:       before.stored,
			all:          set.policies,
			longest:      longest,
			sawNoSubject: new(atomic.Bool),
		}
		for _, signer := range p.Format.Signers() {
			keys[p.Store] = append(keys[p.Store], store.Key{
				Signer:       signer,
				SubjectField: p.SubjectField,
				MaxAge:       p.MaxAge,
				ClockSkew:    p.ClockSkew,
			})
		}
	}
	for config, s := range stores {
		s.Serve(keys[config])
	}
	for name, p := range set.policies {
		g.newest.Store(name, p)
	}
	g.current.Store(set)
}

// predecessor has what a policy takes over at a reload, which is new for a name that no policy has had.
func (g *gate) predecessor(policyName string) *policy {
	before, found := g.newest.Load(policyName)
	if found {
		return before.(*policy)
	}
	return &policy{repeats: newRepeats(), stored: &quota.Quota{}}
}

func (g *gate) Config() *settings.Config { return g.current.Load().config }

func (g *gate) Records() settings.Records { return g.records }

// newestPolicy is for a request that outlasts a reload, which may have closed the store that spent its token.
// It also finds a policy that the reload has removed. The name must be one that a policy has had.
func (g *gate) newestPolicy(name string) *policy {
	p, _ := g.newest.Load(name)
	return p.(*policy)
}

func (g *gate) ForAdmin(name string) (admin.Policy, bool) {
	p, found := g.current.Load().policies[name]
	return p, found
}

func (g *gate) ForCommand(name string) cli.Policy { return g.current.Load().policies[name] }

// Ping fails unless every store answers, and every policy has its keys.
func (g *gate) Ping(ctx context.Context) error {
	running := g.current.Load()
	for config, s := range running.stores {
		err := s.Ping(ctx)
		if err != nil {
			return fmt.Errorf("store %s: %w", config.Label, err)
		}
	}
	for _, p := range running.policies {
		err := p.hasKeys()
		if err != nil {
			return err
		}
	}
	return nil
}

// Start begins the work in the background: watching the stores, deleting old rows, and fetching keys.
func (g *gate) Start() {
	ctx, cancel := context.WithCancel(context.Background())
	var background sync.WaitGroup
	running := g.current.Load()
	for _, s := range running.stores {
		background.Go(func() { s.Watch(ctx) })
	}
	for _, p := range running.policies {
		background.Go(func() { p.keepClean(ctx) })
		format, fetches := p.Format.(signing.Fetching)
		if fetches {
			background.Go(func() { store.Repeat(ctx, time.Second, format.KeepFresh) })
		}
	}
	g.stop = func() {
		cancel()
		background.Wait()
	}
}

func (g *gate) Close() {
	g.stop()
	g.close()
	g.retiring.Go(func() { _ = g.auditLog.Close() }) // It logs its own faults.
	for _, s := range g.current.Load().stores {
		g.retiring.Go(s.Close)
	}
	g.retiring.Wait()
}
