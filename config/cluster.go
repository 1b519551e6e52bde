package config

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"
)

// Cluster is the [cluster], [nats] and [redis] sections.
type Cluster struct {
	Name  string
	Lease time.Duration
	NATS  NATS
	Redis Redis
	Where string // the services were named, for a Problem
}

func (c Cluster) hasOtherNodes() bool { return c.Redis.URL != "" && len(c.NATS.URLs) > 0 }

// NATS has no URLs if none is to be used.
type NATS struct {
	URLs        []string
	Credentials string
	TLS         *tls.Config
}

// Redis has no URL if none is to be used.
type Redis struct {
	URL     string
	Cluster bool
	TLS     *tls.Config
}

// A node is unresponsive after a fifth of its lease, which must span two heartbeats of 250 ms.
const minLease = 3 * time.Second

// The hub's default.
const defaultResumeWindow = 30 * time.Second

var plainName = regexp.MustCompile(`^[A-Za-z0-9_-]{0,64}$`)

func readCluster(s *settings) Cluster {
	name, lease, natsURL, redisURL := s.get("cluster", "name"), s.get("cluster", "lease"), s.get("nats", "url"), s.get("redis", "url")
	c := Cluster{
		Name: name.text(), Lease: lease.duration(), Where: natsURL.where,
		NATS:  NATS{Credentials: readablePath(s.get("nats", "credentials")), TLS: readClientTLS(s, "nats")},
		Redis: Redis{URL: redisURL.text(), Cluster: s.get("redis", "cluster").boolean(), TLS: readClientTLS(s, "redis")},
	}
	if !plainName.MatchString(c.Name) {
		name.fail("may have only letters, digits, - and _", name.cureFor(c.Name, "remove the others"))
	}
	if c.Lease != 0 && c.Lease < minLease {
		lease.fail("is too short for a heartbeat to count", "set it to 3 seconds or more")
	}
	for _, address := range natsURL.list() {
		if address == ":loopback:" || address == "nats://loopback" {
			continue
		}
		if !strings.Contains(address, "://") {
			address = "nats://" + address
		}
		checkServiceURL(natsURL, address, "nats://127.0.0.1:4222", "nats", "tls", "ws", "wss")
		c.NATS.URLs = append(c.NATS.URLs, address)
	}
	if c.Redis.URL != "" {
		c.Where = redisURL.where
		checkServiceURL(redisURL, c.Redis.URL, "redis://127.0.0.1:6379", "redis", "rediss", "unix")
	}
	for _, key := range []string{"targets", "targetprefix"} {
		if v := s.get("grpc", key); v.raw != "" && (c.Redis.URL == "" || len(c.NATS.URLs) == 0) {
			v.fail("describes a cluster, which here needs Redis and NATS, or it would split", "set [redis] url and [nats] url; Redis takes the place of gRPC")
		}
	}
	return c
}

// checkLease refuses a lease of which the first fifth outlasts the resume window.
func checkLease(s *settings, lease, resumeWindow time.Duration) {
	if window := cmp.Or(resumeWindow, defaultResumeWindow); lease/5 > window {
		s.get("cluster", "lease").fail("is over five times the resume window, so a frozen node's sessions would expire before they can move",
			fmt.Sprintf("set it to %d seconds or less, or raise [limits] resumewindow", 5*window/time.Second))
	}
}

func readablePath(v value) string {
	path := v.text()
	if path == "" {
		return ""
	}
	if _, err := ReadText(path); err != nil {
		v.fail(fmt.Sprintf("names %q, which cannot be read: %v", path, err), v.cureFor(path, "name a file that the server's user may read"))
	}
	return path
}

// checkServiceURL does not quote the address, which may hold a password.
func checkServiceURL(v value, address, example string, schemes ...string) {
	if u, err := url.Parse(address); err != nil || !slices.Contains(schemes, u.Scheme) || cmp.Or(u.Host, u.Path) == "" {
		v.fail("is no URL of that service", v.cureFor(address, "write it like "+example+", and percent-encode special characters in a password"))
	} else {
		v.warnOfSamplePassword(u)
	}
}

// readClientTLS returns nil if the section leaves TLS to the URL and the system's trust store.
func readClientTLS(s *settings, section string) *tls.Config {
	authority, certificate, key := s.get(section, "cacert"), s.get(section, "clientcert"), s.get(section, "clientkey")
	if authority.raw+certificate.raw+key.raw == "" {
		return nil
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if authority.raw != "" {
		config.RootCAs = x509.NewCertPool()
		if pem := readPEM(authority); pem != nil && !config.RootCAs.AppendCertsFromPEM(pem) {
			authority.fail("holds no certificate", "name a PEM file")
		}
	}
	if certificate.raw+key.raw != "" {
		if pair := loadCertificate(certificate, key); pair != nil {
			config.Certificates = []tls.Certificate{*pair}
		}
	}
	return config
}
