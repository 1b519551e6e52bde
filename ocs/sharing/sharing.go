// Package sharing is the modules SHARING and FEDERATED_SHARING: shares to
// users, groups, links and the users of other servers.
package sharing

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"time"

	"switchboard/internal/account"
	"switchboard/internal/apps"
	"switchboard/internal/clock"
	"switchboard/internal/files"
	"switchboard/internal/notice"
	"switchboard/ocs"
)

const api = " /apps/files_sharing/api/v1"

// Config is what a Service needs.
type Config struct {
	Accounts *account.Accounts
	Files    *files.Store
	Notifier notice.Notifier
	// Peers are the URLs of the only servers that are talked to, without a slash at the end.
	Peers   []string
	RootCAs *x509.CertPool // nil for the system's
	Log     *slog.Logger
	Clock   clock.Clock // nil for the system's
}

// Service is both modules.
type Service struct {
	Config
	client  *http.Client
	peers   []*peer
	running sync.WaitGroup
	cancel  context.CancelFunc
}

// New starts delivering to the peers what they have yet to hear.
func New(config Config) *Service {
	config.Clock = clock.OrSystem(config.Clock)
	s := &Service{Config: config, client: &http.Client{
		Transport: &http.Transport{
			Proxy: http.ProxyFromEnvironment, TLSClientConfig: &tls.Config{RootCAs: config.RootCAs, MinVersion: tls.VersionTLS12},
			ResponseHeaderTimeout: 30 * time.Second, IdleConnTimeout: 4 * time.Second, DisableCompression: true,
		},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	var ctx context.Context
	ctx, s.cancel = context.WithCancel(context.Background())
	for _, address := range config.Peers {
		p := &peer{Service: s, url: address}
		s.peers = append(s.peers, p)
		s.running.Go(func() { p.keepDelivering(ctx) })
	}
	return s
}

// Close stops the deliveries, which go on after the next start.
func (s *Service) Close() {
	s.cancel()
	s.running.Wait()
}

// call is one request within the store.
type call struct {
	*Service
	*files.Tx
	r *ocs.Request
}

type action func(*call) (ocs.Reply, error)

func (s *Service) perform(r *ocs.Request, act action) (reply ocs.Reply, err error) {
	run := s.Files.Write
	if r.IsRead() {
		run = s.Files.Read
	}
	err = run(r.Context(), func(t *files.Tx) (err error) {
		reply, err = act(&call{s, t, r})
		return err
	})
	return reply, err
}

func (s *Service) handler(act action) ocs.Handler {
	return func(r *ocs.Request) (ocs.Reply, error) { return s.perform(r, act) }
}

// Modules returns SHARING and FEDERATED_SHARING.
func (s *Service) Modules() []ocs.Module {
	local := ocs.Module{
		App: ocs.App{ID: apps.Sharing, Name: "File sharing", Description: "Shares files with users, groups and by link"},
		Routes: ocs.Scoped(ocs.ScopeSharing, []ocs.Route{
			{Pattern: "GET" + api + "/shares", Handle: s.handler((*call).list), Draft: true},
			{Pattern: "POST" + api + "/shares", Handle: s.create, Draft: true},
			{Pattern: "GET" + api + "/shares/{id}", Handle: s.handler((*call).get), Draft: true},
			{Pattern: "PUT" + api + "/shares/{id}", Handle: s.update, Draft: true},
			{Pattern: "DELETE" + api + "/shares/{id}", Handle: s.handler((*call).remove), Draft: true},
		}...),
		Capabilities: func(*ocs.Request) map[string]any {
			return map[string]any{"files_sharing": map[string]any{
				"api_enabled": true, "resharing": true, "group_sharing": true, "default_permissions": files.All,
				"public": map[string]any{"enabled": true, "upload": true, "multiple_links": true, "password": map[string]bool{"enforced": false}},
			}}
		},
		Services: map[string]map[string]string{"SHARING": {"share": "/ocs/v2.php" + strings.TrimSpace(api) + "/shares"}},
	}
	return []ocs.Module{local, s.federatedModule()}
}

func refuse(code int, format string, args ...any) (ocs.Reply, error) {
	return ocs.Reply{}, ocs.Errorf(code, format, args...)
}
