package udp_test

import (
	"net"
	"net/netip"
	"sync"
	"testing"

	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/services"
	"switchboard/internal/udp"
)

func TestFlowsAreSpreadAndMarkedDatagramsWaitForAPoll(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	address := netip.MustParseAddrPort("[::]:3480")
	sockets := Must(udp.Listen(t.Context(), "udp", address, 3))
	deferred := udp.Defer(t.Context(), "udp", address, sockets, 0xff00, '!'<<8)
	defer deferred.Close()
	var mu sync.Mutex
	got := map[netip.AddrPort][]int{}
	for i, socket := range sockets {
		defer socket.Close()
		go socket.Serve(new(udp.Buffers), func(datagrams []udp.Datagram) {
			mu.Lock()
			defer mu.Unlock()
			for _, d := range datagrams {
				got[d.Remote] = append(got[d.Remote], i)
			}
		})
	}
	const flows = 60
	for _, host := range []string{"127.0.0.1", "[::1]"} {
		for range flows {
			conn := Must(net.Dial("udp", host+":3480"))
			defer conn.Close()
			for _, text := range []string{"first", "!later", "second"} {
				Must(conn.Write([]byte(text)))
			}
		}
		waiting := 0
		Eventually(t, "the datagrams", func() bool {
			deferred.Poll(func(datagrams []udp.Datagram) { waiting += len(datagrams) })
			mu.Lock()
			defer mu.Unlock()
			used, whole := map[int]bool{}, 0
			for _, at := range got {
				if used[at[0]] = true; len(at) == 2 && at[0] == at[1] {
					whole++
				}
			}
			return waiting == flows && whole == flows && len(used) == len(sockets)
		})
		mu.Lock()
		clear(got)
		mu.Unlock()
	}
}
