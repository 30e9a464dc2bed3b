package main

import (
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	dto "github.com/prometheus/client_model/go"

	"oncegate/internal/decision"
	"oncegate/internal/store"
)

var (
	latencyBuckets = []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5}
	// From a double click to a link that is found days later.
	replayBuckets = []float64{.1, .5, 1, 2, 5, 10, 30, 60, 300, 1800, 3600, 21600, 86400, 604800}
)

// metrics makes every series at the start, so that an alert sees its first event,
// and so that no label can come from a request.
type metrics struct {
	registry                                                    *prometheus.Registry
	verifications, peeks, releases, storeErrors, losses, proofs *prometheus.CounterVec
	verifyDuration, replayDelay, storeDuration                  *prometheus.HistogramVec
	storeUp, fenceActive                                        *prometheus.GaugeVec
	reloaded                                                    prometheus.Gauge
	unguarded, upstreamErrors                                   prometheus.Counter
	scraping                                                    sync.Mutex
}

func newMetrics() *metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	with := promauto.With(registry)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return with.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	gauge := func(name, help, label string) *prometheus.GaugeVec {
		return with.NewGaugeVec(prometheus.GaugeOpts{Name: name, Help: help}, []string{label})
	}
	histogram := func(name, help, label string, buckets []float64) *prometheus.HistogramVec {
		return with.NewHistogramVec(prometheus.HistogramOpts{Name: name, Help: help, Buckets: buckets}, []string{label})
	}
	gauge("oncegate_build_info", "Always 1, with the version as a label.", "version").WithLabelValues(buildVersion()).Set(1)
	reloaded := with.NewGauge(prometheus.GaugeOpts{Name: "oncegate_last_reload_successful", Help: "0 if the latest SIGHUP left the old settings in place."})
	reloaded.Set(1)
	verifications := counter("oncegate_verifications_total", "Answers of /verify, /auth/, /site/ and the proxy.", "policy", "result")
	return &metrics{
		unguarded:      verifications.WithLabelValues("", decision.Unguarded.String()),
		upstreamErrors: counter("oncegate_upstream_errors_total", "Requests to which the proxy got no answer from the application.").WithLabelValues(),
		releases:       counter("oncegate_releases_total", "Uses that were undone after they had passed.", "policy", "reason"),
		reloaded:       reloaded,
		fenceActive:    gauge("oncegate_fence_active", "1 while a fence can still refuse an unexpired token.", "store"),
		registry:       registry,
		verifications:  verifications,
		peeks:          counter("oncegate_peeks_total", "Answers of /peek.", "policy", "result"),
		verifyDuration: histogram("oncegate_verify_duration_seconds", "Time to decide on a guarded request.", "policy", latencyBuckets),
		replayDelay:    histogram("oncegate_replay_delay_seconds", "Time from a token's first use to its replay.", "policy", replayBuckets),
		storeUp:        gauge("oncegate_store_up", "1 if the store's latest answer was no fault.", "store"),
		storeErrors:    counter("oncegate_store_errors_total", "Requests for which the store failed or timed out.", "store"),
		losses:         counter("oncegate_store_losses_total", "Losses of data that this process has learnt of.", "store", "cause"),
		proofs:         counter("oncegate_store_proofs_total", "Restarts and failovers of Redis, by whether they were shown to have lost nothing.", "store", "result"),
		storeDuration:  histogram("oncegate_store_duration_seconds", "Time that a request waited for the store.", "store", latencyBuckets),
	}
}

type policyMetrics struct {
	verifications, peeks  [decision.ResultCount]prometheus.Counter
	duration, replayDelay prometheus.Observer
	releases              map[string]prometheus.Counter // by reason
}

func (m *metrics) forPolicy(name string) *policyMetrics {
	p := &policyMetrics{duration: m.verifyDuration.WithLabelValues(name), replayDelay: m.replayDelay.WithLabelValues(name)}
	p.releases = map[string]prometheus.Counter{}
	for _, reason := range []string{decision.ReleasedByStatus, decision.ReleasedByRedirect, decision.ReleasedAsAsked, decision.ReleasedUnsent} {
		p.releases[reason] = m.releases.WithLabelValues(name, reason)
	}
	for r := range decision.Unguarded {
		p.verifications[r] = m.verifications.WithLabelValues(name, r.String())
		p.peeks[r] = m.peeks.WithLabelValues(name, r.String())
	}
	return p
}

func (p *policyMetrics) Record(v decision.Verdict, peek bool, start time.Time) {
	if peek {
		p.peeks[v.Result].Inc()
		return
	}
	p.verifications[v.Result].Inc()
	p.duration.Observe(time.Since(start).Seconds())
	if !v.FirstUse.IsZero() {
		p.replayDelay.Observe(max(0, start.Sub(v.FirstUse).Seconds()))
	}
}

func (g *gate) RecordUnguarded() { g.metrics.unguarded.Inc() }
func (g *gate) RecordNoAnswer()  { g.metrics.upstreamErrors.Inc() }

// forStore may be called again with one label, after a reload or for a second key_prefix in one Redis.
func (m *metrics) forStore(label string) store.Metrics {
	s := store.Metrics{
		Up:       m.storeUp.WithLabelValues(label),
		Errors:   m.storeErrors.WithLabelValues(label),
		Duration: m.storeDuration.WithLabelValues(label),
		Losses:   map[string]prometheus.Counter{},
		Proofs:   map[string]prometheus.Counter{},
	}
	for _, result := range store.ProofResults {
		s.Proofs[result] = m.proofs.WithLabelValues(label, result)
	}
	for _, cause := range store.Causes {
		s.Losses[cause] = m.losses.WithLabelValues(label, cause)
	}
	return s
}

// Gather works out oncegate_fence_active first. A fence stops mattering when the tokens
// that it refuses have expired, and no event says so.
func (g *gate) Gather() ([]*dto.MetricFamily, error) {
	g.metrics.scraping.Lock()
	defer g.metrics.scraping.Unlock()
	g.metrics.fenceActive.Reset()
	for _, p := range g.current.Load().policies {
		if active := g.metrics.fenceActive.WithLabelValues(p.Store.Label); p.knownFence().Active {
			active.Set(1)
		}
	}
	return g.metrics.registry.Gather()
}
