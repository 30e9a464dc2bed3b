package main

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	dto "github.com/prometheus/client_model/go"

	"oncegate/internal/audit"
	"oncegate/internal/decision"
	"oncegate/internal/listen"
	"oncegate/internal/result"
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
	registry *prometheus.Registry
	scraping sync.Mutex
	// listeners is guarded by scraping.
	listeners map[string]listen.Counter

	verifications  *prometheus.CounterVec
	unguarded      prometheus.Counter // the one series of verifications that has no policy
	observed       *prometheus.CounterVec
	peeks          *prometheus.CounterVec
	releases       *prometheus.CounterVec
	unanswered     *prometheus.CounterVec
	verifyDuration *prometheus.HistogramVec
	replayDelay    *prometheus.HistogramVec
	storedRatio    *prometheus.GaugeVec
	connections    *prometheus.GaugeVec
	upstreamErrors prometheus.Counter
	reloaded       prometheus.Gauge

	storeUp       *prometheus.GaugeVec
	storeErrors   *prometheus.CounterVec
	storeDuration *prometheus.HistogramVec
	losses        *prometheus.CounterVec
	proofs        *prometheus.CounterVec
	fenceActive   *prometheus.GaugeVec
}

func newMetrics(auditLog *audit.Log) *metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector())
	registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	with := promauto.With(registry)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return with.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	gauge := func(name, help string, labels ...string) *prometheus.GaugeVec {
		return with.NewGaugeVec(prometheus.GaugeOpts{Name: name, Help: help}, labels)
	}
	histogram := func(name, help, label string, buckets []float64) *prometheus.HistogramVec {
		return with.NewHistogramVec(prometheus.HistogramOpts{Name: name, Help: help, Buckets: buckets}, []string{label})
	}

	m := &metrics{
		registry:  registry,
		listeners: map[string]listen.Counter{},

		verifications: counter("oncegate_verifications_total",
			"Answers of /verify, /auth/, /site/ and the proxy.", "policy", "result"),
		observed: counter("oncegate_observed_total",
			"Requests that enforce: false let through, and that would have been stopped.", "policy", "result"),
		peeks: counter("oncegate_peeks_total",
			"Answers of /peek.", "policy", "result"),
		releases: counter("oncegate_releases_total",
			"Uses that were undone after they had passed.", "policy", "reason"),
		unanswered: counter("oncegate_unanswered_calls_total",
			"Calls with an idempotency key that were sent, and got no answer.", "policy"),
		verifyDuration: histogram("oncegate_verify_duration_seconds",
			"Time to decide on a guarded request.", "policy", latencyBuckets),
		replayDelay: histogram("oncegate_replay_delay_seconds",
			"Time from a token's first use to its replay.", "policy", replayBuckets),
		storedRatio: gauge("oncegate_stored_ratio",
			"The share of max_stored that this process has taken.", "policy"),
		connections: gauge("oncegate_connections",
			"Connections that are open, or that wait because max_connections are.", "listener", "state"),
		upstreamErrors: counter("oncegate_upstream_errors_total",
			"Requests to which the proxy got no answer from the application.").WithLabelValues(),
		reloaded: gauge("oncegate_last_reload_successful",
			"0 if the latest SIGHUP left the old settings in place.").WithLabelValues(),

		storeUp: gauge("oncegate_store_up",
			"1 if the store's latest answer was no fault.", "store"),
		storeErrors: counter("oncegate_store_errors_total",
			"Requests for which the store failed or timed out.", "store"),
		storeDuration: histogram("oncegate_store_duration_seconds",
			"Time that a request waited for the store.", "store", latencyBuckets),
		losses: counter("oncegate_store_losses_total",
			"Losses of data that this process has learnt of.", "store", "cause"),
		proofs: counter("oncegate_store_proofs_total",
			"Restarts and failovers of Redis, by whether they were shown to have lost nothing.", "store", "result"),
		fenceActive: gauge("oncegate_fence_active",
			"1 while a fence can still refuse an unexpired token.", "store"),
	}
	m.unguarded = m.verifications.WithLabelValues("", result.Unguarded.String())
	m.reloaded.Set(1)
	with.NewCounterFunc(
		prometheus.CounterOpts{Name: "oncegate_audit_dropped_total", Help: "Lines that the audit log could not write."},
		func() float64 { return float64(auditLog.Dropped()) },
	)
	buildInfo := gauge("oncegate_build_info", "Always 1, with the version as a label.", "version")
	buildInfo.WithLabelValues(buildVersion()).Set(1)
	return m
}

// policyMetrics are one policy's series, which are looked up once and not for each request.
type policyMetrics struct {
	verifications, peeks  [result.Count]prometheus.Counter
	observed              [result.Count]prometheus.Counter // nil for a result that passes
	unanswered            prometheus.Counter
	duration, replayDelay prometheus.Observer
	releases              map[store.Reason]prometheus.Counter
}

func (m *metrics) forPolicy(name string) *policyMetrics {
	p := &policyMetrics{
		unanswered:  m.unanswered.WithLabelValues(name),
		duration:    m.verifyDuration.WithLabelValues(name),
		replayDelay: m.replayDelay.WithLabelValues(name),
		releases:    map[store.Reason]prometheus.Counter{},
	}
	for _, reason := range store.ReleaseReasons {
		p.releases[reason] = m.releases.WithLabelValues(name, string(reason))
	}
	for r := range result.Unguarded {
		p.verifications[r] = m.verifications.WithLabelValues(name, r.String())
		p.peeks[r] = m.peeks.WithLabelValues(name, r.String())
		if !r.Passes() {
			p.observed[r] = m.observed.WithLabelValues(name, r.String())
		}
	}
	return p
}

// record counts a decision that was made with this set of policies, and logs it at the level debug.
func (s *policySet) record(e event) {
	v := e.verdict
	if v.Result == result.Unguarded {
		s.metrics.unguarded.Inc()
	}
	if v.Policy == nil {
		return
	}
	isPeek := e.request.Purpose == decision.Peek
	if slog.Default().Enabled(context.Background(), slog.LevelDebug) {
		slog.Debug("answered",
			"policy", v.Policy.Name, "result", v.Result.String(), "peek", isPeek, "token_id", v.Token.ID)
	}

	series := s.policies[v.Policy.Name].metrics
	if isPeek {
		series.peeks[v.Result].Inc()
		return
	}
	series.verifications[v.Result].Inc()
	if v.OnTrial && !v.Result.Passes() {
		series.observed[v.Result].Inc()
	}
	series.duration.Observe(time.Since(e.start).Seconds())
	if v.Result == result.Replayed && !v.FirstUse.IsZero() && !v.Policy.IsCall() {
		series.replayDelay.Observe(max(0, e.start.Sub(v.FirstUse).Seconds()))
	}
}

// forStore may be called again with one label, after a reload or for a second key_prefix in one Redis.
func (m *metrics) forStore(label string) store.Metrics {
	s := store.Metrics{
		Up:       m.storeUp.WithLabelValues(label),
		Errors:   m.storeErrors.WithLabelValues(label),
		Duration: m.storeDuration.WithLabelValues(label),
		Losses:   map[string]prometheus.Counter{},
		Proofs:   map[string]prometheus.Counter{},
	}
	for _, proof := range store.ProofResults {
		s.Proofs[proof] = m.proofs.WithLabelValues(label, proof)
	}
	for _, cause := range store.Causes {
		s.Losses[cause] = m.losses.WithLabelValues(label, cause)
	}
	return s
}

func (g *gate) CountConnections(listener string, count listen.Counter) {
	g.metrics.scraping.Lock()
	defer g.metrics.scraping.Unlock()
	g.metrics.listeners[listener] = count
}

// Gather first works out the gauges that no event sets, such as those that change when something expires.
func (g *gate) Gather() ([]*dto.MetricFamily, error) {
	g.metrics.scraping.Lock()
	defer g.metrics.scraping.Unlock()
	for listener, count := range g.metrics.listeners {
		open, waiting := count()
		g.metrics.connections.WithLabelValues(listener, "open").Set(float64(open))
		g.metrics.connections.WithLabelValues(listener, "waiting").Set(float64(waiting))
	}
	g.metrics.fenceActive.Reset()
	g.metrics.storedRatio.Reset()
	running := g.current.Load()
	notes := map[store.Config]store.Notes{}
	for config, s := range running.stores {
		notes[config] = s.Notes()
	}
	for _, p := range running.policies {
		if p.MaxStored > 0 {
			g.metrics.storedRatio.WithLabelValues(p.Name).Set(p.storedRatio())
		}
		active := g.metrics.fenceActive.WithLabelValues(p.Store.Label)
		if p.fenceState(notes[p.Store]).Active {
			active.Set(1)
		}
	}
	return g.metrics.registry.Gather()
}
