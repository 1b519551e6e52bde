package main

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/services"
)

// throughShaper has the page reach the media server only by another loopback address. Its own candidates would show Janus a way round.
const throughShaper = `(() => {` + watchConnections + `
	const prototype = RTCPeerConnection.prototype, { addIceCandidate, setRemoteDescription } = prototype;
	const divert = (text) => text.replaceAll(/^(a=)?candidate:.* tcp .*\r?\n/gm, "").replaceAll(" 127.0.0.1 ", " %s ");
	prototype.addIceCandidate = function (c) { return addIceCandidate.call(this, { ...c, candidate: divert(c.candidate) }); };
	prototype.setRemoteDescription = function (d) { return setRemoteDescription.call(this, { ...d, sdp: divert(d.sdp) }); };
	Object.defineProperty(prototype, "onicecandidate", { set() {} });
})()`

const firstMediaPort, lastMediaPort = 21120, 21159

// shapedCall has one page that publishes, and others that only watch, each behind a link of its own.
type shapedCall struct {
	pages []visitor
	links []*Shaper
}

func newShapedCall(b *testing.B, server string, viewers int) (c shapedCall) {
	if server == "janus" {
		b.Setenv("SWITCHBOARD_MCU_URL", services.JanusWith(b, services.JanusSettings{Media: fmt.Sprintf(`rtp_port_range = "%d-%d"`, firstMediaPort, lastMediaPort)}).URL)
	} else {
		b.Setenv("SWITCHBOARD_MCU_TYPE", "builtin")
		b.Setenv("SWITCHBOARD_MCU_LISTEN", fmt.Sprint("127.0.0.1:", firstMediaPort))
	}
	b.Setenv("SWITCHBOARD_APP_DEBUG", "true")
	s := newPageSite(b, directly, chromedp.Flag("use-file-for-fake-video-capture", cameraFile(b)))
	c.pages = []visitor{s.signIn()}
	link := c.pages[0].createPublic("Far")
	for i := range viewers {
		c.pages = append(c.pages, s.joinAsGuest(link, fmt.Sprint("Viewer ", i)))
	}
	for i, page := range c.pages {
		host := fmt.Sprint("127.0.0.", 2+i)
		c.links = append(c.links, NewShaper(b, host))
		c.links[i].Open(firstMediaPort, lastMediaPort)
		page.Do("resize", chromedp.EmulateViewport(1600, 900))
		page.Eval(fmt.Sprintf(throughShaper, host))
		if i == 0 {
			page.Press("Start call")
		} else {
			page.Eval(`navigator.mediaDevices.getUserMedia = () => new Promise(() => {})`)
			page.Press("Join call")
		}
	}
	for _, viewer := range c.pages[1:] {
		viewer.Await(`(await statistics("inbound-rtp", "video")).some((s) => s.frameWidth === 640)`)
	}
	time.Sleep(8 * time.Second) // The publisher's bitrate settles.
	return c
}

// cameraFile has drifting shapes and a sensor's noise. Chromium's own picture is so plain that it needs a fraction of a camera's bitrate.
func cameraFile(b *testing.B) string {
	const width, height, frames = 640, 360, 60
	video, random := []byte("YUV4MPEG2 W640 H360 F20:1 Ip A1:1 C420jpeg\n"), rand.New(rand.NewPCG(1, 1))
	for frame := range frames {
		video = append(video, "FRAME\n"...)
		phase := 2 * math.Pi * float64(frame) / frames
		for i := range width * height {
			x, y := float64(i%width), float64(i/width)
			video = append(video, byte(120+50*math.Sin(x/40+phase)*math.Cos(y/30-phase)+20*math.Sin((x+y)/9+3*phase)+12*random.Float64()))
		}
		video = append(video, bytes.Repeat([]byte{128}, width*height/2)...)
	}
	return File(b, "camera.y4m", string(video))
}

// received returns a viewer's statistics of the stream that flows.
func received(viewer visitor, media string) any {
	entries := append(statistics(viewer, "inbound-rtp", media), nil)
	return slices.MaxFunc(entries, func(a, b any) int { return int(figure(a, "packetsReceived") - figure(b, "packetsReceived")) })
}

func framesSent(publisher visitor) (frames float64) {
	for _, entry := range statistics(publisher, "outbound-rtp", "video") {
		frames = max(frames, figure(entry, "framesSent"))
	}
	return frames
}

func growth(before, after any, name string) float64 {
	return figure(after, name) - figure(before, name)
}

func BenchmarkLossyLink(b *testing.B) {
	if !services.OwnNetworkForBenchmark(b) {
		return
	}
	for _, server := range []string{"builtin", "janus"} {
		b.Run(server, func(b *testing.B) {
			c := newShapedCall(b, server, 1)
			for _, link := range c.links {
				link.Up.Set(Shape{Delay: 50 * time.Millisecond, Loss: 0.05})
				link.Down.Set(Shape{Delay: 50 * time.Millisecond, Loss: 0.05})
			}
			time.Sleep(5 * time.Second)
			sent, before := framesSent(c.pages[0]), received(c.pages[1], "video")
			time.Sleep(30 * time.Second)
			sent, after := framesSent(c.pages[0])-sent, received(c.pages[1], "video")
			b.ReportMetric(100*growth(before, after, "framesDecoded")/sent, "%-decoded")
			b.ReportMetric(growth(before, after, "totalFreezesDuration"), "s-frozen")
			b.ReportMetric(growth(before, after, "keyFramesDecoded"), "key-frames")
			b.ReportMetric(figure(after, "frameWidth"), "width")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// untilWidth returns the seconds until a viewer decodes new frames of a width, or the limit if it never does.
func untilWidth(viewer visitor, width float64, limit time.Duration) float64 {
	start := time.Now()
	for before := received(viewer, "video"); time.Since(start) < limit; {
		time.Sleep(200 * time.Millisecond)
		now := received(viewer, "video")
		if figure(now, "frameWidth") == width && growth(before, now, "framesDecoded") > 0 {
			break
		}
		before = now
	}
	return time.Since(start).Seconds()
}

func BenchmarkSlowLink(b *testing.B) {
	if !services.OwnNetworkForBenchmark(b) {
		return
	}
	for _, server := range []string{"builtin", "janus"} {
		b.Run(server, func(b *testing.B) {
			const slowFor = 40 * time.Second
			c := newShapedCall(b, server, 2)
			slow, other := c.pages[1], c.pages[2]
			sent, otherBefore, audioBefore, videoBefore := framesSent(c.pages[0]), received(other, "video"), received(slow, "audio"), received(slow, "video")
			start := time.Now()
			c.links[1].Down.Set(Shape{Rate: 300_000, Queue: 300 * time.Millisecond})
			b.ReportMetric(untilWidth(slow, 320, slowFor), "s-to-step-down")
			time.Sleep(slowFor - time.Since(start))
			audio, video := received(slow, "audio"), received(slow, "video")
			b.ReportMetric(growth(audioBefore, audio, "packetsLost"), "sounds-lost")
			b.ReportMetric(100*growth(audioBefore, audio, "concealedSamples")/growth(audioBefore, audio, "totalSamplesReceived"), "%-concealed")
			b.ReportMetric(growth(videoBefore, video, "framesDecoded")/slowFor.Seconds(), "frames/s")
			c.links[1].Down.Set(Shape{})
			b.ReportMetric(untilWidth(slow, 640, slowFor), "s-to-return")
			sent, otherAfter := framesSent(c.pages[0])-sent, received(other, "video")
			b.ReportMetric(100*growth(otherBefore, otherAfter, "framesDecoded")/sent, "%-decoded-by-other")
			b.ReportMetric(growth(otherBefore, otherAfter, "keyFramesDecoded"), "key-frames-of-other")
			b.ReportMetric(growth(otherBefore, otherAfter, "bytesReceived")*8/1000/time.Since(start).Seconds(), "kbit/s-of-other")
			b.ReportMetric(figure(otherAfter, "frameWidth"), "width-of-other")
			b.ReportMetric(0, "ns/op")
		})
	}
}
