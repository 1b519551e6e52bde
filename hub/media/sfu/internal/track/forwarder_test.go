package track_test

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/pion/rtp"

	"switchboard/hub/media/sfu/internal/track"
	"switchboard/internal/rtcclient"
)

type output struct {
	track.Rewrite
	layer    int
	sequence int64
}

// Packets come late, as repairs do, while the target changes. The subscriber must end up with a
// stream that has no hole, in which each number stands for one packet and time never runs backwards.
func TestLatePacketsFitIntoOneStream(t *testing.T) {
	for seed := range uint64(300) {
		random, now := rand.New(rand.NewPCG(seed, 0)), time.Unix(1e9, 0)
		source, forwarder := track.NewSource([]*track.Layer{{}, {}}, "VP8", 90000, 1<<20, now), track.NewForwarder(90000)
		stream, first := map[int]output{}, -1
		receive := func(layer int, from *rtp.Packet) {
			p := track.Packet{Layer: layer, Timestamp: from.Timestamp, Payload: from.Payload, Arrival: now}
			if !source.Receive(&p, from.SequenceNumber, false).Fresh {
				t.Fatalf("case %d: a packet is taken for a repeat", seed)
			}
			rewrite, sent := forwarder.Forward(&p)
			if !sent {
				return
			} else if first < 0 {
				first = int(rewrite.Sequence)
			}
			place := int(rewrite.Sequence) - first
			if _, taken := stream[place]; taken {
				t.Fatalf("case %d: %d is used twice", seed, place)
			} else if layer, sequence, _ := forwarder.Origin(rewrite.Sequence); layer != p.Layer || sequence != p.Sequence {
				t.Fatalf("case %d: a request for %d would get another packet", seed, place)
			}
			stream[place] = output{rewrite, p.Layer, p.Sequence}
		}
		var encoders [2]rtcclient.Encoder
		for i := range encoders {
			encoders[i] = rtcclient.Encoder{Sequence: uint16(random.Uint32()), Timestamp: random.Uint32(), FramePackets: 1 + random.IntN(3)}
		}
		late := map[int][]func(){}
		for frame := range 110 {
			now = now.Add(time.Second / 30)
			if frame%10 == 0 && frame < 100 {
				forwarder.SetTarget(track.Target{Layer: random.IntN(2), Temporal: uint8(random.IntN(3))})
			}
			for layer := range encoders {
				packets := encoders[layer].Frame(frame == 0 || (frame < 90 && random.IntN(12) == 0))
				if random.IntN(5) == 0 {
					encoders[layer].Sequence++
					packets = append(packets, &rtp.Packet{Header: rtp.Header{SequenceNumber: encoders[layer].Sequence}})
				}
				for _, p := range packets {
					if at := frame + 1 + random.IntN(5); frame > 0 && frame < 100 && random.IntN(10) == 0 {
						late[at] = append(late[at], func() { receive(layer, p) })
					} else {
						receive(layer, p)
					}
				}
			}
			for _, arrive := range late[frame] {
				arrive()
			}
		}
		checkStream(t, seed, stream, source, forwarder)
	}
}

func checkStream(t *testing.T, seed uint64, stream map[int]output, source *track.Source, forwarder *track.Forwarder) {
	var before *output
	for place := range slices.MaxFunc(slices.Collect(maps.Keys(stream)), cmp.Compare) {
		got, sent := stream[place]
		if !sent { // It had passed before its key frame's start came, so the subscriber has to ask for it.
			layer, sequence, known := forwarder.Origin(stream[0].Sequence + uint16(place))
			p := track.Packet{Layer: layer, Sequence: sequence}
			if !known || !source.Resend(&p) {
				t.Fatalf("case %d: nothing fills %d", seed, place)
			}
			got.Rewrite, _ = forwarder.Repeat(&p)
		}
		if got.Filler {
			continue
		} else if before != nil && int32(got.Timestamp-before.Timestamp) < 0 {
			t.Fatalf("case %d: time runs backwards at %d", seed, place)
		}
		before = &got
	}
}

func TestCacheForgetsWhatItHasOverwritten(t *testing.T) {
	source := track.NewSource([]*track.Layer{{}}, "AV1", 90000, 10_000, time.Time{})
	var sequences []int64
	for i := range 100 {
		p := track.Packet{Payload: slices.Repeat([]byte{byte(i)}, 700+7*i)}
		source.Receive(&p, uint16(i), false)
		sequences = append(sequences, p.Sequence)
		kept := 0
		for j, sequence := range sequences {
			if old := (track.Packet{Sequence: sequence}); source.Resend(&old) {
				kept++
				if !slices.Equal(old.Payload, slices.Repeat([]byte{byte(j)}, 700+7*j)) {
					t.Fatalf("after packet %d, packet %d is damaged", i, j)
				}
			}
		}
		if kept < min(i+1, 6) {
			t.Fatalf("after packet %d, only %d are kept", i, kept)
		}
	}
}
