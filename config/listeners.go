package config

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Listener is the [http] or the [https] section.
type Listener struct {
	Addresses    []string // host:port, or the path of a Unix socket
	Where        string   // the addresses were set, for a Problem
	ReadTimeout  time.Duration
	WriteTimeout time.Duration
	Certificate  *tls.Certificate // nil for [http], and with ACME
	Redirect     bool             // whether [http] sends its clients to HTTPS
}

func readListeners(s *settings, withACME bool) (plain, secure Listener) {
	plain, secure = readListener(s, "http"), readListener(s, "https")
	certificate, key, redirect := s.get("https", "certificate"), s.get("https", "key"), s.get("http", "redirect")
	switch {
	case withACME && certificate.raw+key.raw != "":
		s.get("acme", "domains").fail("and [https] certificate or key are both set", "remove domains to keep your files, or the files' keys to have the certificate fetched")
	case withACME && len(secure.Addresses) == 0:
		secure.Addresses = []string{":443"}
	case withACME:
	case len(secure.Addresses) > 0:
		secure.Certificate = loadCertificate(certificate, key)
	case len(plain.Addresses) == 0:
		plain.Addresses = []string{"127.0.0.1:8080"}
	}
	onPort80 := slices.ContainsFunc(plain.Addresses, func(address string) bool { return strings.HasSuffix(address, ":80") })
	plain.Redirect = redirect.boolean() || (redirect.raw == "" && withACME && onPort80)
	if plain.Redirect && len(secure.Addresses) == 0 {
		redirect.fail("has no HTTPS port to lead to", "set [acme] domains or [https] listen, or remove it")
	}
	return plain, secure
}

// HTTPSPort returns the port at which clients reach [https], or "" if there is none.
func (c *Config) HTTPSPort() (port string) {
	for _, address := range slices.Backward(c.HTTPS.Addresses) {
		if _, listed, err := net.SplitHostPort(address); err == nil && port != "443" {
			port = listed
		}
	}
	// The URL's port is taken to be forwarded to ours, unless it may be a reverse proxy's, which uses [http].
	mayHaveProxy := len(c.ACME.Domains) == 0 && len(c.HTTP.Addresses) > 0 && !c.HTTP.Redirect
	if public := c.Builtin.URL; port != "" && public != nil && public.Scheme == "https" && !mayHaveProxy {
		return cmp.Or(public.Port(), "443")
	}
	return port
}

func readListener(s *settings, section string) Listener {
	listen := s.get(section, "listen")
	for _, address := range listen.list() {
		_, port, err := net.SplitHostPort(address)
		if err == nil {
			_, err = strconv.ParseUint(port, 10, 16)
		}
		if err != nil && !strings.HasPrefix(address, "/") {
			listen.fail("has "+listen.quote(address)+", which is no address",
				listen.cureFor(address, "write host:port, such as 127.0.0.1:8080 or [::]:8080, or the absolute path of a Unix socket"))
			break
		}
	}
	return Listener{
		Addresses:    listen.list(),
		Where:        listen.where,
		ReadTimeout:  cmp.Or(s.get(section, "readtimeout").duration(), 15*time.Second),
		WriteTimeout: cmp.Or(s.get(section, "writetimeout").duration(), 30*time.Second),
	}
}

func loadCertificate(certificate, key value) *tls.Certificate {
	certificatePEM, keyPEM := readPEM(certificate), readPEM(key)
	if certificatePEM == nil || keyPEM == nil {
		return nil
	}
	pair, err := tls.X509KeyPair(certificatePEM, keyPEM)
	if err != nil {
		certificate.fail("and its key cannot be used: "+err.Error(), "name a PEM certificate chain and the unencrypted PEM key that belongs to it")
		return nil
	}
	return &pair
}

// readRootCAs adds a file's certificates to the system's.
func readRootCAs(v value) *x509.CertPool {
	if v.raw == "" {
		return nil
	}
	pool, err := x509.SystemCertPool()
	if err != nil {
		pool = x509.NewCertPool()
	}
	if text := readPEM(v); text != nil && !pool.AppendCertsFromPEM(text) {
		v.fail("names a file that holds no certificate", "name a PEM file with BEGIN CERTIFICATE in it")
	}
	return pool
}

func readPEM(v value) []byte {
	if v.raw == "" {
		v.fail("is needed, but not set", "set it to a PEM file")
		return nil
	}
	text, ok := v.file()
	if !ok {
		return nil
	}
	var pem []byte
	for line := range strings.Lines(text) {
		pem = append(append(pem, trim(line)...), '\n') // encoding/pem skips an indented block
	}
	return append(pem, '\n')
}
