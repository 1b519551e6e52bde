// Package certificates gets the server's certificates from an ACME authority, and keeps them current.
//
// autocert orders and renews. This package fetches at the start and not at a stranger's handshake,
// shares the result within a cluster, and says what has gone wrong, which autocert keeps to itself.
package certificates

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/crypto/acme"
	"golang.org/x/crypto/acme/autocert"

	"switchboard/internal/clock"
	"switchboard/internal/logs"
)

// ChallengePath is where an authority asks over plain HTTP.
const ChallengePath = "/.well-known/acme-challenge/"

// Config is what a Keeper needs.
type Config struct {
	// Domains are in lower case and ASCII. A client that names none gets the first.
	Domains          []string
	Directory, Email string
	RootCAs          *x509.CertPool // for the directory; nil for the system's
	// Folder gets a folder for each authority.
	Folder string
	// Shared is nil on a single node.
	Shared *Shared
	// OverHTTP says that ServeChallenge can be reached.
	OverHTTP bool
	// OtherPorts names the listeners, for a cure, if none is on a port that an authority asks.
	OtherPorts string

	Log   *slog.Logger
	Clock clock.Clock // nil for the system's
}

// Keeper has a certificate for each domain, once it could get one.
type Keeper struct {
	config  Config
	log     *slog.Logger
	folder  autocert.DirCache
	domains []*domain
	ctx     context.Context
	stop    context.CancelFunc
	// account keeps two domains from each making an account.
	account sync.Mutex
	// saveFails has a failure logged only once.
	saveFails atomic.Bool
}

// New fails if the folder cannot be written, since a server that forgets its certificate is soon refused a new one.
func New(config Config) (*Keeper, error) {
	config.Clock = clock.OrSystem(config.Clock)
	config.Directory = cmp.Or(config.Directory, autocert.DefaultACMEDirectory)
	authority, err := url.Parse(config.Directory)
	if err != nil {
		return nil, err
	}
	folder := filepath.Join(config.Folder, strings.NewReplacer(":", "_", "[", "", "]", "").Replace(authority.Host))
	if err := checkWritable(folder); err != nil {
		return nil, err
	}
	k := &Keeper{config: config, log: logs.OrDiscard(config.Log), folder: autocert.DirCache(folder)}
	k.ctx, k.stop = context.WithCancel(context.Background())
	for _, name := range config.Domains {
		k.domains = append(k.domains, newDomain(k, name))
	}
	return k, nil
}

func checkWritable(folder string) error {
	if err := os.MkdirAll(folder, 0o700); err != nil {
		return err
	}
	file, err := os.CreateTemp(folder, "check")
	if err != nil {
		return err
	}
	return errors.Join(file.Close(), os.Remove(file.Name()))
}

// Start must come after the ports are served, since the authority calls back.
func (k *Keeper) Start() {
	for _, d := range k.domains {
		go d.keep(k.ctx)
	}
}

// Retry ends the wait after a fetch or a renewal that has failed.
func (k *Keeper) Retry() {
	for _, d := range k.domains {
		select {
		case d.retry <- struct{}{}:
		default:
		}
	}
}

// Close ends all requests to the authority.
func (k *Keeper) Close() { k.stop() }

func (k *Keeper) find(name string) *domain {
	name = strings.ToLower(strings.TrimSuffix(name, "."))
	if i := slices.IndexFunc(k.domains, func(d *domain) bool { return d.name == name }); i >= 0 {
		return k.domains[i]
	}
	return nil
}

// Serves reports whether the host of a request is one of the domains.
func (k *Keeper) Serves(host string) bool { return k.find(withoutPort(host)) != nil }

func withoutPort(host string) string {
	if name, _, err := net.SplitHostPort(host); err == nil {
		return name
	}
	return host
}

// TLSConfig announces no protocol but to the authority, since Go refuses a client with which it has none in common.
func (k *Keeper) TLSConfig() *tls.Config {
	forAuthority := &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: []string{acme.ALPNProto}, GetCertificate: k.challengeCertificate}
	return &tls.Config{
		MinVersion: tls.VersionTLS12, GetCertificate: k.certificate,
		GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			if slices.Equal(hello.SupportedProtos, forAuthority.NextProtos) {
				return forAuthority, nil
			}
			return nil, nil
		},
	}
}

// certificate returns nil for a wrong name, which makes crypto/tls tell the client just that.
func (k *Keeper) certificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	d := k.find(hello.ServerName)
	if hello.ServerName == "" || net.ParseIP(hello.ServerName) != nil { // An address is no name, and most clients leave it out.
		d = k.domains[0]
	}
	if d == nil {
		k.log.Info("TLS handshake for an unknown name refused", "name", fmt.Sprintf("%.100s", hello.ServerName), "address", hello.Conn.RemoteAddr(),
			"cure", "if that name is yours, add it to [acme] domains")
		return nil, nil
	}
	return d.await(hello.Context())
}

func (k *Keeper) challengeCertificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	if d := k.find(hello.ServerName); d != nil {
		return d.current.Load().GetCertificate(hello)
	}
	return nil, nil
}

// ServeChallenge answers a request below ChallengePath.
func (k *Keeper) ServeChallenge(w http.ResponseWriter, r *http.Request) {
	if d := k.find(withoutPort(r.Host)); d != nil && k.config.OverHTTP {
		d.current.Load().challenges.ServeHTTP(w, r)
	} else {
		http.NotFound(w, r)
	}
}

// Status returns that of each domain.
func (k *Keeper) Status() (all []Status) {
	for _, d := range k.domains {
		all = append(all, d.status())
	}
	return all
}
