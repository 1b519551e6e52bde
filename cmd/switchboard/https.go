package main

import (
	"cmp"
	"crypto/tls"
	"net"
	"net/netip"
	"slices"
	"strings"

	"switchboard/config"
	"switchboard/internal/certificates"
	"switchboard/internal/gate"
	"switchboard/internal/portshare"
	"switchboard/internal/redisclient"
)

func (n *node) newGate() *gate.Gate {
	wanted := n.settings.Connections
	return gate.New(gate.Config{
		Connections: shareFiles(n.settings).connections, PerAddress: wanted.PerAddress, WaitingBytes: wanted.IdleBytes, Log: n.log.Logger,
		IsProxy: func(address netip.Addr) bool {
			return slices.ContainsFunc(*n.proxies.Load(), func(network netip.Prefix) bool { return network.Contains(address) })
		},
	})
}

// guarded adds the limits on connections to a listener, and to one of [https] TLS and the TURN server.
func (n *node) guarded(l listener) net.Listener {
	counted := n.gate.Listen(l.Listener, l.secure)
	if !l.secure {
		return counted
	}
	fromFiles := func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return n.certificate.Load(), nil }
	sharing := portshare.Config{TLS: &tls.Config{GetCertificate: fromFiles, MinVersion: tls.VersionTLS12}, Timeout: l.section.ReadTimeout, Log: n.log.Logger}
	if n.certificates != nil {
		sharing.TLS = n.certificates.TLSConfig()
	}
	if n.turn != nil {
		sharing.TURN = n.turn.ServeConn
	}
	return portshare.Listen(counted, sharing)
}

func (n *node) openCertificates() (err error) {
	settings, wanted := n.settings, n.settings.ACME
	if len(wanted.Domains) == 0 {
		return nil
	}
	options := certificates.Config{
		Domains: wanted.Domains, Directory: wanted.Directory, Email: wanted.Email, RootCAs: settings.RootCAs, Folder: wanted.Folder,
		OverHTTP: len(settings.HTTP.Addresses) > 0, Log: n.log.Logger,
	}
	if !hasPort(settings.HTTPS.Addresses, 443) && !hasPort(settings.HTTP.Addresses, 80) {
		options.OtherPorts = strings.Join(slices.Concat(settings.HTTPS.Addresses, settings.HTTP.Addresses), " ")
	}
	if n.hasOtherNodes() {
		client, err := redisclient.New(redisclient.Config(settings.Cluster.Redis))
		if err != nil {
			return clusterProblem(settings.Cluster, err)
		}
		prefix := "{" + cmp.Or(settings.Cluster.Name, "switchboard") + "}:acme:" // It is what the cluster's Redis user may write.
		options.Shared = certificates.NewShared(client, prefix, wanted.Secret, n.log.Logger)
	}
	if n.certificates, err = certificates.New(options); err != nil {
		return &config.Problem{Where: wanted.Where, What: "certificates cannot be kept: " + err.Error(), Cure: "give that folder to the server's user with chown -R, or set [acme] folder to another"}
	}
	return nil
}
