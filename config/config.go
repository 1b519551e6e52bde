// Package config reads and checks server.conf, the INI file of
// nextcloud-spreed-signaling. docs/configuration.md describes every key.
package config

import (
	"crypto/x509"
	"errors"
	"net/netip"
	"slices"
	"time"
)

// Config is the checked settings. A zero number or duration stands for the default.
type Config struct {
	HTTP, HTTPS    Listener
	ACME           ACME
	Debug          bool
	AllowPrivate   bool
	ChangedUsers   bool           // whether the feature changed-users is announced
	RootCAs        *x509.CertPool // nil for the system's alone
	TrustedProxies []netip.Prefix
	StatusNetworks []netip.Prefix // [stats] allowed_ips
	InternalSecret string
	Backends       Backends
	Builtin        Builtin
	PushProxy      PushProxy
	Media          Media
	TURN           TURN
	TURNServer     *TURNServer // nil unless the built-in one is on
	Federation     Federation
	Cluster        Cluster
	Limits         Limits
	Connections    Connections

	// Warnings are mistakes that do not keep the server from starting.
	Warnings []*Problem

	values  map[name]string // as they were read
	samples []name          // the keys that hold a sample secret
}

// Storage returns where the database is, if any part needs one.
func (c *Config) Storage() (_ Storage, needed bool) {
	if c.Builtin.Enabled {
		return c.Builtin.Storage, true
	}
	return c.PushProxy.Storage, c.PushProxy.Enabled
}

// ChangedSince returns the keys whose values differ, but for those that ignore reports.
func (c *Config) ChangedSince(earlier *Config, ignore func(section, key string) bool) (keys []string) {
	for _, values := range []map[name]string{c.values, earlier.values} {
		for n := range values {
			if c.values[n] != earlier.values[n] && !ignore(n.section, n.key) {
				keys = append(keys, n.String())
			}
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

// SampleSecrets returns the keys whose secret is from a public sample, among those that include reports.
func (c *Config) SampleSecrets(include func(section, key string) bool) (keys []string) {
	for _, n := range c.samples {
		if include(n.section, n.key) {
			keys = append(keys, n.String())
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

// Federation is the [federation] section.
type Federation struct {
	Timeout    time.Duration
	SkipVerify bool
}

// Limits is the [limits] section.
type Limits struct {
	FrameBytes         int
	FrameDepth         int
	FramesPerSecond    int
	FrameBurst         int
	RoomRequestBytes   int
	OutboxBytes        int
	AllOutboxesBytes   int
	IncomingBytes      int
	SessionsPerUser    int
	PendingConnections int
	TransientBytes     int
	HelloTimeout       time.Duration
	ResumeWindow       time.Duration
}

// Connections is the part of [limits] for the connections of all ports but the media server's.
type Connections struct {
	Total, PerAddress int
	IdleBytes         int
}

// Problem is a fault in the settings. It never quotes a secret.
type Problem struct {
	Where string // "file:line", the file, or an environment variable
	What  string
	Cure  string
}

func (p *Problem) Error() string { return p.Where + ": " + p.What + "; " + p.Cure }

// Load reads the file at path, unless path is empty, and lets the SWITCHBOARD_
// variables in environ override it. The error joins every *Problem found. Even
// then the Config is there for its Warnings, which often name the cause.
func Load(path string, environ []string) (*Config, error) {
	s := newSettings(path, environ)
	c := new(Config)
	s.readFile()
	if len(s.errors) == 0 {
		c.read(s)
	}
	c.Warnings, c.values, c.samples = s.warnings, s.values, s.samples
	return c, errors.Join(s.errors...)
}

func (c *Config) read(s *settings) {
	c.ACME = readACME(s)
	c.HTTP, c.HTTPS = readListeners(s, len(c.ACME.Domains) > 0)
	c.Debug = s.get("app", "debug").boolean()
	c.AllowPrivate = s.get("app", "allowprivate").boolean()
	c.ChangedUsers = s.get("app", "changedusers").boolean()
	c.RootCAs = readRootCAs(s.get("app", "cafile"))
	c.TrustedProxies = readTrustedProxies(s.get("app", "trustedproxies"), len(c.ACME.Domains) > 0)
	c.StatusNetworks = s.get("stats", "allowed_ips").networks()
	c.InternalSecret = s.get("clients", "internalsecret").secret()
	c.Builtin = readBuiltin(s)
	c.PushProxy = readPushProxy(s, c.Builtin)
	c.Backends = readBackends(s, c.Builtin.Enabled)
	if len(c.Backends.List) == 0 && !c.Builtin.Enabled && !c.PushProxy.Enabled {
		s.warn(s.get("backend", "backends").where, "no backend is configured, so every login will be refused",
			"list a section with urls and secret in [backend] backends, or set [builtin] enabled = true for the built-in chat")
	}
	c.Federation = Federation{s.get("federation", "timeout").duration(), s.get("federation", "skipverify").boolean()}
	c.Media, c.TURN = readMedia(s), readTURN(s, c.Builtin.Enabled)
	c.Cluster = readCluster(s)
	c.checkACME(s)
	c.checkICEServers(s)
	c.TURNServer = c.readTURNServer(s)
	if c.Builtin.Enabled && c.Builtin.Database == "" && c.Cluster.hasOtherNodes() {
		s.warn(c.Builtin.Where, "the built-in backend keeps its users and conversations in SQLite, which other nodes cannot see",
			"set [builtin] database to the same PostgreSQL on every node")
	}
	c.Limits, c.Connections = readLimits(s), readConnections(s)
	checkLease(s, c.Cluster.Lease, c.Limits.ResumeWindow)
	checkUnsupported(s)
	warnOfUnknown(s)
}

// readTrustedProxies trusts no private range by default if no proxy is in front, since a NAT can make strangers come from one.
func readTrustedProxies(v value, withACME bool) []netip.Prefix {
	proxies := v.networks()
	if slices.ContainsFunc(proxies, func(network netip.Prefix) bool { return network.Bits() == 0 }) {
		v.warn("trusts every address, so a client can pass for any other", "list only your proxies, or remove the key to trust the private ranges")
	}
	if len(proxies) == 0 {
		for _, network := range []string{"127.0.0.0/8", "::1/128", "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16"} {
			if prefix := netip.MustParsePrefix(network); !withACME || prefix.Addr().IsLoopback() {
				proxies = append(proxies, prefix)
			}
		}
	}
	return proxies
}

func readLimits(s *settings) Limits {
	limit := func(key string) value { return s.get("limits", key) }
	return Limits{
		FrameBytes:         limit("framesize").size(),
		FrameDepth:         limit("framedepth").number(),
		FramesPerSecond:    limit("framerate").number(),
		FrameBurst:         limit("frameburst").number(),
		RoomRequestBytes:   limit("roomrequest").size(),
		OutboxBytes:        limit("outbox").size(),
		AllOutboxesBytes:   limit("outboxes").size(),
		IncomingBytes:      limit("incoming").size(),
		SessionsPerUser:    limit("sessionsperuser").number(),
		PendingConnections: limit("pendingconnections").number(),
		TransientBytes:     limit("transientdata").size(),
		HelloTimeout:       limit("hellotimeout").duration(),
		ResumeWindow:       limit("resumewindow").duration(),
	}
}

func readConnections(s *settings) Connections {
	idle := s.get("limits", "idlememory")
	c := Connections{s.get("limits", "connections").number(), s.get("limits", "connectionsperaddress").number(), idle.size()}
	if c.IdleBytes > 0 && c.IdleBytes < 1<<20 {
		idle.fail("has no room for a few connections", "write 1MiB or more")
	}
	return c
}
