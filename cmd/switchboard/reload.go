package main

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"

	"switchboard/backend"
	"switchboard/cmd/switchboard/internal/status"
	"switchboard/config"
	"switchboard/hub/media"
)

// isReloaded reports whether a change of a key takes effect without a restart.
func isReloaded(section, key string) bool {
	switch section {
	case "app":
		return key == "debug" || key == "trustedproxies" || key == "allowsubscribeany"
	case "https":
		return key == "certificate" || key == "key"
	case "mcu":
		return !slices.Contains([]string{"type", "url", "apisecret", "adminkey", "listen", "publicaddress", "stunserver"}, key)
	}
	return !slices.Contains(strings.Fields("http acme admin builtin clients cluster federation limits nats push pushproxy redis turn"), section)
}

// apply puts into force the settings that a reload can change, backends aside.
func (n *node) apply(settings *config.Config) {
	n.log.follow(settings)
	n.proxies.Store(&settings.TrustedProxies)
	n.status.Allow(settings.StatusNetworks)
	if settings.HTTPS.Certificate != nil {
		n.certificate.Store(settings.HTTPS.Certificate)
	}
	if n.media != nil {
		n.media.Configure(media.Settings(settings.Media.MediaLimits))
	}
	// The admin's password counts only at the very first start.
	isFixed := func(section, key string) bool { return !isReloaded(section, key) && section != "admin" }
	n.status.NoteReload(status.InForce{
		SampleSecrets: append(n.settings.SampleSecrets(isFixed), settings.SampleSecrets(isReloaded)...),
		AwaitRestart:  settings.ChangedSince(n.settings, isReloaded),
	})
}

// reload reads the file again. If anything in it is wrong, nothing changes.
func (n *node) reload(path string) {
	if n.certificates != nil {
		n.certificates.Retry()
	}
	next, err := config.Load(path, os.Environ())
	n.log.warnOf(next)
	if findConfig(path) != path {
		err = errors.New("the server has started without a file; restart it to use " + defaultConfig)
	}
	if err == nil {
		err = n.checkBackendsRemain(next)
	}
	if err == nil {
		err = n.checkNoneIsRenamed(n.backendConfig(next))
	}
	if err == nil {
		err = n.hub.Backends().Reload(n.backendConfig(next))
	}
	if err != nil {
		n.log.Error("the configuration is not reloaded; the old one stays in force", "problem", err)
		return
	}
	n.apply(next)
	if keys := next.ChangedSince(n.settings, isReloaded); keys != nil {
		n.log.Warn("some changes need a restart", "keys", strings.Join(keys, ", "))
	}
	n.log.Info("configuration reloaded", slog.Int("backends", len(n.hub.Backends().Backends())))
}

// checkBackendsRemain keeps a slip that a start would only warn of from locking out a backend's users.
func (n *node) checkBackendsRemain(next *config.Config) error {
	for _, b := range n.hub.Backends().Backends() {
		if slices.Contains(next.Backends.Skipped, b.ID) {
			return fmt.Errorf("the backend %q has lost its URL or its secret", b.ID)
		} else if len(next.Backends.List) == 0 && n.builtin == nil {
			return fmt.Errorf("it has no backend, not even %q", b.ID)
		}
	}
	return nil
}

// checkNoneIsRenamed keeps rooms whole: they belong to a backend's name, so old and new sessions would never meet.
func (n *node) checkNoneIsRenamed(next backend.Config) error {
	registry, err := backend.NewRegistry(next, backend.Caller{})
	if err != nil {
		return err
	}
	running := n.hub.Backends().Backends()
	has := func(list []backend.Backend, id string) bool {
		return slices.ContainsFunc(list, func(b backend.Backend) bool { return b.ID == id })
	}
	for _, old := range running {
		if has(next.Backends, old.ID) {
			continue
		}
		for _, added := range next.Backends {
			takesOver := old.AnyURL || slices.ContainsFunc(old.URLs, func(url string) bool {
				site, err := registry.Find(url)
				return err == nil && site.Backend().ID == added.ID
			})
			if takesOver && !has(running, added.ID) {
				return fmt.Errorf("the backend %q has become %q, which would split its rooms; keep the name, or restart", old.ID, added.ID)
			}
		}
	}
	return nil
}
