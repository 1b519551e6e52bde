package status

import (
	"context"
	"net/http"
	"slices"
	"sync"
	"syscall"
	"time"

	"switchboard/hub/media/sfu"
	"switchboard/internal/certificates"
	"switchboard/internal/gate"
	"switchboard/internal/logs"
	"switchboard/internal/turnserver"
	"switchboard/ocs"
)

const (
	sampleInterval = 2 * time.Second
	keptSamples    = 300
	serviceTimeout = 2 * time.Second
)

// Report is what the page and the doctor read.
type Report struct {
	Version      string                `json:"version"`
	Started      time.Time             `json:"started"`
	Reloaded     time.Time             `json:"reloaded"`
	Now          time.Time             `json:"now"`
	FileLimit    uint64                `json:"filelimit"`
	Services     map[string]string     `json:"services"` // what is wrong with each, or ""
	Samples      []Sample              `json:"samples"`
	Refusals     []logs.Entry          `json:"refusals"`
	Media        *sfu.Status           `json:"media,omitzero"` // of the built-in media server
	TURN         *turnserver.Status    `json:"turn,omitzero"`
	Connections  gate.Status           `json:"connections"`
	Certificates []certificates.Status `json:"certificates,omitempty"` // those from ACME
	InForce
}

// InForce names the keys in which the running server may differ from its file.
type InForce struct {
	SampleSecrets []string `json:"samplesecrets,omitempty"`
	AwaitRestart  []string `json:"awaitrestart,omitempty"` // changed, but beyond a reload
}

// Sample is one moment, with the rates since the one before.
type Sample struct {
	Time      int64    `json:"time"` // Unix seconds
	Sessions  int      `json:"sessions"`
	Rooms     int      `json:"rooms"`
	FramesIn  float64  `json:"in"`
	FramesOut float64  `json:"out"`
	Latency   *float64 `json:"latency"` // the backends' mean in milliseconds; nil without a call
	*MediaSample
}

type history struct {
	mu      sync.Mutex
	samples []Sample
	last    totals
}

type totals struct {
	at                           time.Time
	in, out, calls, microseconds uint64
	lost, repaired               uint64
}

func (s *Server) sample() {
	m, h := s.Metrics, &s.history
	now := totals{at: time.Now(), in: m.FramesIn.Load(), out: m.FramesOut.Load(), calls: m.BackendCalls.Load(), microseconds: m.BackendMicroseconds.Load()}
	sample := Sample{Time: now.at.Unix()}
	sample.Sessions, sample.Rooms = s.Hub.Size()
	h.mu.Lock()
	defer h.mu.Unlock()
	seconds := now.at.Sub(h.last.at).Seconds()
	sample.FramesIn, sample.FramesOut = float64(now.in-h.last.in)/seconds, float64(now.out-h.last.out)/seconds
	if calls := now.calls - h.last.calls; calls > 0 {
		sample.Latency = new(float64(now.microseconds-h.last.microseconds) / float64(calls) / 1000)
	}
	if s.SFU != nil {
		sample.MediaSample = s.sampleSFU(&now, h.last)
	}
	h.samples, h.last = append(h.samples[max(len(h.samples)-keptSamples+1, 0):], sample), now
}

// FileLimit is how many files this process may have open.
func FileLimit() uint64 {
	var limit syscall.Rlimit
	_ = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) // it fails only for an unknown kind
	return limit.Cur
}

// problems has an entry for each service in use.
func (s *Server) problems(ctx context.Context) map[string]error {
	all := map[string]error{}
	if s.Janus != nil {
		all["Janus"] = s.Janus.Status().Problem
	}
	if s.Cluster != nil {
		all["Cluster"] = s.Cluster.Ready()
	}
	if s.DB != nil {
		ctx, cancel := context.WithTimeout(ctx, serviceTimeout)
		defer cancel()
		all["Database"] = s.DB.Ping(ctx)
	}
	return all
}

func (s *Server) serveStatus(w http.ResponseWriter, r *http.Request) {
	report := Report{
		Version: s.Hub.Info().Version, Started: s.started, Reloaded: *s.reloaded.Load(), Now: time.Now(),
		FileLimit: FileLimit(), Services: map[string]string{}, Refusals: s.Recent.Entries(), InForce: *s.inForce.Load(),
	}
	for name, problem := range s.problems(r.Context()) {
		report.Services[name] = ""
		if problem != nil {
			report.Services[name] = problem.Error()
		}
	}
	if s.SFU != nil {
		report.Media = new(s.SFU.Status())
	}
	if s.TURN != nil {
		report.TURN = new(s.TURN.Status())
	}
	if s.Certificates != nil {
		report.Certificates = s.Certificates.Status()
	}
	report.Connections = s.Gate.Status()
	s.history.mu.Lock()
	report.Samples = slices.Clone(s.history.samples)
	s.history.mu.Unlock()
	ocs.WriteJSON(w, http.StatusOK, report)
}
