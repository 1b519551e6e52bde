package candidates_test

import (
	"fmt"
	"net"
	"net/netip"
	"testing"

	"github.com/pion/stun/v4"

	"switchboard/internal/candidates"
	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/services"
)

func serveSTUN(conn net.PacketConn) {
	for buffer := make([]byte, 1500); ; {
		n, from, err := conn.ReadFrom(buffer)
		request := &stun.Message{Raw: buffer[:n]}
		if err != nil || request.Decode() != nil {
			return
		}
		_, _ = conn.WriteTo(stun.MustBuild(request, stun.BindingSuccess, &stun.XORMappedAddress{IP: net.IPv4(198, 51, 100, 9), Port: 1}).Raw, from)
	}
}

func TestAddressesAreFoundInOrder(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	services.Names(t, "127.0.1.1 talk.example.org talk")
	expect := func(f *candidates.Finder, listen, want, problem string) {
		t.Helper()
		f.Listen, f.Log = netip.MustParseAddrPort(listen), NewLog(t).Logger()
		f.Refresh(t.Context())
		if got := fmt.Sprint(f.Addresses()); got != want || (problem == "") != (f.Problem() == "") {
			t.Errorf("got %s and the problem %q, want %s", got, f.Problem(), want)
		}
		HasText(t, f.Problem(), problem)
	}
	expect(new(candidates.Finder), "[::]:3480", "[127.0.0.1:3480]", "")

	services.IP(t, "addr add 10.0.0.5/24 dev v0", "addr add fd00::5/64 dev v0 nodad")
	expect(new(candidates.Finder), "[::]:3480", "[10.0.0.5:3480 [fd00::5]:3480]", "")
	expect(new(candidates.Finder), "0.0.0.0:3480", "[10.0.0.5:3480]", "")
	expect(&candidates.Finder{HostNames: []string{"198.51.100.1", "localhost"}}, "0.0.0.0:3480", "[198.51.100.1:3480 10.0.0.5:3480]", "")
	expect(&candidates.Finder{HostNames: []string{"198.51.100.1"}}, "127.0.0.1:3480", "[127.0.0.1:3480]", "")
	expect(&candidates.Finder{Public: []string{"198.51.100.2:443", "[2001:db8::1]", "localhost:9"}, HostNames: []string{"198.51.100.1"}}, "10.0.0.5:3480",
		"[198.51.100.2:443 [2001:db8::1]:3480 127.0.0.1:9 10.0.0.5:3480]", "")
	expect(&candidates.Finder{Public: []string{"talk.invalid"}}, "0.0.0.0:3480", "[10.0.0.5:3480]", "talk.invalid")
	expect(&candidates.Finder{HostNames: []string{"talk.example.org"}}, "0.0.0.0:3480", "[10.0.0.5:3480]", "/etc/hosts has talk.example.org")

	server := Must(net.ListenPacket("udp", "127.0.0.1:0"))
	go serveSTUN(server)
	behindNAT := &candidates.Finder{STUNServer: server.LocalAddr().String()}
	expect(behindNAT, "0.0.0.0:3480", "[198.51.100.9:3480 10.0.0.5:3480]", "")
	server.Close()
	expect(behindNAT, "0.0.0.0:3480", "[198.51.100.9:3480 10.0.0.5:3480]", "does not answer")

	services.IP(t, "addr add 11.0.0.5/24 dev v1")
	expect(&candidates.Finder{HostNames: []string{"198.51.100.1"}}, "0.0.0.0:3480", "[11.0.0.5:3480 10.0.0.5:3480]", "")
}
