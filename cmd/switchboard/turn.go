package main

import (
	"context"
	"fmt"
	"net"
	"net/netip"

	"switchboard/config"
	"switchboard/internal/turnserver"
)

func (n *node) startTURN(ctx context.Context) (err error) {
	wanted := n.settings.TURNServer
	if wanted == nil {
		return nil
	}
	options := turnserver.Config{
		Listen: wanted.Listen, Secret: n.settings.TURN.Secret, Log: n.log.Logger,
		Peers:           turnserver.Peers{Public: wanted.Public, Allowed: wanted.AllowedPeers, Denied: wanted.DeniedPeers},
		PublicAddresses: wanted.PublicAddresses, HostNames: n.hostNames(), FirstPort: wanted.FirstPort, LastPort: wanted.LastPort,
		Allocations: wanted.Allocations, AllocationsPerAddress: wanted.AllocationsPerAddress, MaxByFiles: shareFiles(n.settings).allocations,
	}
	if n.sfu != nil {
		options.Media, options.STUNServer = n.sfu.ForRelays(), n.settings.Media.Builtin.STUNServer
	}
	sharesHTTPS := wanted.Listen.Port() != 0 && hasPort(n.settings.HTTPS.Addresses, wanted.Listen.Port())
	// TCP comes first, since that fails if another server has the port, whereas the UDP sockets would share theirs.
	if wanted.Listen.IsValid() && !sharesHTTPS {
		opened, err := listen(ctx, wanted.Where, wanted.Listen.String())
		if err != nil {
			return err
		}
		options.Listen = netip.AddrPortFrom(wanted.Listen.Addr(), opened.Addr().(*net.TCPAddr).AddrPort().Port())
		options.Listener = n.gate.Listen(opened, false)
	}
	if n.turn, err = turnserver.New(ctx, options); err != nil {
		return &config.Problem{Where: wanted.Where, What: fmt.Sprint("the TURN server cannot ", err), Cure: cureForListener("", err)}
	}
	return nil
}
