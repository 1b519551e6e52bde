// Package status shows a node's state to the addresses in [stats] allowed_ips:
// as JSON, as metrics, as profiles and as a page.
package status

import (
	"context"
	"embed"
	"io/fs"
	"log/slog"
	"net/http"
	"net/http/pprof"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"switchboard/comet"
	"switchboard/hub"
	"switchboard/hub/api"
	"switchboard/hub/cluster"
	"switchboard/hub/media"
	"switchboard/hub/media/janus"
	"switchboard/hub/media/sfu"
	"switchboard/internal/certificates"
	"switchboard/internal/clientaddr"
	"switchboard/internal/clock"
	"switchboard/internal/database"
	"switchboard/internal/gate"
	"switchboard/internal/logs"
	"switchboard/internal/metrics"
	"switchboard/internal/turnserver"
)

//go:embed page
var pageFiles embed.FS

// Parts are what is looked at. Those that a node lacks are nil.
type Parts struct {
	Hub          *hub.Hub
	Comet        *comet.Server
	Cluster      *cluster.Cluster
	Bus          func() (cluster.BusStatus, bool)
	Janus        *janus.Server
	JanusURL     string
	SFU          *sfu.Server
	Media        *media.Service
	TURN         *turnserver.Server
	Gate         *gate.Gate
	Certificates *certificates.Keeper
	DB           *database.DB
	Metrics      *metrics.Set
	Recent       *logs.Recent
	Log          *slog.Logger
}

// Server serves the routes.
type Server struct {
	Parts
	started  time.Time
	allowed  atomic.Pointer[[]netip.Prefix]
	history  history
	reloaded atomic.Pointer[time.Time]
	inForce  atomic.Pointer[InForce]
}

// New adds the routes to mux, and records the history until ctx ends. Requests must have their clients' addresses.
func New(ctx context.Context, mux *http.ServeMux, parts Parts) *Server {
	s := &Server{Parts: parts, started: time.Now()}
	s.Allow(nil)
	s.NoteReload(InForce{})
	s.Metrics.Registry.MustRegister(collector{s}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	page, _ := fs.Sub(pageFiles, "page") // it is embedded
	for pattern, handler := range map[string]http.Handler{
		"GET /api/v1/stats":        http.HandlerFunc(s.serveStats),
		"GET /api/v1/serverinfo":   http.HandlerFunc(s.serveServerInfo),
		"GET /api/v1/status":       http.HandlerFunc(s.serveStatus),
		"GET /metrics":             promhttp.HandlerFor(s.Metrics.Registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError}),
		"GET /status/":             http.StripPrefix("/status", http.FileServerFS(page)),
		"GET /status":              http.HandlerFunc(addSlash),
		"GET /debug/pprof/":        http.HandlerFunc(pprof.Index),
		"GET /debug/pprof/profile": http.HandlerFunc(pprof.Profile),
		"GET /debug/pprof/trace":   http.HandlerFunc(pprof.Trace),
	} {
		mux.Handle(pattern, api.Announce(s.Hub, s.guard(handler)))
	}
	s.sample()
	go clock.Every(ctx, clock.OrSystem(nil), sampleInterval, s.sample)
	return s
}

// addSlash redirects by a relative path, which also holds behind a proxy's prefix.
func addSlash(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Location", "status/")
	w.WriteHeader(http.StatusTemporaryRedirect)
}

// Allow replaces the addresses that may look. Without any, only this machine may, and not through a proxy.
func (s *Server) Allow(networks []netip.Prefix) { s.allowed.Store(&networks) }

func (s *Server) allows(r *http.Request, addr netip.Addr) bool {
	if listed := *s.allowed.Load(); len(listed) > 0 {
		return slices.ContainsFunc(listed, func(network netip.Prefix) bool { return network.Contains(addr) })
	}
	// A proxy behind another one on this machine names every client as loopback.
	return (addr == netip.AddrFrom4([4]byte{127, 0, 0, 1}) || addr == netip.IPv6Loopback()) && !clientaddr.IsProxied(r)
}

// NoteReload says that the settings have just been read.
func (s *Server) NoteReload(inForce InForce) {
	s.inForce.Store(&inForce)
	s.reloaded.Store(new(time.Now()))
}

func (s *Server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		addr := clientaddr.Of(r, nil)
		if !s.allows(r, addr) {
			cure := "if it is yours, add it to [stats] allowed_ips"
			if addr.IsLoopback() && clientaddr.IsProxied(r) {
				cure = "connect to the server's own port, not through the proxy"
			}
			s.Log.Info("status request refused", "address", addr, "cure", cure)
			http.Error(w, "This address is not in [stats] allowed_ips.", http.StatusForbidden)
			return
		}
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Content-Security-Policy", "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; frame-ancestors 'none'")
		next.ServeHTTP(w, r)
	})
}
