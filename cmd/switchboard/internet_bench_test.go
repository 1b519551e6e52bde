package main

import (
	"fmt"
	"maps"
	"net"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/procfs"

	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/services"
	"switchboard/internal/turn"
	"switchboard/internal/turnclient"
)

// BenchmarkIdleConnections holds 15,000 connections from 250 addresses, and logs in from another. No time-out helps the server.
func BenchmarkIdleConnections(b *testing.B) {
	const count, workers = 15_000, 8
	kinds := slowClients()
	names := slices.Sorted(maps.Keys(kinds))
	for _, name := range append(names, "mixed") {
		b.Run(name, func(b *testing.B) {
			f := newFortress(b, "[https]\nreadtimeout = 600\nwritetimeout = 600\n[limits]\nhellotimeout = 600")
			var holding sync.WaitGroup
			for worker := range workers {
				holding.Go(func() {
					for i := worker; i < count; i += workers {
						client, known := kinds[name]
						if !known {
							client = kinds[names[i%len(names)]]
						}
						f.hold(fmt.Sprint("127.0.1.", 1+i%250), client)
					}
				})
			}
			holding.Wait()
			began := time.Now()
			Must(f.login("127.0.0.2")).Sync()
			b.ReportMetric(time.Since(began).Seconds()*1000, "ms/login")
			b.ReportMetric(f.connections("open"), "open")
			b.ReportMetric(float64(Must(Must(procfs.NewProc(f.Process.Process.Pid)).NewStatus()).VmHWM>>20), "peak-MiB")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// BenchmarkRelay has 100 clients send packets of 1,100 bytes over channels to a peer that sends them back.
func BenchmarkRelay(b *testing.B) {
	if !services.OwnNetworkForBenchmark(b) {
		return
	}
	services.IP(b, "addr add 10.0.0.1/24 dev v0")
	peer := Must(net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(10, 0, 0, 1)}))
	defer peer.Close()
	_ = peer.SetReadBuffer(4 << 20)
	go func() {
		for buffer := make([]byte, 1500); ; {
			n, from, err := peer.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			_, _ = peer.WriteToUDPAddrPort(buffer[:n], from)
		}
	}()
	for _, transport := range []string{"udp", "tcp"} {
		for _, rate := range []int{2000, 10_000, 30_000} {
			for _, server := range []string{"switchboard", "coturn"} {
				b.Run(fmt.Sprintf("%s/%d/%s", transport, rate, server), func(b *testing.B) {
					measureRelay(b, startRelay(b, server), "turn:10.0.0.1:3478?transport="+transport, peer.LocalAddr(), rate)
				})
			}
		}
	}
}

func startRelay(b *testing.B, server string) (p *Process) {
	if server == "coturn" {
		p = Spawn(b, exec.Command(Program(b, "turnserver"), strings.Fields("-n -L 10.0.0.1 -E 10.0.0.1 --realm test --use-auth-secret --static-auth-secret "+turnSecret+
			" --no-cli --no-tls --no-dtls -l stdout --pidfile "+b.TempDir()+"/pid --db "+b.TempDir()+"/db")...))
	} else {
		p = launch(b, settingsFor(NewCloud(b, nil))+"[turn]\ntype = builtin\nallowedpeers = 10.0.0.1\nsecret = "+turnSecret).Process
	}
	AwaitListener(b, "10.0.0.1:3478")
	time.Sleep(time.Second) // coturn opens UDP later.
	return p
}

// measureRelay takes the packets a second that the server is to relay, in both directions together.
func measureRelay(b *testing.B, server *Process, url string, peer net.Addr, rate int) {
	const clients, warmUp, duration = 100, 2 * time.Second, 8 * time.Second
	username, password := turn.Credentials(turnSecret, "load", time.Now())
	var relays []*turnclient.Relay
	var returned atomic.Int64
	for range clients {
		relay := Must(turnclient.Allocate(b.Context(), turnclient.Config{URL: url, Username: username, Password: password}))
		defer relay.Close()
		relays = append(relays, relay)
		go func() {
			for buffer := make([]byte, 1500); ; returned.Add(1) {
				if _, _, err := relay.ReadFrom(buffer); err != nil {
					return
				}
			}
		}()
	}
	packet := make([]byte, 1100)
	send := func(duration time.Duration) (sent int) {
		for began := time.Now(); time.Since(began) < duration; time.Sleep(time.Millisecond) {
			for ; float64(sent) < time.Since(began).Seconds()*float64(rate)/2 && time.Since(began) < duration; sent++ {
				Must(relays[sent%clients].WriteTo(packet, peer))
			}
		}
		time.Sleep(200 * time.Millisecond)
		return sent
	}
	process := Must(procfs.NewProc(server.Process.Pid))
	send(warmUp)
	returned.Store(0)
	before := Must(process.Stat()).CPUTime()
	sent := send(duration)
	b.ReportMetric((Must(process.Stat()).CPUTime()-before)*1e6/float64(2*returned.Load()), "µs/packet")
	b.ReportMetric(100*float64(returned.Load())/float64(sent), "%returned")
	b.ReportMetric(0, "ns/op")
}
