package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"sync/atomic"

	"switchboard/cmd/switchboard/internal/status"
	"switchboard/comet"
	"switchboard/config"
	"switchboard/hub"
	"switchboard/hub/api"
	"switchboard/hub/cluster"
	"switchboard/hub/federation"
	"switchboard/hub/media"
	"switchboard/hub/media/janus"
	"switchboard/hub/media/sfu"
	"switchboard/hub/ws"
	"switchboard/internal/certificates"
	"switchboard/internal/database"
	"switchboard/internal/gate"
	"switchboard/internal/metrics"
	"switchboard/internal/turnserver"
	"switchboard/push/proxy"
	"switchboard/signaling/browser"
)

// node is the server's parts, wired together.
type node struct {
	settings *config.Config // as at the start
	log      *serverLog
	metrics  *metrics.Set
	routes   *http.ServeMux

	hub        *hub.Hub
	federation *federation.Service
	comet      *comet.Server
	status     *status.Server
	gate       *gate.Gate
	bus        bus // nil without NATS and Redis

	stopWatching func() // of NATS and Redis
	drain        drain

	// Each is nil if the settings do not ask for it.
	cluster      *cluster.Cluster
	janus        *janus.Server
	sfu          *sfu.Server
	media        *media.Service
	turn         *turnserver.Server
	certificates *certificates.Keeper
	db           *database.DB
	builtin      *builtin
	pushProxy    *proxy.Proxy

	// A reload replaces these.
	proxies     atomic.Pointer[[]netip.Prefix]
	certificate atomic.Pointer[tls.Certificate]
}

func newNode(ctx context.Context, settings *config.Config, ownURL string, stdout io.Writer, log *serverLog) (*node, error) {
	n := &node{settings: settings, log: log, metrics: metrics.OrNew(nil), routes: http.NewServeMux()}
	n.proxies.Store(&settings.TrustedProxies)
	n.gate = n.newGate()
	if err := n.openCertificates(); err != nil {
		return nil, err
	}
	if err := n.startStorage(ctx, ownURL, stdout); err != nil {
		return nil, err
	}
	if err := n.startSignaling(ctx); err != nil {
		return nil, err
	}
	n.routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	n.routes.HandleFunc("GET /readyz", n.serveReady)
	n.status = status.New(ctx, n.routes, status.Parts{
		Hub: n.hub, Comet: n.comet, Cluster: n.cluster, Bus: n.busStatus, Janus: n.janus, JanusURL: settings.Media.URL, SFU: n.sfu, Media: n.media,
		TURN: n.turn, Gate: n.gate, Certificates: n.certificates,
		DB: n.db, Metrics: n.metrics, Recent: &log.recent, Log: log.Logger,
	})
	n.stopWatching = n.watchClusterServices()
	n.apply(settings)
	if n.builtin != nil {
		n.builtin.talk.Start()
	}
	return n, nil
}

// startStorage starts the parts that need the database.
func (n *node) startStorage(ctx context.Context, ownURL string, stdout io.Writer) (err error) {
	settings := n.settings
	if storage, needed := settings.Storage(); needed {
		n.db, err = openDatabase(ctx, storage)
		if err != nil {
			return err
		}
		n.checkDatabase(ctx)
	}
	if wanted := settings.PushProxy; wanted.Enabled {
		n.pushProxy = proxy.New(proxy.Config{
			DB: n.db, FCM: (*proxy.FCM)(wanted.FCM), APNs: (*proxy.APNs)(wanted.APNs),
			AllowPrivate: settings.AllowPrivate, RootCAs: settings.RootCAs, Log: n.log.Logger, Metrics: n.metrics,
		})
		n.pushProxy.Register(n.routes)
	}
	if settings.Builtin.Enabled {
		n.builtin, err = n.newBuiltin(ctx, ownURL, stdout)
	}
	return err
}

func (n *node) startSignaling(ctx context.Context) error {
	settings, log := n.settings, n.log.Logger
	n.federation = federation.New(federation.Config{
		Timeout: settings.Federation.Timeout, SkipVerify: settings.Federation.SkipVerify,
		AllowPrivate: settings.AllowPrivate, RootCAs: settings.RootCAs, Log: log,
	})
	calls, err := n.startMedia(ctx)
	if err != nil {
		return err
	}
	if err := n.startTURN(ctx); err != nil {
		return err
	}
	link, err := n.joinCluster()
	if err != nil {
		return err
	}
	n.hub, err = hub.New(hub.Config{
		Backends: n.backendConfig(settings), InternalSecret: settings.InternalSecret, Version: version, Limits: hub.Limits(settings.Limits),
		Federation: n.federation, Media: calls, Cluster: link, Log: log, Metrics: n.metrics, ChangedUsers: settings.ChangedUsers,
	})
	if err != nil {
		return err
	}
	api.Register(n.routes, n.hub, api.Config{TURN: api.TURN(settings.TURN), Log: log})
	n.routes.Handle("GET /spreed", api.Announce(n.hub, ws.NewHandler(n.hub, ws.Config{Log: log})))
	n.comet = comet.New(n.hub, comet.Config{Cluster: link, Log: log})
	polling := api.Announce(n.hub, n.comet)
	n.routes.Handle("/spreed/comet", polling)
	n.routes.Handle("/spreed/comet/", polling)
	n.routes.Handle("GET /spreed/client.js", browser.Handler())
	return nil
}

func (n *node) serveReady(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	if n.db != nil && n.db.Ping(r.Context()) != nil {
		http.Error(w, "the database does not answer", http.StatusServiceUnavailable)
		return
	}
	if n.cluster != nil {
		if problem := n.cluster.Ready(); problem != nil {
			http.Error(w, problem.Error(), http.StatusServiceUnavailable)
			return
		}
	}
	fmt.Fprintln(w, "ok")
}

func (n *node) close(ctx context.Context) error {
	n.stopWatching()
	if n.builtin != nil {
		n.builtin.stopWork()
	}
	if n.certificates != nil {
		n.certificates.Close()
	}
	if n.pushProxy != nil {
		n.pushProxy.Close()
	}
	defer n.stopMedia(ctx)
	if n.bus != nil {
		defer n.bus.Close()
	}
	defer n.comet.Close(ctx)
	defer n.federation.Close(ctx)
	return n.hub.Close(ctx)
}
