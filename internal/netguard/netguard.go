// Package netguard makes the HTTP transport for URLs that clients or strangers
// supply, so that they cannot reach into the server's own network.
package netguard

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"time"
)

// ErrPrivate is wrapped by the error of a connection that was refused.
var ErrPrivate = errors.New("the address is not public")

// Ranges that package netip counts as global, but that lead to no public host.
var reserved = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"),
	netip.MustParsePrefix("100.64.0.0/10"),
	netip.MustParsePrefix("192.0.0.0/24"),
	netip.MustParsePrefix("192.88.99.0/24"),
	netip.MustParsePrefix("198.18.0.0/15"),
	netip.MustParsePrefix("240.0.0.0/4"),
	netip.MustParsePrefix("::/96"),
	netip.MustParsePrefix("64:ff9b:1::/48"),
	netip.MustParsePrefix("2001::/32"),
	netip.MustParsePrefix("2002::/16"),
	netip.MustParsePrefix("fec0::/10"),
}

var nat64 = netip.MustParsePrefix("64:ff9b::/96")

// Options relax the checks.
type Options struct {
	AllowPrivate bool
	SkipVerify   bool
	RootCAs      *x509.CertPool // nil for the system's
}

// NewTransport returns a transport that checks each address at the moment of
// connecting, after DNS and for every redirect. It uses no HTTP proxy, which
// would hide the address.
func NewTransport(options Options) *http.Transport {
	dialer := &net.Dialer{Timeout: 30 * time.Second}
	if !options.AllowPrivate {
		dialer.Control = refusePrivate
	}
	return &http.Transport{
		DialContext:            dialer.DialContext,
		TLSClientConfig:        &tls.Config{InsecureSkipVerify: options.SkipVerify, RootCAs: options.RootCAs}, //nolint:gosec // the operator's choice
		TLSHandshakeTimeout:    10 * time.Second,
		MaxIdleConns:           100,
		IdleConnTimeout:        time.Minute,
		MaxResponseHeaderBytes: 64 << 10,
	}
}

func refusePrivate(_, address string, _ syscall.RawConn) error {
	if target, err := netip.ParseAddrPort(address); err != nil || !IsPublic(target.Addr()) {
		return fmt.Errorf("%s: %w", address, ErrPrivate)
	}
	return nil
}

// IsPrivateHost reports a host that is private by its very name or number, so
// that it can be refused early. Others are judged when they are connected to.
func IsPrivateHost(host string) bool {
	if addr, err := netip.ParseAddr(host); err == nil {
		return !IsPublic(addr)
	}
	host = strings.TrimSuffix(strings.ToLower(host), ".")
	return slices.Contains([]string{"localhost", "local", "internal"}, host[strings.LastIndex(host, ".")+1:])
}

// IsPublic reports whether an address is one of the internet's.
func IsPublic(addr netip.Addr) bool {
	addr = addr.Unmap().WithZone("")
	if nat64.Contains(addr) {
		addr = netip.AddrFrom4([4]byte(addr.AsSlice()[12:]))
	}
	for _, prefix := range reserved {
		if prefix.Contains(addr) {
			return false
		}
	}
	return addr.IsGlobalUnicast() && !addr.IsPrivate()
}
