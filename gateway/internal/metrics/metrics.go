// Package metrics counts the gateway's work for Prometheus. No label holds text that the
// agent chose: peers and secrets are the configuration's, and the rest are fixed words.
package metrics

import (
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/common/expfmt"

	"github.com/postern-sandbox/postern/internal/record"
)

// Metrics is safe for concurrent use.
type Metrics struct {
	registry                            *prometheus.Registry
	decisions, bytes, secrets, renewals *prometheus.CounterVec
	durations                           *prometheus.HistogramVec

	mu     sync.Mutex
	series map[labels]*series
}

// New returns metrics with no counts.
func New() *Metrics {
	m := &Metrics{registry: prometheus.NewRegistry(), series: map[labels]*series{}}
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		c := prometheus.NewCounterVec(prometheus.CounterOpts{Namespace: "postern", Name: name, Help: help}, labels)
		m.registry.MustRegister(c)
		return c
	}
	m.decisions = counter("decisions_total", "Queries, connections, requests and Docker calls that have ended.", "peer", "kind", "decision", "code")
	m.bytes = counter("bytes_total", "Bytes of those, up from the sandbox and down to it.", "peer", "direction")
	m.secrets = counter("secret_uses_total", "Requests that carried a secret.", "secret")
	m.renewals = counter("token_refreshes_total", "Renewals of minted tokens.", "secret", "result")
	m.durations = prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Namespace: "postern", Name: "duration_seconds", Help: "How long they lasted.", Buckets: prometheus.ExponentialBuckets(0.001, 4, 10),
	}, []string{"kind"})
	m.registry.MustRegister(m.durations)
	return m
}

// Gauge adds a value that is read at each scrape.
func (m *Metrics) Gauge(name, help string, read func() int) {
	m.registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Namespace: "postern", Name: name, Help: help}, func() float64 { return float64(read()) }))
}

// Count takes an event that has ended.
func (m *Metrics) Count(e *record.Event) {
	s := m.seriesOf(labels{e.Peer, e.Kind, e.Decision, string(e.Code)})
	s.decisions.Inc()
	s.up.Add(float64(e.BytesUp))
	s.down.Add(float64(e.BytesDown))
	s.durations.Observe(time.Since(e.Start).Seconds())
	for _, name := range e.Secrets {
		m.secrets.WithLabelValues(name).Inc()
	}
}

type labels struct{ peer, kind, decision, code string }

// series is all that events with the same labels add to.
type series struct {
	decisions, up, down prometheus.Counter
	durations           prometheus.Observer
}

func (m *Metrics) seriesOf(l labels) *series {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.series[l]
	if s == nil {
		s = &series{
			m.decisions.WithLabelValues(l.peer, l.kind, l.decision, l.code),
			m.bytes.WithLabelValues(l.peer, "up"), m.bytes.WithLabelValues(l.peer, "down"), m.durations.WithLabelValues(l.kind),
		}
		m.series[l] = s
	}
	return s
}

// Renewed takes the end of a token's renewal.
func (m *Metrics) Renewed(secret string, err error) {
	result := "ok"
	if err != nil {
		result = "failed"
	}
	m.renewals.WithLabelValues(secret, result).Inc()
}

// Text returns the metrics in Prometheus's text format.
func (m *Metrics) Text() (string, error) {
	families, err := m.registry.Gather()
	var text strings.Builder
	for _, family := range families {
		if _, err := expfmt.MetricFamilyToText(&text, family); err != nil {
			return "", err
		}
	}
	return text.String(), err
}
