package main

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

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
	registry                                   *prometheus.Registry
	verifications, peeks, storeErrors, losses  *prometheus.CounterVec
	verifyDuration, replayDelay, storeDuration *prometheus.HistogramVec
	storeUp                                    *prometheus.GaugeVec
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
	return &metrics{
		registry:       registry,
		verifications:  counter("oncegate_verifications_total", "Answers of /verify and /auth/.", "policy", "result"),
		peeks:          counter("oncegate_peeks_total", "Answers of /peek.", "policy", "result"),
		verifyDuration: histogram("oncegate_verify_duration_seconds", "Time to decide on a request to /verify or /auth/.", "policy", latencyBuckets),
		replayDelay:    histogram("oncegate_replay_delay_seconds", "Time from a token's first use to its replay.", "policy", replayBuckets),
		storeUp:        gauge("oncegate_store_up", "1 if the store's latest answer was no fault.", "store"),
		storeErrors:    counter("oncegate_store_errors_total", "Requests for which the store failed or timed out.", "store"),
		losses:         counter("oncegate_store_losses_total", "Losses of data that this process has learnt of.", "store", "cause"),
		storeDuration:  histogram("oncegate_store_duration_seconds", "Time that a request waited for the store.", "store", latencyBuckets),
	}
}

func (m *metrics) route(mux *http.ServeMux) {
	mux.Handle("GET /metrics", promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{}))
}

type policyMetrics struct {
	verifications, peeks  [resultCount]prometheus.Counter
	duration, replayDelay prometheus.Observer
}

func (m *metrics) forPolicy(name string) *policyMetrics {
	p := &policyMetrics{duration: m.verifyDuration.WithLabelValues(name), replayDelay: m.replayDelay.WithLabelValues(name)}
	for r := range resultCount {
		p.verifications[r] = m.verifications.WithLabelValues(name, r.String())
		p.peeks[r] = m.peeks.WithLabelValues(name, r.String())
	}
	return p
}

func (p *policyMetrics) record(v verdict, peek bool, start time.Time) {
	if peek {
		p.peeks[v.result].Inc()
		return
	}
	p.verifications[v.result].Inc()
	p.duration.Observe(time.Since(start).Seconds())
	if !v.firstUse.IsZero() {
		p.replayDelay.Observe(max(0, start.Sub(v.firstUse).Seconds()))
	}
}

type storeMetrics struct {
	up       prometheus.Gauge
	errors   prometheus.Counter
	duration prometheus.Observer
	losses   map[string]prometheus.Counter
}

// forStore may be called again with one label, for a second key_prefix in one Redis.
func (m *metrics) forStore(label string, fenceActive func() bool) storeMetrics {
	_ = m.registry.Register(prometheus.NewGaugeFunc(prometheus.GaugeOpts{ // fails only for that second call
		Name: "oncegate_fence_active", Help: "1 while a fence can still refuse an unexpired token.",
		ConstLabels: prometheus.Labels{"store": label},
	}, func() float64 {
		if fenceActive() {
			return 1
		}
		return 0
	}))
	s := storeMetrics{
		up:       m.storeUp.WithLabelValues(label),
		errors:   m.storeErrors.WithLabelValues(label),
		duration: m.storeDuration.WithLabelValues(label),
		losses:   map[string]prometheus.Counter{},
	}
	for _, cause := range store.Causes {
		s.losses[cause] = m.losses.WithLabelValues(label, cause)
	}
	return s
}
