package udp_test

import (
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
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

func TestGroupReadsEverySocketToItsEnd(t *testing.T) {
	const waiting = 100 // This is several batches.
	group, got := Must(udp.NewGroup()), map[string]int{}
	var sockets []*udp.Socket
	for range 70 {
		address := FreeAddress()
		socket := Must(udp.ListenAlone(t.Context(), "udp4", netip.MustParseAddrPort(address)))
		defer socket.Close()
		sockets = append(sockets, socket)
		Must(0, group.Add(socket, func(datagrams []udp.Datagram) { got[address] += len(datagrams) }))
		sender := Must(net.Dial("udp", address))
		defer sender.Close()
		for range waiting {
			Must(sender.Write([]byte("data")))
		}
	}
	sockets[0].Close()
	var whole atomic.Int64
	var serving sync.WaitGroup
	serving.Go(func() {
		group.Serve(func() {
			whole.Store(int64(len(slices.DeleteFunc(slices.Collect(maps.Values(got)), func(count int) bool { return count != waiting }))))
		})
	})
	Eventually(t, "all that the open sockets hold", func() bool { return whole.Load() == int64(len(sockets)-1) })
	group.Close()
	serving.Wait()
}
