package config

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"net"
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
	Certificate  *tls.Certificate // nil for [http]
}

func readListeners(s *settings) (plain, secure Listener) {
	plain, secure = readListener(s, "http"), readListener(s, "https")
	certificate, key := s.get("https", "certificate"), s.get("https", "key")
	if len(secure.Addresses) > 0 {
		secure.Certificate = loadCertificate(certificate, key)
	} else if len(plain.Addresses) == 0 {
		plain.Addresses = []string{"127.0.0.1:8080"}
	}
	return plain, secure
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
