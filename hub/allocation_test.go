package hub_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"switchboard/hub"
)

// crowd returns the members of a room, who have read all there is.
func (h *bareHub) crowd(size int) (members []*bareConn) {
	for i := range size {
		members = append(members, h.enter(fmt.Sprint("user", i)))
	}
	h.clock.Advance(time.Second)
	for _, c := range members {
		c.read()
	}
	return members
}

// relay returns a function that sends an offer, and has everyone read.
func relay(t testing.TB, size int, to string) func() {
	h := newBareHub(t, hub.Limits{FrameBurst: 1 << 30})
	members := h.crowd(size)
	frame := []byte(h.names.Expand(message(to, strings.Repeat("a=rtpmap:111 opus/48000/2\r\n", 100))))
	return func() {
		members[0].Receive(frame)
		for _, c := range members[2:] {
			c.read()
		}
		if len(members[1].read()) != 1 {
			t.Fatal("the message has not come")
		}
	}
}

func TestAllocationsOfAMessage(t *testing.T) {
	for _, c := range []struct {
		to         string
		size, most int
	}{{toSession("user1"), 2, 5}, {toRoom, 2, 4}, {toRoom, 100, 4}} {
		if count := testing.AllocsPerRun(50, relay(t, c.size, c.to)); count > float64(c.most) {
			t.Errorf("%v allocations for %s among %d, want at most %d", count, c.to, c.size, c.most)
		}
	}
}

func BenchmarkRelay(b *testing.B) {
	for _, size := range []int{2, 100, 1000} {
		send := relay(b, size, toRoom)
		b.Run(fmt.Sprint("room of ", size), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				send()
			}
		})
	}
}
