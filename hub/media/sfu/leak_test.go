package sfu_test

import (
	"net"
	"os"
	"runtime"
	"testing"
	"time"

	"go.uber.org/goleak"

	. "switchboard/internal/testkit"
)

// round ends its clients by itself, so that the test keeps nothing of them.
type round struct {
	testing.TB
	cleanups []func()
}

func (r *round) Cleanup(f func()) { r.cleanups = append(r.cleanups, f) }

func liveHeap() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // The second one empties the pools.
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestFiveHundredRoundsLeaveNoGoroutineSocketOrMemory(t *testing.T) {
	server := newRig(t)
	play := func(i int) {
		this := &round{TB: t}
		r := &rig{this, server.Server, server.clock, server.log, server.address}
		link := func(n int) net.Conn {
			if n%3 == 0 {
				return r.tcp()
			}
			return r.udp()
		}
		p := r.offer(1, nil)
		p.connect(link(i))
		s := p.subscribeOver(link(i/3), "viewer")
		p.request("viewer") // It never answers.
		if i%2 == 0 {
			say(open(p.associate(), 0, "status"), `{"type":"audioOn"}`)
			expect(t, s.acceptChannel(), `{"type":"audioOn"}`)
		}
		p.frame(true)
		s.hears()
		switch i % 5 {
		case 0:
			s.server.Close()
			p.server.Close()
		case 1:
			p.server.Close()
		case 2: // They vanish without a word.
			p.wire.mute.Store(true)
			s.wire.mute.Store(true)
		}
		for _, cleanup := range this.cleanups {
			cleanup()
		}
	}
	settle := func() {
		Eventually(t, "the ends", func() bool {
			server.clock.Advance(31 * time.Second)
			return server.Status().Streams == 0
		})
	}
	before, files := goleak.IgnoreCurrent(), len(Must(os.ReadDir("/proc/self/fd")))
	for i := range 100 {
		play(i)
	}
	settle()
	goleak.VerifyNone(t, before)
	heap, logged := liveHeap(), len(server.log.String())
	for i := range 400 {
		play(100 + i)
		if i%100 == 99 {
			settle()
		}
	}
	goleak.VerifyNone(t, before)
	equal(t, "open files", len(Must(os.ReadDir("/proc/self/fd"))), files)
	Eventually(t, "the heap being back within 1 KiB a round", func() bool { // The clients' last timers take a moment.
		return liveHeap()-heap-2*(len(server.log.String())-logged) < 400<<10
	})
}
