package main

import (
	"cmp"
	"crypto/tls"
	"net"
	"net/netip"
	"slices"

	"switchboard/cmd/switchboard/internal/status"
	"switchboard/config"
	"switchboard/internal/certificates"
	"switchboard/internal/gate"
	"switchboard/internal/portshare"
	"switchboard/internal/redisclient"
)

func (n *node) newGate() *gate.Gate {
	wanted := n.settings.Connections
	files := min(status.FileLimit(), 2*gate.DefaultConnections)
	return gate.New(gate.Config{
		Connections: cmp.Or(wanted.Total, min(gate.DefaultConnections, int(files-files/20))), // Databases, backends and relays need the rest.
		PerAddress:  wanted.PerAddress, WaitingBytes: wanted.IdleBytes, Log: n.log.Logger,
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
	if n.hasOtherNodes() {
		client, err := redisclient.New(redisclient.Config(settings.Cluster.Redis))
		if err != nil {
			return clusterProblem(settings.Cluster, err)
		}
		prefix := "{" + cmp.Or(settings.Cluster.Name, "switchboard") + "}:acme:" // It is what the cluster's Redis user may write.
		options.Shared = certificates.NewShared(client, prefix, wanted.Secret, n.log.Logger)
	}
	if n.certificates, err = certificates.New(options); err != nil {
		return &config.Problem{Where: wanted.Where, What: "certificates cannot be kept: " + err.Error(), Cure: "set [acme] folder to one that the server's user may write to"}
	}
	return nil
}
