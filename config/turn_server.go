package config

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// TURNServer is the part of [turn] for the built-in STUN and TURN server. Its secret is that of TURN.
type TURNServer struct {
	// Listen is not valid if the server is only on the HTTPS port.
	Listen netip.AddrPort
	Where  string // This is the place of the setting, for a Problem.

	// Relays reach the built-in media server, AllowedPeers, and with Public the internet, but never DeniedPeers.
	Public                    bool
	AllowedPeers, DeniedPeers []netip.Prefix
	PublicAddresses           []string
	FirstPort, LastPort       uint16

	Allocations, AllocationsPerAddress int

	// STUN and TURN are the URLs at which clients reach it. There are none if the settings do not name this server.
	STUN, TURN []string
}

// HasSockets reports whether relays reach more than the media server in this process.
func (t *TURNServer) HasSockets() bool { return t.Public || len(t.AllowedPeers) > 0 }

func (c *Config) readTURNServer(s *settings) *TURNServer {
	get := func(key string) value { return s.get("turn", key) }
	kind, listen, relay := get("type"), get("listen"), get("relay")
	if !strings.EqualFold(kind.text(), "builtin") {
		if kind.raw != "" {
			kind.fail(fmt.Sprintf("= %.20s is not supported", firstLine(kind.raw)), kind.cureFor(kind.raw, "write builtin, or remove it and name another TURN server in servers"))
		}
		for _, key := range strings.Fields("listen relay allowedpeers deniedpeers publicaddress relayports allocations allocationsperaddress") {
			if v := get(key); v.raw != "" && kind.raw == "" {
				v.warn("has no effect without the built-in TURN server", "set [turn] type = builtin, or remove it")
			}
		}
		return nil
	}
	t := &TURNServer{
		Where: listen.where, Public: strings.EqualFold(relay.text(), "public"), PublicAddresses: c.readRelayAddresses(get("publicaddress")),
		AllowedPeers: readPeers(get("allowedpeers")), DeniedPeers: readPeers(get("deniedpeers")),
		Allocations: get("allocations").number(), AllocationsPerAddress: get("allocationsperaddress").number(),
	}
	t.FirstPort, t.LastPort = readPortRange(get("relayports"))
	if !slices.Contains([]string{"off", "no", "false", "none"}, strings.ToLower(listen.text())) {
		t.Listen = readPort(listen, usualSTUNPort)
	} else if len(c.HTTPS.Addresses) == 0 {
		listen.fail("is off, and there is no HTTPS port to share", "write a port, such as 3478")
	}
	if c.TURN.Secret == "" && len(c.TURN.Servers) == 0 { // With servers, that has been said.
		kind.fail("= builtin has no secret beside it", "set [turn] secret to a long random text, and give Talk the same")
	}
	if !t.Public && relay.raw != "" && !strings.EqualFold(relay.text(), "media") {
		relay.fail("is neither media nor public", relay.cureFor(relay.raw, "write media for only the built-in media server, or public for the internet too"))
	}
	c.checkRelays(t, kind)
	c.checkTURNPort(t, s)
	c.nameTURNServer(t, kind)
	return t
}

// readPeers takes an IPv4 range in IPv6's form for the IPv4 range, since peers are compared in that form.
func readPeers(v value) []netip.Prefix {
	networks := v.networks()
	for i, network := range networks {
		if network.Addr().Is4In6() {
			networks[i] = netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-96)
		}
		if networks[i].Bits() == 0 && v.key == "allowedpeers" {
			v.warn("lets every caller send to this machine and its private networks", "list only Janus or the other nodes; for the internet, set relay = public")
		} else if networks[i].Addr().IsLoopback() && v.key == "allowedpeers" {
			v.warn("has a loopback address, which lets every caller send to this machine's local services", "list the addresses that Janus offers to clients, and not the one in [mcu] url")
		}
	}
	return networks
}

// readRelayAddresses falls back on those of the media server, without their ports.
func (c *Config) readRelayAddresses(v value) (hosts []string) {
	listed := v.list()
	if len(listed) == 0 && c.Media.Builtin != nil {
		listed = c.Media.Builtin.PublicAddresses
	}
	for _, address := range listed {
		host, port, ok := splitHost(address, 0)
		if ip, err := netip.ParseAddr(host); v.raw != "" && (!ok || port != 0 || (err == nil && (ip.IsUnspecified() || ip.IsMulticast() || ip.Zone() != ""))) {
			v.fail("has "+v.quote(address)+", which is no address that a peer could reach", v.cureFor(address, "write addresses or host names without a port, such as 203.0.113.7"))
			return nil
		}
		hosts = append(hosts, host)
	}
	return hosts
}

func readPortRange(v value) (first, last uint16) {
	if v.text() == "" {
		return 49152, 65535
	}
	ends := strings.FieldsFunc(v.text(), func(r rune) bool { return strings.ContainsRune("-–:", r) || isBlank(r) })
	if len(ends) == 2 {
		low, lowErr := strconv.ParseUint(ends[0], 10, 16)
		high, highErr := strconv.ParseUint(ends[1], 10, 16)
		if lowErr == nil && highErr == nil && low >= 1024 && low <= high {
			return uint16(low), uint16(high)
		}
	}
	v.fail("is no range of ports", v.cureFor(v.raw, "write the first and the last, from 1024 up, such as 49152-65535"))
	return 0, 0
}

func (c *Config) checkRelays(t *TURNServer, kind value) {
	switch {
	case t.HasSockets():
	case c.Media.URL != "":
		kind.fail("= builtin would relay to nobody, since Janus is outside this program", "set [turn] allowedpeers to the addresses that Janus offers to clients")
	case c.Media.Builtin == nil:
		kind.fail("= builtin would relay to nobody, since there is no built-in media server", "set [mcu] type = builtin, or for direct calls [turn] relay = public")
	case c.Cluster.hasOtherNodes():
		kind.warn("= builtin cannot relay to the media servers of the other nodes", "set [turn] allowedpeers to the nodes' addresses")
	}
}

// checkTURNPort refuses the media port, also as its outer one. Chrome would take all packets from there for the TURN server's.
func (c *Config) checkTURNPort(t *TURNServer, s *settings) {
	m := c.Media.Builtin
	if m == nil || t.Listen.Port() == 0 {
		return
	}
	if m.Listen.Port() == t.Listen.Port() || slices.ContainsFunc(m.PublicAddresses, func(address string) bool {
		_, port, _ := splitHost(address, 0)
		return port == t.Listen.Port()
	}) {
		s.fail(t.Where, fmt.Sprintf("the TURN server and the media server both have port %d, so Chrome would never connect", t.Listen.Port()),
			fmt.Sprintf("give each its own: [turn] listen = %d and [mcu] listen = %d", usualSTUNPort, defaultMediaPort))
	}
}

// nameTURNServer finds the server's URLs, and hands them to the built-in backend unless the file names others.
func (c *Config) nameTURNServer(t *TURNServer, kind value) {
	hosts := slices.Concat(c.HostNames(), t.PublicAddresses)
	if t.Listen.IsValid() && !t.Listen.Addr().IsUnspecified() {
		hosts = append(hosts, t.Listen.Addr().String())
	}
	if len(hosts) == 0 {
		if c.Builtin.Enabled && len(c.Builtin.TURN) == 0 {
			kind.warn("= builtin has no name that the page could be given", "set [builtin] url, or [turn] publicaddress")
		}
		return
	}
	if certificate := c.HTTPS.Certificate; certificate != nil { // TURN over TLS needs a name that it has.
		hosts = hosts[max(0, slices.IndexFunc(hosts, func(host string) bool { return certificate.Leaf.VerifyHostname(host) == nil })):]
	}
	own := net.JoinHostPort(hosts[0], fmt.Sprint(t.Listen.Port()))
	if t.Listen.Port() != 0 {
		t.STUN, t.TURN = []string{"stun:" + own}, []string{"turn:" + own + "?transport=udp"}
	}
	if shared := net.JoinHostPort(hosts[0], c.HTTPSPort()); c.HTTPSPort() != "" {
		t.TURN = append(t.TURN, "turn:"+shared+"?transport=tcp", "turns:"+shared+"?transport=tcp")
	} else if t.Listen.Port() != 0 {
		t.TURN = append(t.TURN, "turn:"+own+"?transport=tcp")
	}
	if b := &c.Builtin; b.Enabled && len(b.TURN) == 0 {
		b.TURN = t.TURN
		if len(b.STUN) == 0 {
			b.STUN = t.STUN
		}
	}
}
