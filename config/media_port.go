package config

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Clients are often given 3478 for STUN and TURN, and Chrome never connects to a media port that is one of those.
const defaultMediaPort, usualSTUNPort = 3480, 3478

const maxPublicAddresses = 6

// MediaPort is the part of [mcu] for the built-in media server.
type MediaPort struct {
	// Listen has the address "::" for all addresses of both families.
	Listen netip.AddrPort
	Where  string // This is the place of the setting, for a Problem.
	// PublicAddresses and STUNServer are addresses or names, each with or without a port.
	PublicAddresses []string
	STUNServer      string
}

var isHostName = regexp.MustCompile(`^(?i)([a-z0-9_]([a-z0-9_-]{0,61}[a-z0-9])?\.)*[a-z]([a-z0-9-]{0,61}[a-z0-9])?\.?$`)

func readMediaPort(s *settings, enabled bool) *MediaPort {
	listen, public, stun := s.get("mcu", "listen"), s.get("mcu", "publicaddress"), s.get("mcu", "stunserver")
	if !enabled {
		for _, v := range []value{listen, public, stun} {
			if v.raw != "" {
				v.warn("has no effect without the built-in media server", "set [mcu] type = builtin, or remove it")
			}
		}
		return nil
	}
	m := &MediaPort{Listen: readPort(listen, defaultMediaPort), Where: listen.where, PublicAddresses: public.list(), STUNServer: strings.TrimPrefix(stun.text(), "stun:")}
	if len(m.PublicAddresses) == 0 && m.Listen.Port() != 0 {
		checkReachablePort(listen, m.Listen.Port())
	}
	for _, address := range m.PublicAddresses {
		host, port, ok := splitHost(address, m.Listen.Port())
		if ip, err := netip.ParseAddr(host); !ok || (err == nil && (ip.IsUnspecified() || ip.IsMulticast() || ip.Zone() != "")) {
			public.fail("has "+public.quote(address)+", which is no address that a client could reach",
				public.cureFor(address, "write addresses or host names, such as 203.0.113.7 or talk.example.org, and add :PORT only if the outer port differs"))
			break
		}
		checkReachablePort(public, port)
		if isHostName.MatchString(host) && !strings.Contains(host, ".") {
			public.warn("has "+public.quote(address)+", which is no public host name", "write an address or a full name; to have the address found, remove the key, or set stunserver")
		}
	}
	if len(m.PublicAddresses) > maxPublicAddresses {
		public.warn(fmt.Sprintf("has more than the %d addresses that clients are offered", maxPublicAddresses), "remove some")
	}
	if _, _, ok := splitHost(m.STUNServer, usualSTUNPort); m.STUNServer != "" && !ok {
		stun.fail("is no STUN server", stun.cureFor(m.STUNServer, "write one host, or host:port"))
	} else if m.STUNServer != "" && len(m.PublicAddresses) > 0 {
		stun.warn("has no effect beside publicaddress", "remove one of them")
	}
	return m
}

func readPort(v value, usual uint16) netip.AddrPort {
	text := v.text()
	switch _, err := strconv.ParseUint(text, 10, 16); {
	case text == "", strings.HasPrefix(text, ":") && !strings.HasPrefix(text, "::"):
		text = "[::]" + text
	case err == nil:
		text = "[::]:" + text
	}
	host, port, ok := splitHost(text, usual)
	if strings.HasSuffix(text, ":0") && !ok { // The system then chooses a port.
		host, _, ok = splitHost(strings.TrimSuffix(text, ":0"), 0)
	}
	if strings.EqualFold(host, "localhost") {
		host = "127.0.0.1"
	}
	address, err := netip.ParseAddr(host)
	if !ok || err != nil || address.IsMulticast() || address.Zone() != "" {
		v.fail("is no port of this machine", v.cureFor(v.raw, fmt.Sprintf(
			"write one port, such as %d, or one address and port, such as 192.168.1.5:%[1]d; a name belongs in publicaddress", usual)))
		return netip.AddrPortFrom(netip.IPv6Unspecified(), usual)
	}
	return netip.AddrPortFrom(address.Unmap(), port)
}

// splitHost takes an address or a name, with or without a port.
func splitHost(text string, usual uint16) (host string, port uint16, ok bool) {
	host, number, err := net.SplitHostPort(text)
	if err != nil {
		host, port = text, usual
		if strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]") {
			host = text[1 : len(text)-1]
		}
	} else if parsed, err := strconv.ParseUint(number, 10, 16); err != nil || parsed == 0 {
		return "", 0, false
	} else {
		port = uint16(parsed)
	}
	_, err = netip.ParseAddr(host)
	return host, port, err == nil || isHostName.MatchString(host)
}

func checkReachablePort(v value, port uint16) {
	switch {
	case port == usualSTUNPort:
		v.warn("has port 3478; if clients are also given that as their STUN or TURN server, Chrome never connects", fmt.Sprint("use another port, such as ", defaultMediaPort))
	case port > 0 && port < 1024 && port != 80 && port != 443:
		v.warn("has a port below 1024, to which Chrome sends no media", fmt.Sprint("use another port, such as ", defaultMediaPort))
	}
}

// checkICEServers refuses a STUN or TURN server on the media port. Chrome would take all packets from there for that server's.
func (c *Config) checkICEServers(s *settings) {
	m := c.Media.Builtin
	if m == nil {
		return
	}
	own := slices.Concat(m.PublicAddresses, c.HostNames(), []string{m.Listen.Addr().String()})
	for _, server := range slices.Concat(c.Builtin.STUN, c.Builtin.TURN, c.TURN.Servers) {
		_, address, _ := strings.Cut(server, ":")
		address, _, _ = strings.Cut(address, "?")
		host, port, _ := splitHost(address, usualSTUNPort)
		if slices.ContainsFunc(own, func(candidate string) bool {
			ownHost, ownPort, _ := splitHost(candidate, m.Listen.Port())
			return strings.EqualFold(ownHost, host) && ownPort == port
		}) {
			s.fail(m.Where, fmt.Sprintf("the media port is also named as %.80q, so Chrome would never connect to it", server), "give the STUN or TURN server another port")
			return
		}
	}
}

// HostNames returns the public names that the settings give this server.
func (c *Config) HostNames() (names []string) {
	if c.Builtin.URL != nil && c.Builtin.Signaling == "" {
		names = append(names, c.Builtin.URL.Hostname())
	}
	if len(c.ACME.Domains) > 0 {
		names = append(names, c.ACME.Domains[0])
	}
	if certificate := c.HTTPS.Certificate; certificate != nil && len(certificate.Leaf.DNSNames) == 1 {
		names = append(names, certificate.Leaf.DNSNames[0])
	}
	return slices.DeleteFunc(slices.Compact(names), func(name string) bool { return strings.Contains(name, "*") })
}
