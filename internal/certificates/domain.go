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
	// The copies in the folder and the cluster are compared this often, since one may be lost or renewed.
	copyInterval = 3 * time.Second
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
	fetched atomic.Bool   // There is a certificate to serve.
	tried   chan struct{} // It is closed when the first try has ended.
	retry   chan struct{}

	reportedDamage atomic.Bool

	mu     sync.Mutex
	stored []byte // the key and the chain, as autocert writes them
	pair   *tls.Certificate
	fault  fault
}

// manager is replaced for each retry, since autocert only repeats its last failure for a while.
type manager struct {
	*autocert.Manager
	challenges http.Handler
	// retire cuts it off from the authority and the cache, as its timers cannot be stopped.
	retire context.CancelFunc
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
	ctx, retire := context.WithCancel(d.ctx)
	m := &manager{retire: retire, Manager: &autocert.Manager{
		Prompt: autocert.AcceptTOS, Email: d.config.Email, Cache: cache{d, ctx},
		Client: &acme.Client{
			DirectoryURL: d.config.Directory, UserAgent: "switchboard", RetryBackoff: requestBackoff,
			HTTPClient: &http.Client{Transport: observer{d, ctx, transport}, Timeout: 30 * time.Second},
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
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.pair, nil
}

func (d *domain) keep(ctx context.Context) {
	fetched := d.fetch(ctx)
	close(d.tried)
	for outages, refusals := 0, 0; ctx.Err() == nil; fetched = d.fetch(ctx) {
		switch {
		case fetched:
			outages, refusals = 0, 0
			d.watch(ctx)
		case d.lastFault().isOutage:
			d.pause(ctx, retry.Backoff(2*time.Second, 5*time.Minute, outages))
			outages++
		default: // Let's Encrypt allows five failed checks of a name in an hour.
			d.pause(ctx, retry.Backoff(4*time.Minute, time.Hour, refusals))
			outages, refusals = 0, refusals+1
		}
		if ctx.Err() != nil {
			return
		}
		d.current.Swap(d.newManager()).retire()
	}
}

// pause follows a fetch that has failed. It ends early if another node gets a certificate.
func (d *domain) pause(ctx context.Context, length time.Duration) {
	failure, wasValid := d.lastFault(), d.isValid()
	d.log.Error("there is no certificate, so HTTPS does not work yet", "domain", d.name, "problem", failure.problem, "cure", failure.cure,
		"next_try", "in "+length.Round(time.Second).String()+", or at SIGHUP")
	ctx, cancel := clock.WithTimeout(ctx, d.config.Clock, length)
	defer cancel()
	for !d.awaitRetry(ctx) && ctx.Err() == nil && d.isValid() == wasValid {
		d.newest(d.ctx)
	}
}

// watch returns when a renewal that has failed is to be tried again at once. autocert would wait for up to an hour.
func (d *domain) watch(ctx context.Context) {
	for ctx.Err() == nil {
		if d.awaitRetry(ctx) && d.lastFault() != (fault{}) {
			return
		}
		d.newest(ctx)
		if !d.isValid() {
			d.fetched.Store(false)
			d.log.Error("the certificate has expired", "domain", d.name)
			return
		}
	}
}

// awaitRetry waits until the next copy is due, and reports whether the admin has asked for a retry instead.
func (d *domain) awaitRetry(ctx context.Context) bool {
	ctx, cancel := clock.WithTimeout(ctx, d.config.Clock, copyInterval)
	defer cancel()
	select {
	case <-d.retry:
		return true
	case <-ctx.Done():
		return false
	}
}

// fetch also has the current manager plan the renewal.
func (d *domain) fetch(ctx context.Context) bool {
	d.setFault(fault{})
	d.newest(ctx)
	if d.isValid() {
		d.markReady()
	}
	if _, err := d.get(); err != nil {
		d.config.Shared.unlock(ctx, d.key(d.name))
		if d.lastFault() == (fault{}) {
			d.setFault(fault{problem: err.Error(), cure: directoryCure})
		}
		return false
	}
	if !d.isValid() {
		d.setFault(fault{problem: "the authority's certificate is not valid now", cure: "correct this machine's clock"})
		return false
	}
	d.markReady()
	return true
}

func (d *domain) markReady() {
	if !d.fetched.Load() {
		d.setFault(fault{})
		d.fetched.Store(true)
		d.logCertificate("the certificate is ready")
	}
}

func (d *domain) isValid() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.pair != nil && time.Now().Before(d.pair.Leaf.NotAfter) // autocert knows no other clock.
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
	if d.fetched.Load() {
		s.NotAfter, s.RenewAt = d.pair.Leaf.NotAfter, renewalOf(d.pair.Leaf)
	}
	return s
}

// renewalOf follows autocert's rule, which adds up to an hour at random.
func renewalOf(leaf *x509.Certificate) time.Time {
	return leaf.NotAfter.Add(-min(leaf.NotAfter.Sub(leaf.NotBefore)/3, 30*24*time.Hour))
}
