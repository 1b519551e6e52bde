package sfu

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"sync"
	"time"

	"github.com/pion/rtp"
	"golang.org/x/time/rate"

	"switchboard/hub/media"
	"switchboard/hub/media/sfu/internal/congestion"
	"switchboard/hub/media/sfu/internal/negotiation"
	"switchboard/hub/media/sfu/internal/stats"
	"switchboard/hub/media/sfu/internal/track"
	"switchboard/hub/media/sfu/internal/transport"
)

// All viewers of a layer get the key frames that one asks for. So each may cause so many at once, and then one in this time.
const keyFrameBurst, keyFrameInterval = 6, 2 * time.Second

// quality is a substream and a temporal layer, each the highest that is wanted.
type quality struct {
	rank     int
	temporal uint8
}

// paused is the rank of no video at all.
const paused = -1

func bestQuality() quality { return quality{track.MaxLayers - 1, track.TemporalLayers - 1} }

// subscriber implements media.Subscriber and transport.Handler.
type subscriber struct {
	connection
	publisher *publisher
	viewerID  string
	offered   negotiation.Subscription

	mu        sync.Mutex
	tracks    [kinds]outgoing
	viewer    *viewer // It is set while the subscriber is connected.
	ended     bool
	selected  quality
	allowed   quality // by the viewer's budget
	link      *congestion.Link
	sentBytes int // The viewer has yet to count these.
	channel   *transport.Channel

	rtxSequence   uint16
	resendCredit  int
	wantsKeyFrame bool
	keyFrames     *rate.Limiter
	hasFeedback   bool // Transport-cc feedback has come.
	reported      receptionReport
	nextReport    time.Time
	playout       playout
}

// outgoing is a track of a subscriber. Its in is nil if the stream has no such track.
type outgoing struct {
	in        *incoming
	ssrc      uint32
	forwarder *track.Forwarder
	accepted  *negotiation.Accepted // It is nil while the client does not want the track.
	off       bool                  // The client has deselected it.

	packets, bytes uint32
}

func newSubscriber(p *publisher, viewerID string, listener media.Listener) *subscriber {
	return &subscriber{
		connection: connection{server: p.server, listener: listener}, publisher: p, viewerID: viewerID,
		selected: bestQuality(), allowed: bestQuality(), resendCredit: maxResendCredit / 2,
		keyFrames: rate.NewLimiter(rate.Every(keyFrameInterval), keyFrameBurst),
	}
}

// prepare goes by the publisher's SDP and not by its packets, since a muted track may never send any.
func (s *subscriber) prepare(tracks [kinds]*incoming, data bool) {
	var random [4]byte
	_, _ = rand.Read(random[:]) // It never fails.
	first := binary.BigEndian.Uint32(random[:])>>1 + 2
	s.offered = negotiation.Subscription{Name: rand.Text()[:16], Data: data}
	for k, in := range tracks {
		if in != nil {
			s.tracks[k] = outgoing{in: in, ssrc: first + uint32(k), forwarder: track.NewForwarder(in.ClockRate)}
		}
	}
	if in := tracks[audio]; in != nil {
		s.offered.Audio = &negotiation.Outgoing{Codec: in.Codec, SSRC: s.tracks[audio].ssrc}
	}
	if in := tracks[video]; in != nil {
		s.offered.Video = &negotiation.Outgoing{Codec: in.Codec, SSRC: s.tracks[video].ssrc, RTX: first + uint32(kinds)}
		s.link = congestion.NewLink(s.server.clock.Now())
	}
}

func (s *subscriber) Renew(context.Context) (string, error) {
	return s.offered.Offer(s.nextLocal()), nil
}

func (s *subscriber) Start(_ context.Context, answer string) error {
	accepted, err := s.offered.ReadAnswer(answer)
	if err != nil {
		return invalidSDP(err)
	}
	s.change(func() { s.tracks[audio].accepted, s.tracks[video].accepted = accepted.Audio, accepted.Video })
	if accepted.Data {
		s.conn.EnableData()
	}
	return s.conn.Start(accepted.Remote)
}

func (s *subscriber) Select(_ context.Context, selection media.Selection) error {
	s.change(func() {
		if selection.Substream != nil {
			s.selected.rank = max(*selection.Substream, 0)
		}
		if selection.Temporal != nil {
			s.selected.temporal = bestQuality().temporal // Talk's highest stands for all.
			if *selection.Temporal < 2 {
				s.selected.temporal = uint8(max(*selection.Temporal, 0))
			}
		}
		if selection.Audio != nil {
			s.tracks[audio].off = !*selection.Audio
		}
		if selection.Video != nil {
			s.tracks[video].off = !*selection.Video
		}
	})
	return nil
}

// change applies an edit of what the client wants, and acts on it at once.
func (s *subscriber) change(edit func()) {
	s.mu.Lock()
	edit()
	v := s.viewer
	s.mu.Unlock()
	if v == nil {
		return
	}
	v.reconsider()
	s.retarget()
	b := s.server.port.Batch()
	defer s.server.port.Flush(b)
	s.review(b)
}

func (s *subscriber) Connected() {
	v := s.server.addToViewer(s)
	ended := false
	s.change(func() {
		ended = s.ended
		if !ended {
			s.viewer = v
		}
	})
	if ended {
		s.server.removeFromViewer(v, s)
		return
	}
	s.listener.Connected()
}

func (s *subscriber) Ended(reason stats.End) {
	s.mu.Lock()
	v := s.viewer
	s.ended, s.viewer, s.channel = true, nil, nil
	s.mu.Unlock()
	if v != nil {
		s.server.removeFromViewer(v, s)
	}
	s.publisher.dismiss(s)
	s.logEnd(reason, s.viewerID)
	s.listener.Ended()
}

func (*subscriber) Expects(*rtp.Header) bool { return false }

func (*subscriber) HandleRTP(*transport.Batch, *rtp.Header, []byte, int) {}

// wants needs s.mu, as does aim.
func (s *subscriber) wants(k kind) bool {
	out := &s.tracks[k]
	return s.viewer != nil && out.in != nil && out.accepted != nil && !out.off
}

func (s *subscriber) retarget() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.aim()
}

// aim points the forwarders at the best that flows, is wanted and fits.
func (s *subscriber) aim() {
	flows := s.publisher.flows.Load()
	for k := range kinds {
		if s.tracks[k].in == nil {
			continue
		}
		target := track.Target{Layer: track.NoLayer, Temporal: min(s.selected.temporal, s.allowed.temporal)}
		flow := track.Pick(flows[k], min(s.selected.rank, s.allowed.rank))
		if flow != nil && s.wants(k) && (k == audio || s.allowed.rank != paused) {
			target.Layer = flow.Layer
		}
		s.tracks[k].forwarder.SetTarget(target)
	}
}
