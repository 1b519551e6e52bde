package certificates

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/crypto/acme"
	"golang.org/x/crypto/acme/autocert"

	"switchboard/internal/clock"
	"switchboard/internal/retry"
)

const (
	// A handshake waits this long for the first fetch.
	handshakeWait = 10 * time.Second
	// The folder and the cluster get a copy this often, in case they have lost theirs.
	copyInterval = 10 * time.Minute
)

var errNoCertificate = errors.New("there is no certificate yet")

// Status is how one domain's certificate is doing. The times are zero while there is none.
type Status struct {
	Domain   string    `json:"domain"`
	NotAfter time.Time `json:"not_after,omitzero"`
	RenewAt  time.Time `json:"renew_at,omitzero"`
	// Problem is why the last order has failed.
	Problem string `json:"problem,omitzero"`
	Cure    string `json:"cure,omitzero"`
}

type domain struct {
	*Keeper
	name    string
	current atomic.Pointer[manager]
	fetched atomic.Bool   // From then on current stays, and renews by itself.
	tried   chan struct{} // It is closed when the first try has ended.
	retry   chan struct{}

	mu     sync.Mutex
	stored []byte // the key and the chain, as autocert writes them
	leaf   *x509.Certificate
	fault  fault
}

// manager is replaced after a failure, which autocert would only repeat for a minute.
type manager struct {
	*autocert.Manager
	challenges http.Handler
}

func newDomain(k *Keeper, name string) *domain {
	d := &domain{Keeper: k, name: name, tried: make(chan struct{}), retry: make(chan struct{}, 1)}
	d.current.Store(d.newManager())
	return d
}

func (d *domain) newManager() *manager {
	transport := &http.Transport{
		Proxy: http.ProxyFromEnvironment, TLSClientConfig: &tls.Config{RootCAs: d.config.RootCAs, MinVersion: tls.VersionTLS12}, IdleConnTimeout: 10 * time.Second,
	}
	m := &manager{Manager: &autocert.Manager{
		Prompt: autocert.AcceptTOS, Email: d.config.Email, Cache: cache{d},
		Client: &acme.Client{
			DirectoryURL: d.config.Directory, UserAgent: "switchboard", RetryBackoff: requestBackoff,
			HTTPClient: &http.Client{Transport: observer{d, transport}, Timeout: 30 * time.Second},
		},
	}}
	if d.config.OverHTTP {
		m.challenges = m.HTTPHandler(nil)
	}
	return m
}

// requestBackoff repeats a request only briefly, and never against a rate limit. Zero gives up.
func requestBackoff(failures int, _ *http.Request, response *http.Response) time.Duration {
	if failures > 5 || response.StatusCode == http.StatusTooManyRequests {
		return 0
	}
	return time.Duration(failures) * 100 * time.Millisecond
}

// get asks as a client that takes ECDSA. An old client's hello would start a second order, for RSA.
func (d *domain) get() (*tls.Certificate, error) {
	return d.current.Load().GetCertificate(&tls.ClientHelloInfo{ServerName: d.name, CipherSuites: []uint16{tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256}})
}

func (d *domain) await(ctx context.Context) (*tls.Certificate, error) {
	if !d.fetched.Load() {
		ctx, cancel := clock.WithTimeout(ctx, d.config.Clock, handshakeWait)
		defer cancel()
		select {
		case <-d.tried:
		case <-ctx.Done():
		}
	}
	if !d.fetched.Load() {
		return nil, errNoCertificate
	}
	return d.get()
}

func (d *domain) keep(ctx context.Context) {
	fetched := d.fetch()
	close(d.tried)
	for outages, refusals := 0, 0; !fetched; fetched = d.fetch() {
		failure, pause := d.lastFault(), retry.Backoff(2*time.Second, 5*time.Minute, outages)
		if outages++; !failure.isOutage { // Let's Encrypt allows five failed checks of a name in an hour.
			pause = retry.Backoff(4*time.Minute, time.Hour, refusals)
			outages, refusals = 0, refusals+1
		}
		if ctx.Err() != nil {
			return
		}
		d.log.Error("there is no certificate, so HTTPS does not work yet", "domain", d.name, "problem", failure.problem, "cure", failure.cure,
			"next_try", "in "+pause.Round(time.Second).String()+", or at SIGHUP")
		if clock.Await(ctx, d.config.Clock, pause, d.retry); ctx.Err() != nil {
			return
		}
		d.current.Store(d.newManager())
	}
	clock.Every(ctx, d.config.Clock, copyInterval, func() { d.newest(ctx) })
}

func (d *domain) fetch() bool {
	d.setFault(fault{})
	if _, err := d.get(); err != nil {
		d.config.Shared.unlock(d.ctx, d.key(d.name))
		if d.lastFault() == (fault{}) {
			d.setFault(fault{problem: err.Error(), cure: directoryCure})
		}
		return false
	}
	d.setFault(fault{})
	d.fetched.Store(true)
	d.logCertificate("the certificate is ready")
	return true
}

func (d *domain) logCertificate(message string) {
	s := d.status()
	d.log.Info(message, "domain", d.name, "until", s.NotAfter, "renewal", s.RenewAt)
}

func (d *domain) lastFault() fault {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.fault
}

func (d *domain) setFault(f fault) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fault = f
}

func (d *domain) status() Status {
	d.mu.Lock()
	defer d.mu.Unlock()
	s := Status{Domain: d.name, Problem: d.fault.problem, Cure: d.fault.cure}
	if d.leaf != nil && d.fetched.Load() {
		s.NotAfter, s.RenewAt = d.leaf.NotAfter, renewalOf(d.leaf)
	}
	return s
}

// renewalOf follows autocert's rule, which adds up to an hour at random.
func renewalOf(leaf *x509.Certificate) time.Time {
	return leaf.NotAfter.Add(-min(leaf.NotAfter.Sub(leaf.NotBefore)/3, 30*24*time.Hour))
}
