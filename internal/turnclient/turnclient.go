// Package turnclient gets a relay from a TURN server by its URL, with pion's client.
package turnclient

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/netip"
	"strconv"

	"github.com/pion/stun/v4"
	pion "github.com/pion/turn/v5"

	"switchboard/internal/logs"
)

// Config says where to allocate, and as whom.
type Config struct {
	// URL is such as turns:example.org:443?transport=tcp.
	URL string
	// Address, if it is valid, takes the place of looking up the URL's host.
	Address            netip.Addr
	Username, Password string
	RootCAs            *x509.CertPool // nil for the system's
}

// Relay sends to peers and receives from them. It asks for a permission at the first write to each.
type Relay struct {
	net.PacketConn
	client *pion.Client
	link   net.Conn
}

// Allocate returns a *stun.TurnError if the server refuses.
func Allocate(ctx context.Context, config Config) (*Relay, error) {
	link, err := dial(ctx, config)
	if err != nil {
		return nil, err
	}
	var packets net.PacketConn = pion.NewSTUNConn(link)
	if socket, ok := link.(*net.UDPConn); ok {
		packets = connected{socket}
	}
	server := link.RemoteAddr().String()
	r := &Relay{link: link}
	r.client, err = pion.NewClient(&pion.ClientConfig{
		STUNServerAddr: server, TURNServerAddr: server, Conn: packets, Username: config.Username, Password: config.Password, LoggerFactory: logs.SilentPion{},
	})
	if err == nil {
		err = r.client.Listen()
	}
	if err == nil {
		keep := context.AfterFunc(ctx, func() { _ = r.hangUp() })
		r.PacketConn, err = r.client.Allocate()
		keep()
	}
	if err != nil {
		_ = link.Close()
		return nil, cmp.Or(ctx.Err(), err)
	}
	return r, nil
}

func dial(ctx context.Context, config Config) (net.Conn, error) {
	server, err := stun.ParseURI(config.URL)
	if err != nil {
		return nil, err
	}
	address := net.JoinHostPort(server.Host, strconv.Itoa(server.Port))
	if config.Address.IsValid() {
		address = netip.AddrPortFrom(config.Address, uint16(server.Port)).String()
	}
	if server.Scheme == stun.SchemeTypeTURNS {
		return (&tls.Dialer{Config: &tls.Config{ServerName: server.Host, RootCAs: config.RootCAs, MinVersion: tls.VersionTLS12}}).DialContext(ctx, "tcp", address)
	}
	return new(net.Dialer).DialContext(ctx, server.Proto.String(), address)
}

// connected lets pion name the destination of a socket that has only one.
type connected struct{ *net.UDPConn }

func (c connected) WriteTo(packet []byte, _ net.Addr) (int, error) { return c.Write(packet) }

// Address is where peers reach the relay.
func (r *Relay) Address() netip.AddrPort { return unmapped(r.LocalAddr()) }

// SeenAs returns the client's own address, as the server sees it.
func (r *Relay) SeenAs() (netip.AddrPort, error) {
	seen, err := r.client.SendBindingRequest()
	if err != nil {
		return netip.AddrPort{}, err
	}
	return unmapped(seen), nil
}

func unmapped(address net.Addr) netip.AddrPort {
	parsed := address.(*net.UDPAddr).AddrPort()
	return netip.AddrPortFrom(parsed.Addr().Unmap(), parsed.Port())
}

// Permit lets a peer send before it has been written to.
func (r *Relay) Permit(peer netip.AddrPort) error {
	return r.client.CreatePermission(net.UDPAddrFromAddrPort(peer))
}

// Close gives the allocation back.
func (r *Relay) Close() error { return errors.Join(r.PacketConn.Close(), r.hangUp()) }

func (r *Relay) hangUp() error {
	r.client.Close()
	return r.link.Close()
}
