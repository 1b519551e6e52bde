package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"time"

	"github.com/redis/go-redis/v9/logging"

	"switchboard/backend"
	"switchboard/comet"
	"switchboard/config"
	"switchboard/hub"
	"switchboard/hub/api"
	"switchboard/hub/cluster"
	"switchboard/hub/federation"
	"switchboard/hub/media"
	"switchboard/hub/media/janus"
	"switchboard/hub/ws"
	"switchboard/internal/database"
	"switchboard/internal/mesh"
	"switchboard/push/proxy"
	"switchboard/signaling"
	"switchboard/signaling/browser"
)

// node is the server's parts, wired together.
type node struct {
	hub        *hub.Hub
	federation *federation.Service
	cluster    *cluster.Cluster // nil for a single node
	leaveBus   func()
	janus      *janus.Server  // nil without a media server
	media      *media.Service // the same
	comet      *comet.Server
	builtin    *builtin     // nil if it is off
	pushProxy  *proxy.Proxy // the same
	db         *database.DB // nil if both are
	routes     *http.ServeMux
}

func newNode(ctx context.Context, settings *config.Config, ownURL string, stdout io.Writer, log *slog.Logger) (_ *node, err error) {
	n := &node{routes: http.NewServeMux()}
	backends := backendConfig(settings)
	if storage, needed := settings.Storage(); needed {
		if n.db, err = openDatabase(ctx, storage); err != nil {
			return nil, err
		}
	}
	if wanted := settings.PushProxy; wanted.Enabled {
		n.pushProxy = proxy.New(proxy.Config{
			DB: n.db, FCM: (*proxy.FCM)(wanted.FCM), APNs: (*proxy.APNs)(wanted.APNs), AllowPrivate: settings.AllowPrivate, RootCAs: settings.RootCAs, Log: log,
		})
		n.pushProxy.Register(n.routes)
	}
	if settings.Builtin.Enabled {
		if n.builtin, err = newBuiltin(ctx, settings, n.db, ownURL, n.routes, stdout, log); err != nil {
			return nil, err
		}
		backends.Backends = append(backends.Backends, n.builtin.backend)
	}
	n.federation = federation.New(federation.Config{
		Timeout: settings.Federation.Timeout, SkipVerify: settings.Federation.SkipVerify,
		AllowPrivate: settings.AllowPrivate, RootCAs: settings.RootCAs, Log: log,
	})
	link, err := n.joinCluster(settings, log)
	if err != nil {
		return nil, err
	}
	n.hub, err = hub.New(hub.Config{
		Backends: backends, InternalSecret: settings.InternalSecret,
		Version: version, Limits: hub.Limits(settings.Limits), Federation: n.federation, Media: n.startMedia(settings, log), Cluster: link, Log: log,
	})
	if err != nil {
		return nil, err
	}
	api.Register(n.routes, n.hub, api.Config{TrustedProxies: settings.TrustedProxies, TURN: api.TURN(settings.TURN), Log: log})
	n.routes.Handle("GET /spreed", api.Announce(n.hub, ws.NewHandler(n.hub, ws.Config{TrustedProxies: settings.TrustedProxies, Log: log})))
	n.comet = comet.New(n.hub, comet.Config{TrustedProxies: settings.TrustedProxies, Cluster: link})
	polling := api.Announce(n.hub, n.comet)
	n.routes.Handle("/spreed/comet", polling)
	n.routes.Handle("/spreed/comet/", polling)
	n.routes.Handle("GET /spreed/client.js", browser.Handler())
	n.routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	n.routes.HandleFunc("GET /readyz", n.serveReady)
	if n.builtin != nil {
		n.builtin.talk.Start()
	}
	return n, nil
}

func (n *node) startMedia(settings *config.Config, log *slog.Logger) hub.Media {
	if settings.Media.URL == "" {
		return nil
	}
	n.janus = janus.New(janus.Config{URL: settings.Media.URL, RootCAs: settings.RootCAs, Log: log})
	n.media = media.New(media.Config{Server: n.janus, Settings: media.Settings(settings.Media.MediaLimits), Log: log})
	return n.media
}

func (n *node) joinCluster(settings *config.Config, log *slog.Logger) (link mesh.Cluster, err error) {
	wanted := settings.Cluster
	options := cluster.Config{
		Name: wanted.Name, NATS: cluster.NATS(wanted.NATS), Redis: cluster.Redis(wanted.Redis), Lease: wanted.Lease,
		Retention: max(2*time.Minute, settings.Limits.ResumeWindow+time.Minute), Log: log,
	}
	switch n.leaveBus = func() {}; {
	case wanted.Redis.URL != "":
		logging.Disable() // go-redis would repeat, unstructured, what the cluster logs
		if n.cluster, err = cluster.New(options); err == nil {
			link, n.leaveBus = n.cluster.Link(), n.cluster.Close
		}
	case len(wanted.NATS.URLs) > 0:
		log.Info("running as one node: a cluster needs [redis] url besides NATS")
		n.leaveBus, err = cluster.WatchAlone(options)
	}
	if err != nil {
		return nil, &config.Problem{Where: wanted.Where, What: err.Error(), Cure: "see docs/cluster.md for the forms that it can take"}
	}
	return link, nil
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

func backendConfig(settings *config.Config) backend.Config {
	wanted := settings.Backends
	result := backend.Config{Timeout: wanted.Timeout, ConnectionsPerHost: wanted.ConnectionsPerHost, SkipVerify: wanted.SkipVerify, RootCAs: settings.RootCAs}
	for _, b := range wanted.List {
		result.Backends = append(result.Backends, backend.Backend{
			ID: b.ID, URLs: b.URLs, AnyURL: b.AnyURL, Secret: b.Secret, SessionLimit: b.SessionLimit,
			Bandwidth: signaling.Bandwidth{MaxStreamBitrate: b.MaxStreamBitrate, MaxScreenBitrate: b.MaxScreenBitrate},
		})
	}
	return result
}

func (n *node) close(ctx context.Context) error {
	if n.builtin != nil {
		n.builtin.stopWork()
	}
	if n.pushProxy != nil {
		n.pushProxy.Close()
	}
	if n.janus != nil {
		defer n.janus.Close()
		defer n.media.Close(ctx)
	}
	defer n.leaveBus()
	defer n.comet.Close(ctx)
	defer n.federation.Close(ctx)
	return n.hub.Close(ctx)
}
