package sfu_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	"switchboard/hub/media"
	"switchboard/internal/rtcclient"
	. "switchboard/internal/testkit"
)

func keyFrameRequests(p *publisher) (ssrcs []uint32) {
	Eventually(p.rig, "the requests for key frames", func() bool {
		return uint64(len(feedbackOf[*rtcp.PictureLossIndication](p.client))) >= p.rig.Status().KeyFrameRequests
	})
	for _, request := range feedbackOf[*rtcp.PictureLossIndication](p.client) {
		ssrcs = append(ssrcs, request.MediaSSRC)
	}
	return ssrcs
}

func TestVideoBeginsAtAKeyFrameThatIsAskedFor(t *testing.T) {
	p := newRig(t).publish(1)
	p.frame(true)
	p.sync()
	s := p.subscribe()
	p.frame(false)
	equal(t, "video before a key frame", len(s.video()), 0)
	equal(t, "requests", fmt.Sprint(keyFrameRequests(p)), "[200]")

	for i := range 10 {
		p.frame(i == 0)
	}
	checkUnbroken(t, s.await(rtcclient.VideoType, 20))
	HasText(t, s.sdp, fmt.Sprint("a=ssrc-group:FID ", s.video()[0].SSRC))
}

func TestLayersSwitchAtKeyFramesWithoutABreak(t *testing.T) {
	p := newRig(t).publish(3)
	p.frame(true)
	p.sync()
	s := p.subscribe()
	p.frame(true)
	for _, substream := range []int{0, 1, 2} {
		p.pass(time.Second)
		s.choose(media.Selection{Substream: &substream})
		p.frame(false)
		p.frame(true, substream)
		p.frame(false)
	}
	equal(t, "layers", layersOf(s.video()), "2"+"200"+"011"+"122")
	checkUnbroken(t, s.video())
	equal(t, "requests", fmt.Sprint(keyFrameRequests(p)), "[202 200 201 202]")
}

func TestTemporalLayersGoAtOnceAndReturnAtSyncFrames(t *testing.T) {
	p := newRig(t).publish(1)
	s := p.subscribe()
	var got string
	for i, temporal := range []int{2, 0, 2, 2, 1} {
		s.choose(media.Selection{Temporal: &temporal})
		before := len(s.video())
		for j := range 8 {
			p.frame(i == 0 && j == 0)
		}
		for _, packet := range s.video()[before:] {
			if packet.Marker {
				got += fmt.Sprint(temporalOf(packet))
			}
		}
		got += " "
	}
	equal(t, "temporal layers", got, "02120212 00 0101 02120212 0101 ")
	checkUnbroken(t, s.video())
	equal(t, "requests", len(keyFrameRequests(p)), 0)
}

func TestSilentLayerIsLeftAndNeverAsked(t *testing.T) {
	p := newRig(t).publish(3)
	p.frame(true, 0, 1) // The top layer never flows.
	p.sync()
	s := p.subscribe()
	p.frame(true, 0, 1)

	p.pass(5 * time.Second) // All are muted, and the smallest happens to come back first.
	p.frame(false, 0, 1)
	equal(t, "requests after a mute", fmt.Sprint(keyFrameRequests(p)), "[201]")

	for range 6 {
		p.pass(100 * time.Millisecond)
		p.frame(false, 0)
	}
	p.frame(true, 0)
	p.frame(true, 2) // A layer that starts begins with a key frame.
	equal(t, "layers", layersOf(s.video()), "1102")
	checkUnbroken(t, s.video())
	equal(t, "requests", fmt.Sprint(keyFrameRequests(p)), "[201 200]")
}

func TestLayersAreKnownByRidAndRankedByWidth(t *testing.T) {
	r := newRig(t)
	p := r.offer(3, func(c *client) string {
		var lines []string
		for line := range strings.Lines(c.Conn.Offer(3)) {
			if !strings.HasPrefix(line, "a=ssrc") {
				lines = append(lines, line)
			}
		}
		// Unknown names are taken to have the largest first, but here it is last.
		return strings.Replace(strings.Join(lines, ""), "a=rtpmap:96", "a=extmap:10/sendonly urn:ietf:params:rtp-hdrext:sdes:rtp-stream-id\r\n"+
			"a=rid:x send\r\na=rid:y send\r\na=rid:z send\r\na=simulcast:send x;y;z\r\na=rtpmap:96", 1)
	})
	HasText(t, p.sdp, "a=rid:x recv", "a=simulcast:recv x;y;z")
	p.connect(r.udp())
	for i, layer := range p.layers {
		for _, packet := range layer.Frame(true) {
			Must(0, packet.SetExtension(10, []byte{"xyz"[i]}))
			p.send(packet)
		}
	}
	p.sync()
	s := p.subscribe()
	for _, substream := range []int{0, 2, 1} {
		s.choose(media.Selection{Substream: &substream})
		p.frame(true, substream) // Senders stop naming the rid.
	}
	equal(t, "layers", layersOf(s.video()), "021")
}

func TestPaddingIsAcknowledgedAndNotForwarded(t *testing.T) {
	p := newRig(t).publish(1)
	s := p.subscribe()
	var number uint16
	send := func(packets ...*rtp.Packet) {
		for _, packet := range packets {
			number++
			Must(0, packet.SetExtension(rtcclient.TransportCCID, binary.BigEndian.AppendUint16(nil, number)))
			p.send(packet)
		}
	}
	padding := func(ssrc uint32, payloadType uint8, sequence uint16) *rtp.Packet {
		return &rtp.Packet{Header: rtp.Header{Version: 2, Padding: true, PaddingSize: 255, SSRC: ssrc, PayloadType: payloadType, SequenceNumber: sequence}}
	}
	layer := p.layers[0]
	send(layer.Frame(true)...)
	layer.Sequence++
	send(padding(layer.SSRC, rtcclient.VideoType, layer.Sequence), padding(rtcclient.RTXSSRC, rtcclient.RTXType, 1), padding(0, rtcclient.RTXType, 1))
	send(layer.Frame(false)...)
	checkUnbroken(t, s.await(rtcclient.VideoType, 4))
	p.pass(100 * time.Millisecond)
	feedback := awaitFeedback[*rtcp.TransportLayerCC](p.client, 1)[0]
	equal(t, "acknowledged", len(feedback.RecvDeltas), 7)
}

func asRepair(p *rtp.Packet, sequence uint16) *rtp.Packet {
	repair := p.Clone()
	repair.SSRC, repair.PayloadType, repair.SequenceNumber = p.SSRC-rtcclient.VideoSSRC+rtcclient.RTXSSRC, rtcclient.RTXType, sequence
	repair.Payload = append(binary.BigEndian.AppendUint16(nil, p.SequenceNumber), p.Payload...)
	return repair
}

func TestPublishersLossIsAskedForUntilItIsRepaired(t *testing.T) {
	r := newRig(t)
	p := r.publish(1)
	s := p.subscribe()
	packets := slices.Concat(p.layers[0].Frame(true), p.layers[0].Frame(false), p.layers[0].Frame(false))
	p.send(packets[0], packets[2], packets[3], packets[5])
	asked := awaitFeedback[*rtcp.TransportLayerNack](p.client, 2) // No time has passed.
	equal(t, "first request", asked[0].Nacks[0], rtcp.NackPair{PacketID: packets[1].SequenceNumber})

	p.send(asRepair(packets[1], 1), asRepair(packets[1], 2))
	p.pass(140 * time.Millisecond)
	equal(t, "repeated request", awaitFeedback[*rtcp.TransportLayerNack](p.client, 3)[2].Nacks[0], rtcp.NackPair{PacketID: packets[4].SequenceNumber})
	p.send(asRepair(packets[4], 3))
	got := s.video()
	slices.SortFunc(got, func(a, b *rtp.Packet) int { return int(int16(a.SequenceNumber - b.SequenceNumber)) })
	equal(t, "packets", len(got), 6)
	checkUnbroken(t, got)
	equal(t, "missed and repaired", [2]uint64{r.Status().Missed, r.Status().Repaired}, [2]uint64{2, 2})

	p.send(p.layers[0].Frame(false)[1])
	p.pass(2 * time.Second)
	reports := len(awaitFeedback[*rtcp.ReceiverReport](p.client, 3)) // The last one has followed the requests.
	before := len(feedbackOf[*rtcp.TransportLayerNack](p.client))
	p.pass(2 * time.Second)
	awaitFeedback[*rtcp.ReceiverReport](p.client, reports+2)
	equal(t, "requests after a second", len(feedbackOf[*rtcp.TransportLayerNack](p.client)), before)
}

func nack(packets ...*rtp.Packet) *rtcp.TransportLayerNack {
	var numbers []uint16
	for _, p := range packets {
		numbers = append(numbers, p.SequenceNumber)
	}
	return &rtcp.TransportLayerNack{SenderSSRC: 1, MediaSSRC: packets[0].SSRC, Nacks: rtcp.NackPairsFromSequenceNumbers(numbers)}
}

func TestViewersLossIsResentAcrossDropsAndSwitches(t *testing.T) {
	p := newRig(t).publish(2)
	p.frame(true)
	p.sync()
	s := p.subscribe()
	s.choose(media.Selection{Temporal: new(1)})
	for i := range 16 {
		if i == 8 {
			s.choose(media.Selection{Substream: new(0)})
		}
		p.frame(i%8 == 0)
	}
	sent := s.video()
	s.Send(nack(sent...))
	s.Send(nack(sent[3]))
	repairs := s.await(rtcclient.RTXType, len(sent)+1)
	for i, want := range append(sent, sent[3]) {
		got := repairs[i]
		if binary.BigEndian.Uint16(got.Payload) != want.SequenceNumber || !bytes.Equal(got.Payload[2:], want.Payload) || got.Timestamp != want.Timestamp || got.Marker != want.Marker {
			t.Errorf("repair %d differs from its packet", i)
		}
		equal(t, "a repair's own number", got.SequenceNumber, repairs[0].SequenceNumber+uint16(i))
	}
}

func TestViewerOnALossyPathIsToldToWaitForRepairs(t *testing.T) {
	p := newRig(t).publish(1)
	s := p.subscribe()
	second := func(lossy bool) string {
		for i := range 30 {
			p.frame(i == 0)
		}
		video := s.video()
		if lossy {
			s.Send(nack(video[len(video)-4:]...))
			s.sync()
		}
		Must(p.wire.Write(p.Check(p.remote)))
		Must(s.wire.Write(s.Check(s.remote)))
		p.pass(time.Second)
		return fmt.Sprintf("%x", video[len(video)-1].GetExtension(5))
	}
	equal(t, "the delay on a good path", second(false)+second(false), "")
	second(true)
	second(true)
	equal(t, "the delay on a lossy path", second(true), "0053e8")
	for range 15 {
		second(false)
	}
	equal(t, "the delay afterwards", second(false), "0003e8")
}

func TestFloodOfNACKsGetsLittle(t *testing.T) {
	r := newRig(t)
	p := r.publish(1)
	p.layers[0].PayloadSize = 1000
	s, other := p.subscribe(), p.subscribe()
	for i := range 20 {
		p.frame(i == 0)
	}
	request := nack(s.video()...)
	for range 20 {
		for range 50 {
			s.Send(request)
		}
		s.sync()
	}
	r.awaitDrop("resend_limit", 1)
	r.awaitDrop("feedback_flood", 1)
	if resent := r.Status().Resent; resent > 200 {
		t.Errorf("%d packets were resent", resent)
	}
	other.Send(nack(other.video()[0]))
	other.await(rtcclient.RTXType, 1)
}

func TestRequestsForKeyFramesAreDeferredAndRepeated(t *testing.T) {
	p := newRig(t).publish(1)
	s := p.subscribe()
	p.frame(true)
	ssrc := s.video()[0].SSRC
	s.Send(&rtcp.PictureLossIndication{SenderSSRC: 1, MediaSSRC: ssrc})
	s.sync()
	p.frame(true)
	p.pass(100 * time.Millisecond)
	s.Send(&rtcp.FullIntraRequest{SenderSSRC: 1, FIR: []rtcp.FIREntry{{SSRC: ssrc}}})
	s.sync()
	equal(t, "requests within the pause", len(keyFrameRequests(p)), 1)
	for want := 2; want <= 3; want++ {
		p.frame(false)
		p.pass(320 * time.Millisecond)
		equal(t, "requests", len(keyFrameRequests(p)), want)
	}
	p.frame(true)
	p.pass(3 * time.Second)
	equal(t, "requests after the key frame", len(keyFrameRequests(p)), 3)
}

func TestOneViewerCannotForceKeyFramesOnAll(t *testing.T) {
	p := newRig(t).publish(1)
	s := p.subscribe()
	for range 60 {
		p.frame(true)
		p.sync()
		s.Send(&rtcp.PictureLossIndication{SenderSSRC: 1})
		s.sync()
		p.pass(time.Second / 3)
	}
	requests := len(keyFrameRequests(p))
	if requests > 6+10 {
		t.Errorf("%d requests in 20 s", requests)
	}
	p.frame(true)
	p.pass(time.Second / 3)
	p.subscribe()
	equal(t, "requests with a newcomer", len(keyFrameRequests(p)), requests+1)
}

func TestReportsTieSoundToPictureAcrossASwitch(t *testing.T) {
	p := newRig(t).publish(2)
	const ntp = uint64(4_000_000_000) << 32
	p.frame(true)
	sound := p.sound()
	p.send(sound)
	for _, report := range []*rtcp.SenderReport{{SSRC: sound.SSRC, RTPTime: sound.Timestamp}, {SSRC: 200, RTPTime: p.layers[0].Timestamp}, {SSRC: 201, RTPTime: p.layers[1].Timestamp}} {
		report.NTPTime = ntp
		p.Send(report)
	}
	p.sync()
	s := p.subscribe()
	p.frame(true)
	s.choose(media.Selection{Substream: new(0)})
	p.pass(200 * time.Millisecond) // The next frame is late, but was captured in step.
	p.frame(true, 0)
	video := s.video()
	if ticks := video[2].Timestamp - video[0].Timestamp; ticks < 2999 || ticks > 3000 {
		t.Errorf("%d ticks pass at the switch", ticks)
	}

	p.pass(1500 * time.Millisecond)
	reports, heard := awaitFeedback[*rtcp.SenderReport](s.client, 2), s.received(rtcclient.AudioType)[0]
	for i, want := range []struct {
		packet         *rtp.Packet
		rate, captured float64
	}{{heard, 48000, 0.02}, {video[2], 90000, 2.0 / 30}} {
		report := reports[i]
		captured := float64(report.NTPTime-ntp)/(1<<32) + float64(int32(want.packet.Timestamp-report.RTPTime))/want.rate
		if report.SSRC != want.packet.SSRC || captured < want.captured-0.001 || captured > want.captured+0.001 {
			t.Errorf("by report %d, its packet was captured at %f s, want %f", i, captured, want.captured)
		}
	}
	names := awaitFeedback[*rtcp.SourceDescription](s.client, 1)[0].Chunks
	equal(t, "the video's CNAME", names[1].Items[0].Text, names[0].Items[0].Text)
}

func TestPublisherHearsItsTrueLossAndItsCap(t *testing.T) {
	p := newRig(t).publish(1)
	p.pass(20 * time.Millisecond)
	p.Send(&rtcp.SenderReport{SSRC: rtcclient.VideoSSRC, NTPTime: 0x1234_5678_9abc_def0})
	for i := range 10 {
		packets := p.layers[0].Frame(i == 0)
		if i%2 == 1 {
			p.send(packets[1], asRepair(packets[0], uint16(i)))
		} else {
			p.send(packets...)
		}
	}
	p.pass(time.Second)
	report := awaitFeedback[*rtcp.ReceiverReport](p.client, 2)[1].Reports[0]
	report.Jitter = 0
	equal(t, "report", report, rtcp.ReceptionReport{
		SSRC: rtcclient.VideoSSRC, FractionLost: 64, TotalLost: 5, LastSequenceNumber: 65530 + 20, LastSenderReport: 0x5678_9abc, Delay: 1 << 16,
	})
	equal(t, "cap", awaitFeedback[*rtcp.ReceiverEstimatedMaximumBitrate](p.client, 1)[0].Bitrate, 3_000_000)
}

func TestDeselectedTracksPauseWithoutAGap(t *testing.T) {
	p := newRig(t).publish(1)
	s := p.subscribe()
	p.frame(true)
	loud := p.sound()
	Must(0, loud.SetExtension(rtcclient.AudioLevelID, []byte{0x85}))
	p.send(loud)
	s.choose(media.Selection{Audio: new(false), Video: new(false)})
	p.frame(true)
	p.send(p.sound())
	s.choose(media.Selection{Audio: new(true), Video: new(true)})
	p.frame(false)
	p.frame(true)
	checkUnbroken(t, s.await(rtcclient.VideoType, 4))
	s.hears()
	sounds := s.await(rtcclient.AudioType, 2)
	equal(t, "audio level", string(sounds[0].GetExtension(rtcclient.AudioLevelID)), "\x85")
	equal(t, "steps", [2]uint32{uint32(sounds[1].SequenceNumber - sounds[0].SequenceNumber), sounds[1].Timestamp - sounds[0].Timestamp}, [2]uint32{1, 2 * 960})
}

func TestVoiceCallGetsNoVideoUntilItIsRenewed(t *testing.T) {
	for _, refuse := range []*strings.Replacer{strings.NewReplacer("m=video 9", "m=video 0"), strings.NewReplacer("a=recvonly\r\na=rtcp-mux\r\na=rtpmap:96", "a=inactive\r\na=rtpmap:96")} {
		r := newRig(t)
		p := r.publish(1)
		s := p.request("")
		Must(0, s.server.Start(t.Context(), refuse.Replace(s.Answer(s.sdp))))
		s.connect(r.udp())
		p.frame(true)
		equal(t, "video", len(s.video()), 0)

		renewed := Must(s.server.Renew(t.Context()))
		equal(t, "the renewed offer", strings.Replace(renewed, " 2 IN IP4", " 1 IN IP4", 1), s.sdp)
		s.answer()
		equal(t, "requests", len(keyFrameRequests(p)), 1)
		p.frame(true)
		s.await(rtcclient.VideoType, 2)
	}
}

func TestTrackThatAnOfferAddsReachesTheNextSubscriber(t *testing.T) {
	r := newRig(t)
	p := r.offer(1, func(c *client) string { return strings.Replace(c.Conn.Offer(1), "m=video 9", "m=video 0", 1) })
	p.connect(r.udp())
	s := p.subscribe()
	p.frame(true) // The permissions were checked for audio alone.
	r.awaitDrop("unknown_ssrc", 2)
	equal(t, "a video line", strings.Contains(s.sdp, "m=video"), false)

	equal(t, "credentials", Must(rtcclient.Describe(Must(p.server.Answer(t.Context(), p.Conn.Offer(1))))), p.remote)
	equal(t, "the old subscriber's end", s.ended.Load(), true)
	s = p.subscribe()
	Must(p.server.Answer(t.Context(), p.Conn.Offer(1)))
	p.frame(true)
	s.await(rtcclient.VideoType, 2)
}

func TestPublisherOverItsBitrateIsCutDown(t *testing.T) {
	r := newRig(t)
	p, honest := r.publish(1), r.publish(1)
	s, other := p.subscribe(), honest.subscribe()
	p.layers[0].PayloadSize, p.layers[0].FramePackets = 1200, 50
	for i := range 40 { // No time passes, so it has the allowance of one second at twice its cap.
		p.frame(i == 0)
		p.sync()
	}
	if got := len(s.video()); got < 600 || got > 650 || r.Status().Dropped["over_bitrate"] != uint64(2000-got) {
		t.Errorf("%d packets were forwarded, and %v dropped", got, r.Status().Dropped)
	}
	honest.frame(true)
	other.await(rtcclient.VideoType, 2)
}

func TestLargeAudienceIsServedInOrder(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	p := newRig(t).publish(1)
	first := p.subscribe()
	for range 140 {
		p.request("")
	}
	last := p.subscribe()
	for i := range 50 {
		p.frame(i == 0)
	}
	checkUnbroken(t, first.await(rtcclient.VideoType, 100))
	checkUnbroken(t, last.await(rtcclient.VideoType, 100))
}
