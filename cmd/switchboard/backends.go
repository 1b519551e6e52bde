package main

import (
	"switchboard/backend"
	"switchboard/config"
	"switchboard/signaling"
)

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

// backendConfig adds the built-in backend to those in settings.
func (n *node) backendConfig(settings *config.Config) backend.Config {
	all := backendConfig(settings)
	if n.builtin != nil {
		own := n.builtin.backend
		// Alone and unnamed, it answers to whatever name a client reached it by. No such URL is ever fetched.
		own.AnyURL = n.settings.Builtin.URL == nil && len(all.Backends) == 0
		all.Backends = append(all.Backends, own)
	}
	return all
}
