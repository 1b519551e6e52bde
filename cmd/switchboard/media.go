package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"switchboard/config"
	"switchboard/hub"
	"switchboard/hub/media"
	"switchboard/hub/media/janus"
	"switchboard/hub/media/sfu"
)

// startMedia returns nil if calls run directly between the participants.
func (n *node) startMedia(ctx context.Context) (hub.Media, error) {
	var server media.Server
	switch wanted := n.settings.Media; {
	case wanted.Builtin != nil:
		port := wanted.Builtin
		var err error
		n.sfu, err = sfu.New(ctx, sfu.Config{
			Listen: port.Listen, PublicAddresses: port.PublicAddresses, STUNServer: port.STUNServer, HostNames: n.hostNames(), Log: n.log.Logger,
		})
		if err != nil {
			return nil, &config.Problem{Where: port.Where, What: fmt.Sprint("the media server cannot ", err), Cure: cureForMediaPort(err)}
		}
		server = n.sfu
	case wanted.URL != "":
		n.janus = janus.New(janus.Config{URL: wanted.URL, APISecret: wanted.APISecret, AdminKey: wanted.AdminKey, RootCAs: n.settings.RootCAs, Log: n.log.Logger})
		server = n.janus
	default:
		return nil, nil
	}
	n.media = media.New(media.Config{Server: server, Settings: media.Settings(n.settings.Media.MediaLimits), Log: n.log.Logger, Metrics: n.metrics})
	return n.media, nil
}

// hostNames has none in a cluster, where they lead to the balancer.
func (n *node) hostNames() []string {
	if n.hasOtherNodes() {
		return nil
	}
	return n.settings.HostNames()
}

func cureForMediaPort(err error) string {
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return "stop the program that has it, or choose another port in [mcu] listen; each node needs its own"
	case errors.Is(err, fs.ErrPermission):
		return "use a port from 1024 up in [mcu] listen"
	}
	return "write only the port in [mcu] listen; an address in front of a NAT belongs in [mcu] publicaddress"
}

func (n *node) stopMedia(ctx context.Context) {
	if n.media != nil {
		n.media.Close(ctx)
	}
	if n.janus != nil {
		n.janus.Close()
	}
	if n.sfu != nil {
		n.sfu.Close()
	}
	if n.turn != nil {
		n.turn.Close()
	}
}
