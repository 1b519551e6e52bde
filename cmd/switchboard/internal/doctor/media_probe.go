package doctor

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pion/stun/v4"

	"switchboard/cmd/switchboard/internal/status"
	"switchboard/internal/finding"
	"switchboard/internal/netguard"
	"switchboard/internal/turn"
)

const probeInterval = 250 * time.Millisecond

// mediaAddresses returns the public ones if there are any. Without a report, they come from the settings and DNS.
func (p Target) mediaAddresses(ctx context.Context, report *status.Report) (addresses []netip.AddrPort) {
	if wanted := p.Settings.Media.Builtin; report != nil && report.Media != nil {
		addresses = slices.Clone(report.Media.Candidates)
	} else if report == nil && wanted != nil {
		hosts := wanted.PublicAddresses
		if len(hosts) == 0 {
			hosts = p.Settings.HostNames()
		}
		for _, host := range hosts {
			addresses = append(addresses, resolveWithPort(ctx, host, wanted.Listen.Port())...)
		}
	}
	isPrivate := func(address netip.AddrPort) bool { return !netguard.IsPublic(address.Addr()) }
	if public := slices.DeleteFunc(slices.Clone(addresses), isPrivate); len(public) > 0 {
		return public
	}
	return addresses
}

// resolveWithPort takes a host with or without a port. A name that fails has its own finding.
func resolveWithPort(ctx context.Context, host string, port uint16) (addresses []netip.AddrPort) {
	if name, number, err := net.SplitHostPort(host); err == nil {
		parsed, _ := strconv.ParseUint(number, 10, 16)
		host, port = name, uint16(parsed)
	}
	found, _ := resolve(ctx, strings.Trim(host, "[]"))
	for _, address := range found {
		addresses = append(addresses, netip.AddrPortFrom(address, port))
	}
	return addresses
}

// mediaProbe returns a request that the media port answers, and a test for that answer.
func mediaProbe() (request []byte, isAnswer func([]byte) bool) {
	m := stun.MustBuild(stun.BindingRequest, stun.TransactionID, stun.NewUsername(turn.ProbeUser))
	answer := stun.MustBuild(stun.BindingSuccess, stun.NewTransactionIDSetter(m.TransactionID))
	return m.Raw, func(packet []byte) bool { return bytes.Equal(packet, answer.Raw) }
}

// exchange sends again and again, until the answer comes or ctx ends.
func exchange(ctx context.Context, send func(), receiver net.PacketConn, isAnswer func([]byte) bool) bool {
	for buffer := make([]byte, 1500); ctx.Err() == nil; {
		send()
		_ = receiver.SetReadDeadline(time.Now().Add(probeInterval))
		for {
			n, _, err := receiver.ReadFrom(buffer)
			if err != nil {
				break
			} else if isAnswer(buffer[:n]) {
				return true
			}
		}
	}
	return false
}

func (p Target) probeMediaPort(ctx context.Context, network string, address netip.AddrPort) []finding.Finding {
	check, port := "media over "+strings.ToUpper(network), fmt.Sprint(strings.ToUpper(network), " port ", address.Port())
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	probe := probeUDP
	if network == "tcp" {
		probe = probeTCP
	}
	if !probe(ctx, address) {
		return about(address.String(), p.unreached(check, port, address.Addr(), "correct [mcu] publicaddress if the address is not this server's"))
	}
	return about(address.String(), finding.Pass(check, "it answers"))
}

func probeUDP(ctx context.Context, address netip.AddrPort) bool {
	socket, err := new(net.ListenConfig).ListenPacket(ctx, "udp", ":0")
	if err != nil {
		return false
	}
	defer socket.Close() //nolint:errcheck // Nothing waits to be written.
	request, isAnswer := mediaProbe()
	return exchange(ctx, func() { _, _ = socket.WriteTo(request, net.UDPAddrFromAddrPort(address)) }, socket, isAnswer)
}

func probeTCP(ctx context.Context, address netip.AddrPort) bool {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address.String())
	if err != nil {
		return false
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	request, isAnswer := mediaProbe()
	_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(request))), request...))
	const lengthSize, answerSize = 2, 20
	frame := make([]byte, lengthSize+answerSize)
	_, err = io.ReadFull(conn, frame)
	return err == nil && isAnswer(frame[lengthSize:])
}
