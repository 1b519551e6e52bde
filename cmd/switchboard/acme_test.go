package main

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/services"
)

// authority is Pebble on the test's own host, where all names lead.
type authority struct {
	*services.Pebble
	t     *testing.T
	cloud *Cloud
}

func newAuthority(t *testing.T, lifetime time.Duration) authority {
	services.Names(t, "127.0.0.1 chat.example.org www.example.org blocked.example.org\n127.0.0.9 elsewhere.example.org")
	return authority{services.NewPebble(t, services.ThisHost(t), "127.0.0.1", lifetime), t, NewCloud(t, nil)}
}

func (a authority) settings(domains, folder string) string {
	return settingsFor(a.cloud) + fmt.Sprintf("[http]\nlisten = 127.0.0.1:80\n[https]\nlisten = 127.0.0.1:443\n[app]\ncafile = %s\n[acme]\ndomains = %s\ndirectory = %s\nfolder = %s\n",
		a.CAFile, domains, a.Directory, folder)
}

// served describes the certificate that a client gets, or its error.
func (a authority) served(address string, client *tls.Config) string {
	client.RootCAs = a.Roots()
	conn, err := tls.DialWithDialer(&net.Dialer{Timeout: Patience}, "tcp", address, client)
	if err != nil {
		return err.Error()
	}
	defer conn.Close()
	leaf := conn.ConnectionState().PeerCertificates[0]
	return fmt.Sprint(leaf.DNSNames, " ", leaf.SerialNumber)
}

func (a authority) servedFor(name string) string {
	return a.served("127.0.0.1:443", &tls.Config{ServerName: name})
}

func (a authority) expectIssued(count int) {
	a.t.Helper()
	if a.Issued() != count {
		a.t.Fatalf("%d certificates were issued, want %d", a.Issued(), count)
	}
}

func (a authority) request(url, host string) *http.Response {
	request := Must(http.NewRequest(http.MethodGet, url, nil))
	request.Host = host
	response := Must((&http.Transport{TLSClientConfig: &tls.Config{RootCAs: a.Roots()}, DisableKeepAlives: true}).RoundTrip(request))
	response.Body.Close()
	return response
}

func TestCertificateIsFetchedOnceAndKept(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	a, folder := newAuthority(t, 24*time.Hour), t.TempDir()
	settings := a.settings("chat.example.org www.example.org", folder)
	server := launch(t, settings)
	server.Log.Await("there is no certificate", "cannot be reached", "check [acme] directory")
	HasText(t, get("127.0.0.1:80", "/healthz"), "200")
	a.Start()
	server.Log.Await("the certificate is ready", "chat.example.org")
	server.Log.Await("the certificate is ready", "www.example.org")

	first := a.servedFor("chat.example.org")
	HasText(t, first, "[chat.example.org]")
	HasText(t, a.servedFor("WWW.example.org"), "[www.example.org]")
	HasText(t, a.served("127.0.0.1:443", &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"stun.turn"}}), first)
	HasText(t, a.servedFor("other.example.org"), "unrecognized name")
	server.Log.Await("unknown name refused", "other.example.org", "add it to [acme] domains")
	onlyRSA := &tls.Config{ServerName: "chat.example.org", MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256}}
	HasText(t, a.served("127.0.0.1:443", onlyRSA), "handshake failure")

	for host, want := range map[string]string{"www.example.org:80": "www.example.org", "evil.example": "chat.example.org", "127.0.0.1": "chat.example.org"} {
		if answer := a.request("http://127.0.0.1//a%2Fb?c=d", host); answer.StatusCode != http.StatusPermanentRedirect || answer.Header.Get("Location") != "https://"+want+"//a%2Fb?c=d" {
			t.Error(host, answer.Status, answer.Header)
		}
	}
	HasText(t, fmt.Sprint(a.request("https://chat.example.org/nothing", "").Header), "Strict-Transport-Security:[max-age=31536000]", "nosniff", "SAMEORIGIN", "same-origin")
	HasText(t, a.request("http://chat.example.org/.well-known/acme-challenge/../../acme_account+key", "").Status, "404")

	server.Kill()
	file := Must(filepath.Glob(folder + "/*/chat.example.org"))[0]
	if mode := Must(os.Stat(file)).Mode(); mode != 0o600 {
		t.Error(mode)
	}
	Must(0, os.WriteFile(file, []byte(strings.ReplaceAll(string(Must(os.ReadFile(file))), "\n", "\r\n")+"\r\n"), 0o600))
	for _, damaged := range []string{"www.example.org", "acme_account+key"} {
		Must(0, os.Truncate(filepath.Join(filepath.Dir(file), damaged), 100))
	}
	server = launch(t, settings)
	server.Log.Await("saved certificate is damaged", "www.example.org")
	server.Log.Await("the certificate is ready", "www.example.org")
	HasText(t, a.servedFor("chat.example.org"), first)
	a.expectIssued(3)
}

func TestAuthorityThatRefusesIsExplained(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	a := newAuthority(t, 24*time.Hour)
	a.Start()
	settings := a.settings("blocked.example.org elsewhere.example.org unknown.example.org chat.example.org", t.TempDir())
	server := launch(t, settings)
	server.Log.Await("there is no certificate", "domain=blocked.example.org", "a public name of your own")
	server.Log.Await("there is no certificate", "domain=elsewhere.example.org", "connection refused", "every A and AAAA record")
	server.Log.Await("there is no certificate", "domain=unknown.example.org", "record")
	HasText(t, a.servedFor("chat.example.org"), "[chat.example.org]")
	HasText(t, a.servedFor("elsewhere.example.org"), "internal error")
	HasText(t, fmt.Sprint(examine(t, settings).Checks), "own certificate elsewhere.example.org fail there is none, because", "name unknown.example.org fail DNS does not resolve")

	NewRelayAt(t, "127.0.0.9:80", "127.0.0.1:80") // Only the challenge over HTTP can pass.
	server.Signal(syscall.SIGHUP)
	server.Log.Await("the certificate is ready", "elsewhere.example.org")

	launch(t, settingsFor(a.cloud)+"[https]\nlisten = 127.0.0.1:0\n[acme]\ndomains = chat.example.org\nfolder = /proc/none").expectExit(1, "certificates cannot be kept", "[acme] folder")
}

// withOldCertificate returns the settings of a server whose certificate is due.
func (a authority) withOldCertificate(left time.Duration) string {
	folder := a.t.TempDir()
	certificate, key := CertificateWith(func(c *x509.Certificate) {
		c.DNSNames, c.NotBefore, c.NotAfter = []string{"chat.example.org"}, time.Now().AddDate(0, 0, -80), time.Now().Add(left)
	})
	Must(0, os.Mkdir(folder+"/127.0.0.1_14000", 0o700))
	Must(0, os.WriteFile(folder+"/127.0.0.1_14000/chat.example.org", []byte(key+certificate), 0o600))
	a.Root = File(a.t, "old.pem", certificate)
	return a.settings("chat.example.org", folder) + "[app]\ncafile = " + File(a.t, "both.pem", certificate+string(Must(os.ReadFile(a.CAFile))))
}

func TestRenewalThatFailsKeepsTheOldCertificate(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	a := newAuthority(t, 30*24*time.Hour)
	settings := a.withOldCertificate(10 * 24 * time.Hour)
	server := launch(t, settings)
	server.Log.Await("could not be renewed", "cannot be reached", "cure=")
	HasText(t, a.servedFor("chat.example.org"), "[chat.example.org]")
	examine(t, settings).expectOnly("own certificate", "it is good until", "its renewal has failed")

	a.Start()
	server.Signal(syscall.SIGHUP)
	server.Log.Await("has been renewed")
	HasText(t, a.servedFor("chat.example.org"), "[chat.example.org]")
	a.expectIssued(1)
}

func TestCertificateThatHasExpiredIsOrderedLikeAMissingOne(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	a := newAuthority(t, 24*time.Hour)
	server := launch(t, a.withOldCertificate(8*time.Second)) // autocert knows only the system's clock.
	server.Log.Await("there is no certificate", "cannot be reached")
	a.Start()
	Eventually(t, "a new certificate", func() bool { return strings.Contains(a.servedFor("chat.example.org"), "[chat.example.org]") })
}

func TestNodesShareOneCertificateAndAnswerEachOthersChallenges(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	a, bus, store := newAuthority(t, 42*time.Second), services.NATS(t), services.Redis(t, "")
	a.Start()
	node := func(host, more string) *process {
		return launch(t, a.settings("chat.example.org", t.TempDir())+fmt.Sprintf(
			"secret = 5c4b3a291807f6e5d4c3\n%s\n[http]\nlisten = %s:80\n[https]\nlisten = %[2]s:443\n[nats]\nurl = %s\n[redis]\nurl = redis://%s\n", more, host, bus.Addr, store.Addr))
	}
	// The name leads to the first node, which cannot reach the authority by itself.
	front := node("127.0.0.1", "[app]\ncafile =")
	front.Log.Await("there is no certificate", "unknown authority")
	nodes := []*process{front, node("127.0.0.2", ""), node("127.0.0.3", "")}
	served := func(i int) string {
		return a.served(fmt.Sprint("127.0.0.", i+1, ":443"), &tls.Config{ServerName: "chat.example.org"})
	}
	for _, n := range nodes {
		n.Log.Await("the certificate is ready")
	}
	first := served(0)
	HasText(t, served(1)+served(2), "[chat.example.org]", first+first)
	a.expectIssued(1)
	client := redis.NewClient(&redis.Options{Addr: store.Addr})
	defer client.Close()
	client.FlushAll(t.Context())
	var keys []string
	Eventually(t, "a new copy in Redis", func() bool {
		keys = client.Keys(t.Context(), "{switchboard}:acme:*").Val()
		return len(keys) > 0
	})
	for _, key := range keys {
		if strings.Contains(client.Get(t.Context(), key).Val(), "PRIVATE") || client.TTL(t.Context(), key).Val() == -1 {
			t.Error(key, "is readable, or stays for ever")
		}
	}
	node("127.0.0.4", "secret = 0a1b2c3d4e5f60718293").Log.Await("there is no certificate", "the same [acme] secret")

	front.Kill()
	NewRelayAt(t, "127.0.0.1:443", "127.0.0.3:443")
	for deadline := time.Now().Add(3 * Patience); served(1) == first || served(1) != served(2); time.Sleep(200 * time.Millisecond) { // autocert knows only the system's clock.
		if time.Now().After(deadline) {
			t.Fatal(served(1), served(2))
		}
	}
	HasText(t, served(1), "[chat.example.org]")
	a.expectIssued(2)
}
