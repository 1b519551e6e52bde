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
	trusted := func(addr netip.Addr) bool {
		return slices.ContainsFunc(proxies, func(p netip.Prefix) bool { return p.Contains(addr) })
	}
	client, overIP := parse(r.RemoteAddr)
	if !overIP {
		client = netip.IPv6Loopback()
	} else if !trusted(client) {
		return client
	}
	if addr, ok := parse(r.Header.Get("X-Real-IP")); ok {
		return addr
	}
	hops := strings.Split(strings.Join(r.Header.Values("X-Forwarded-For"), ","), ",")
	for _, hop := range slices.Backward(hops) {
		if addr, ok := parse(hop); ok {
			if client = addr; !trusted(addr) {
				break
			}
		}
	}
	return client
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
