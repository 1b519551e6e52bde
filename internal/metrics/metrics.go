// Package metrics is what the parts of a node count. Names that begin with
// signaling_ are those of nextcloud-spreed-signaling; docs/operations.md lists all.
package metrics

import (
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// Set is one node's counters. What can be counted when it is asked for is not among them.
type Set struct {
	Registry *prometheus.Registry

	// The hot path adds to these without a look-up.
	FramesIn, FramesOut, BytesIn, BytesOut atomic.Uint64
	BackendCalls, BackendMicroseconds      atomic.Uint64

	Sessions, Resumes, CallSessions, CallRooms, SessionLimitHits *prometheus.CounterVec
	FailedResumes, InexactResumes                                prometheus.Counter
	Takeovers, Overflows, Requests, Polls                        *prometheus.CounterVec
	RoundTrips                                                   prometheus.Histogram

	BackendRequests, BackendErrors *prometheus.CounterVec
	BackendDurations               *prometheus.HistogramVec
	Delayed, Blocked               *prometheus.CounterVec

	MediaMessages, MissingPublishers *prometheus.CounterVec
	Pushes, ProxiedPushes            *prometheus.CounterVec
}

// OrNew returns s, or a Set that nobody reads if s is nil.
func OrNew(s *Set) *Set {
	if s != nil {
		return s
	}
	s = &Set{Registry: prometheus.NewRegistry()}
	with := promauto.With(s.Registry)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return with.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	s.Sessions = counter("signaling_hub_sessions_total", "Sessions that have started.", "backend", "clienttype")
	s.Resumes = counter("signaling_hub_sessions_resume_total", "Sessions that were resumed.", "backend", "clienttype")
	s.FailedResumes = counter("signaling_hub_sessions_resume_failed_total", "Resumes that were refused.").WithLabelValues()
	s.CallSessions = counter("signaling_call_sessions_total", "Sessions that have joined a call.", "backend", "clienttype")
	s.CallRooms = counter("signaling_call_rooms_total", "Calls that have started.", "backend")
	s.SessionLimitHits = counter("signaling_backend_session_limit_exceeded_total", "Hellos refused for a backend's session limit.", "backend")
	s.Requests = counter("signaling_server_messages_total", "Frames from clients that have a session.", "type")
	s.RoundTrips = with.NewHistogram(prometheus.HistogramOpts{
		Name: "signaling_client_rtt", Help: "Milliseconds from a WebSocket ping to its pong.", Buckets: prometheus.ExponentialBuckets(1, 2, 15),
	})
	s.BackendRequests = counter("signaling_backend_client_requests_total", "Signed requests to backends.", "backend")
	s.BackendErrors = counter("signaling_backend_client_requests_errors_total", "Those that got no readable answer.", "backend", "error")
	s.BackendDurations = with.NewHistogramVec(prometheus.HistogramOpts{
		Name: "signaling_backend_client_requests_duration", Help: "Seconds that they took.", Buckets: prometheus.ExponentialBuckets(0.001, 2, 15),
	}, []string{"backend"})
	s.Delayed = counter("signaling_throttle_delayed_total", "Wrong secrets that were answered late.", "action", "delay")
	s.Blocked = counter("signaling_throttle_bruteforce_total", "Attempts refused after too many wrong secrets.", "action")
	s.MediaMessages = counter("signaling_mcu_messages_total", "Messages for the media server.", "type")
	s.MissingPublishers = counter("signaling_mcu_nopublisher_total", "Requests for a stream that was not published in time.", "type")

	s.InexactResumes = counter("switchboard_inexact_resumes_total", "Resumes after which frames may repeat.").WithLabelValues()
	s.Takeovers = counter("switchboard_takeovers_total", "Sessions that have moved here: by handover, or forced from a silent node.", "kind")
	s.Overflows = counter("switchboard_outbox_overflows_total", "Sessions ended as slow consumers.", "limit")
	s.Polls = counter("switchboard_comet_requests_total", "Long-polling requests.", "kind")
	s.Pushes = counter("switchboard_pushes_total", "Pushes to proxies: sent, retried or dropped.", "result")
	s.ProxiedPushes = counter("switchboard_proxy_pushes_total", "The proxy's attempts: sent, retried, dropped or unregistered.", "provider", "result")

	for direction, counts := range map[string][2]*atomic.Uint64{"incoming": {&s.FramesIn, &s.BytesIn}, "outgoing": {&s.FramesOut, &s.BytesOut}} {
		for i, unit := range []string{"messages", "bytes"} {
			with.NewCounterFunc(prometheus.CounterOpts{
				Name: "signaling_client_" + unit + "_total", Help: "Clients' " + unit + ".", ConstLabels: prometheus.Labels{"direction": direction},
			}, func() float64 { return float64(counts[i].Load()) })
		}
	}
	return s
}
