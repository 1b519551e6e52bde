package main

import (
	"context"
	"log/slog"
	"net/http"

	"switchboard/backend"
	"switchboard/comet"
	"switchboard/config"
	"switchboard/hub"
	"switchboard/hub/api"
	"switchboard/hub/federation"
	"switchboard/hub/ws"
	"switchboard/signaling"
	"switchboard/signaling/browser"
)

// node is the server's parts, wired together.
type node struct {
	hub        *hub.Hub
	federation *federation.Service
	comet      *comet.Server
	routes     *http.ServeMux
}

func newNode(settings *config.Config, log *slog.Logger) (*node, error) {
	n := &node{routes: http.NewServeMux()}
	n.federation = federation.New(federation.Config{
		Timeout: settings.Federation.Timeout, SkipVerify: settings.Federation.SkipVerify,
		AllowPrivate: settings.AllowPrivate, Log: log,
	})
	var err error
	n.hub, err = hub.New(hub.Config{
		Backends: backendConfig(settings.Backends), InternalSecret: settings.InternalSecret,
		Version: version, Limits: hub.Limits(settings.Limits), Federation: n.federation, Log: log,
	})
	if err != nil {
		return nil, err
	}
	api.Register(n.routes, n.hub, api.Config{TrustedProxies: settings.TrustedProxies, Log: log})
	n.routes.Handle("GET /spreed", api.Announce(n.hub, ws.NewHandler(n.hub, ws.Config{TrustedProxies: settings.TrustedProxies, Log: log})))
	n.comet = comet.New(n.hub, comet.Config{TrustedProxies: settings.TrustedProxies})
	polling := api.Announce(n.hub, n.comet)
	n.routes.Handle("/spreed/comet", polling)
	n.routes.Handle("/spreed/comet/", polling)
	n.routes.Handle("GET /spreed/client.js", browser.Handler())
	return n, nil
}

func backendConfig(settings config.Backends) backend.Config {
	result := backend.Config{Timeout: settings.Timeout, ConnectionsPerHost: settings.ConnectionsPerHost, SkipVerify: settings.SkipVerify}
	for _, b := range settings.List {
		result.Backends = append(result.Backends, backend.Backend{
			ID: b.ID, URLs: b.URLs, AnyURL: b.AnyURL, Secret: b.Secret, SessionLimit: b.SessionLimit,
			Bandwidth: signaling.Bandwidth{MaxStreamBitrate: b.MaxStreamBitrate, MaxScreenBitrate: b.MaxScreenBitrate},
		})
	}
	return result
}

func (n *node) close(ctx context.Context) error {
	defer n.comet.Close(ctx)
	defer n.federation.Close(ctx)
	return n.hub.Close(ctx)
}
