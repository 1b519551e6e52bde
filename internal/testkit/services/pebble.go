package services

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"testing"
	"time"

	"switchboard/internal/testkit"
)

// Pebble is Let's Encrypt's authority for tests. It checks names on ports 443 and 80.
type Pebble struct {
	*testkit.Process
	Directory string
	// CAFile has what its own port is signed with. Root is the file of what it signs certificates with, which is new at each start.
	CAFile, Root string

	host                *Host
	address, configFile string
}

// NewPebble prepares one that will listen at an address of a host, and issue certificates with the given lifetime.
func NewPebble(t testing.TB, host *Host, address string, lifetime time.Duration) *Pebble {
	certificate, key := testkit.CertificateWith(func(c *x509.Certificate) { c.IPAddresses = []net.IP{net.ParseIP(address)} })
	p := &Pebble{Directory: "https://" + address + ":14000/dir", CAFile: testkit.File(t, "pebble.pem", certificate), host: host, address: address}
	p.configFile = testkit.File(t, "pebble.json", testkit.JSON(map[string]any{"pebble": map[string]any{
		"listenAddress": address + ":14000", "managementListenAddress": address + ":15000", "certificate": p.CAFile, "privateKey": testkit.File(t, "pebble.key", key),
		"httpPort": 80, "tlsPort": 443, "certificateValidityPeriod": int(lifetime.Seconds()), "domainBlocklist": []string{"blocked.example.org"},
	}}))
	return p
}

// Start returns when it answers.
func (p *Pebble) Start() *Pebble {
	t := p.host.t
	t.Helper()
	cmd := exec.CommandContext(t.Context(), testkit.Program(t, "pebble"), "-config", p.configFile) //nolint:gosec // the test's own
	cmd.Env = append(os.Environ(), "PEBBLE_VA_NOSLEEP=1", "PEBBLE_AUTHZREUSE=0", "NO_PROXY=*")
	p.Process = testkit.Spawn(t, p.host.Enter(cmd))
	testkit.AwaitListener(t, p.address+":14000")
	testkit.AwaitListener(t, p.address+":15000")
	client := http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: pool(p.CAFile)}, DisableKeepAlives: true}}
	response := testkit.Must(client.Get("https://" + p.address + ":15000/roots/0")) //nolint:bodyclose // It is closed below.
	defer response.Body.Close()
	p.Root = testkit.File(t, "root.pem", string(testkit.Must(io.ReadAll(response.Body))))
	return p
}

// Roots returns what a client needs to trust its certificates.
func (p *Pebble) Roots() *x509.CertPool { return pool(p.Root) }

// Issued counts its certificates.
func (p *Pebble) Issued() int { return len(p.Log.Lines("Issued certificate")) }

func pool(file string) *x509.CertPool {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(testkit.Must(os.ReadFile(file))) //nolint:gosec // the test's own
	return roots
}
