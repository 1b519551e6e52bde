// Package clientaddr finds the address of a client behind reverse proxies.
package clientaddr

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// Of returns the address that r came from. Forwarding headers count only if
// the connection is from one of the trusted proxies, or over a Unix socket.
func Of(r *http.Request, proxies []netip.Prefix) netip.Addr {
	client, overIP := parse(r.RemoteAddr)
	if !overIP {
		client = netip.IPv6Loopback()
	} else if !isAmong(client, proxies) {
		return client
	}
	if addr, ok := parse(r.Header.Get("X-Real-IP")); ok {
		return addr
	}
	hops := strings.Split(strings.Join(r.Header.Values("X-Forwarded-For"), ","), ",")
	for _, hop := range slices.Backward(hops) {
		if addr, ok := parse(hop); ok {
			if client = addr; !isAmong(addr, proxies) {
				break
			}
		}
	}
	return client
}

// IsFromProxy reports whether Of believes r's forwarding headers.
func IsFromProxy(r *http.Request, proxies []netip.Prefix) bool {
	addr, overIP := parse(r.RemoteAddr)
	return !overIP || isAmong(addr, proxies)
}

func isAmong(addr netip.Addr, networks []netip.Prefix) bool {
	return slices.ContainsFunc(networks, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// Network is what one party can be assumed to control: an IPv4 address or an IPv6 /64.
func Network(addr netip.Addr) netip.Prefix {
	network, _ := addr.Prefix(min(addr.BitLen(), 64))
	return network
}

func parse(text string) (netip.Addr, bool) {
	text = strings.TrimSpace(text)
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		text = withPort.Addr().String()
	}
	addr, err := netip.ParseAddr(strings.Trim(text, "[]"))
	return addr.Unmap().WithZone(""), err == nil
}
