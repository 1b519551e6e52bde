package sfu_test

import (
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"github.com/pion/interceptor/pkg/twcc"
	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	"switchboard/internal/rtcclient"
	. "switchboard/internal/testkit"
)

const frameTime = time.Second / 30

// downlink is a viewer's bottleneck, on the rig's clock. Its subscribers report each packet as the link would deliver it.
type downlink struct {
	rate        int // bits per second
	busyUntil   time.Duration
	subscribers []*watcher
	lostSounds  int
}

type watcher struct {
	*subscriber
	recorder *twcc.Recorder
	onTheWay []delivery
	layer    int // of the latest video, or -1 if there was none for half a second
	shownAt  time.Duration
	switches int
}

type delivery struct {
	*rtp.Packet
	at time.Duration
}

func (d *downlink) watch(viewerID string, publishers ...*publisher) {
	for _, p := range publishers {
		d.subscribers = append(d.subscribers, &watcher{subscriber: p.subscribeOver(p.rig.udp(), viewerID), recorder: twcc.NewRecorder(1), layer: -1})
	}
}

func (d *downlink) carry(now time.Duration, report bool) {
	const queue = 300 * time.Millisecond
	for _, w := range d.subscribers {
		w.mu.Lock()
		packets := w.packets
		w.packets = nil
		w.mu.Unlock()
		for _, p := range packets {
			size := len(p.Payload) + 64
			if p.Padding {
				size += 255
			}
			if done := max(d.busyUntil, now) + time.Duration(size*8)*time.Second/time.Duration(d.rate); done-now <= queue {
				d.busyUntil, w.onTheWay = done, append(w.onTheWay, delivery{p, done})
			} else if p.PayloadType == rtcclient.AudioType {
				d.lostSounds++
			}
		}
		w.deliver(now, report)
	}
}

func (w *watcher) deliver(now time.Duration, report bool) {
	layer := w.layer
	for ; len(w.onTheWay) > 0 && w.onTheWay[0].at <= now; w.onTheWay = w.onTheWay[1:] {
		p := w.onTheWay[0]
		w.recorder.Record(p.SSRC, binary.BigEndian.Uint16(p.GetExtension(rtcclient.TransportCCID)), p.at.Microseconds())
		if p.PayloadType == rtcclient.VideoType {
			layer, w.shownAt = len(p.Payload)%10, now
		}
	}
	if now-w.shownAt > time.Second/2 {
		layer = -1
	}
	if layer != w.layer {
		w.layer = layer
		w.switches++
	}
	if report {
		for _, feedback := range w.recorder.BuildFeedbackPacket() {
			w.Send(feedback)
		}
		w.sync()
	}
}

func (d *downlink) layers() (layers []int) {
	for _, w := range d.subscribers {
		layers = append(layers, w.layer)
	}
	return layers
}

// call has publishers whose layers take 90, 280 and 800 kbit/s, and whose audio takes 20.
type call struct {
	*rig
	publishers []*publisher
	links      []*downlink
	frames     int
	answered   map[*publisher]int
}

func newCall(t *testing.T, publishers int) *call {
	c := &call{rig: newRig(t), answered: map[*publisher]int{}}
	for range publishers {
		p := c.publish(3)
		for i, layer := range p.layers {
			layer.FramePackets, layer.PayloadSize = []int{1, 1, 3}[i], []int{310, 1101, 1052}[i]
		}
		c.publishers = append(c.publishers, p)
	}
	return c
}

func (c *call) addViewer(id string) *downlink {
	d := &downlink{rate: 100e6}
	d.watch(id, c.publishers...)
	c.links = append(c.links, d)
	return d
}

func (c *call) step() {
	c.frames++
	for _, p := range c.publishers {
		requests := feedbackOf[*rtcp.PictureLossIndication](p.client)
		for _, layer := range p.layers {
			asked := slices.ContainsFunc(requests[c.answered[p]:], func(r *rtcp.PictureLossIndication) bool { return r.MediaSSRC == layer.SSRC })
			p.send(layer.Frame(asked || c.frames == 1)...)
		}
		c.answered[p] = len(requests)
		sound := p.sound()
		p.send(sound)
		for _, d := range c.links {
			for _, w := range d.subscribers {
				if w.from == p {
					w.awaitSound(sound)
				}
			}
		}
	}
	for _, d := range c.links {
		d.carry(time.Duration(c.frames)*frameTime, c.frames%3 == 0)
	}
	if c.frames%300 == 0 {
		for _, p := range c.publishers {
			Must(p.wire.Write(p.Check(p.remote)))
		}
		for _, d := range c.links {
			for _, w := range d.subscribers {
				Must(w.wire.Write(w.Check(w.remote)))
			}
		}
	}
	c.clock.Advance(frameTime)
}

func (c *call) run(d time.Duration) {
	for range d / frameTime {
		c.step()
	}
}

func (c *call) until(limit time.Duration, what string, happened func() bool) {
	c.Helper()
	for start := c.frames; !happened(); c.step() {
		if time.Duration(c.frames-start)*frameTime > limit {
			c.Fatalf("not within %v: %s", limit, what)
		}
	}
}

func TestViewerOnASlowLinkStepsDownAndReturnsAlone(t *testing.T) {
	t.Parallel()
	c := newCall(t, 2)
	slow, fast := c.addViewer("slow"), c.addViewer("fast")
	has := func(d *downlink, layers ...int) func() bool {
		return func() bool { return slices.Equal(d.layers(), layers) }
	}
	c.until(time.Second, "the top layers", has(slow, 2, 2))
	c.run(2 * time.Second)

	slow.rate = 300_000
	c.until(5*time.Second, "the lowest layers", has(slow, 0, 0))
	slow.lostSounds = 0
	c.run(25 * time.Second) // Several probes fail meanwhile.
	equal(t, "sounds lost on the slow link", slow.lostSounds, 0)
	equal(t, "viewers limited and paused", [2]int{c.Status().LimitedViewers, c.Status().PausedViewers}, [2]int{1, 0})
	if switches := slow.subscribers[0].switches + slow.subscribers[1].switches; switches > 10 {
		t.Errorf("its layers have changed %d times", switches)
	}

	slow.rate = 60_000
	c.until(5*time.Second, "the pause", has(slow, -1, -1))
	equal(t, "paused viewers", c.Status().PausedViewers, 1)
	slow.rate = 100e6
	c.until(20*time.Second, "the return", has(slow, 2, 2))
	c.until(25*time.Second, "the limit's end", func() bool { return c.Status().LimitedViewers == 0 })
	for _, w := range fast.subscribers {
		equal(t, "the other viewer's layer and its changes", [2]int{w.layer, w.switches}, [2]int{2, 1})
	}
}

func TestViewerWithoutTransportFeedbackIsJudgedByItsReports(t *testing.T) {
	r := newRig(t)
	p := r.publish(1)
	s := p.subscribe()
	for second := range 3 {
		for i := range 30 {
			p.frame(second == 0 && i == 0)
		}
		p.pass(time.Second)
		video := s.video()
		equal(t, "limited viewers", r.Status().LimitedViewers, 0)
		s.Send(&rtcp.ReceiverReport{SSRC: 1, Reports: []rtcp.ReceptionReport{{
			SSRC: video[0].SSRC, LastSequenceNumber: uint32(video[len(video)-1].SequenceNumber), FractionLost: []uint8{0, 13, 128}[second],
		}}})
		s.sync()
	}
	equal(t, "limited viewers", r.Status().LimitedViewers, 1)
}
