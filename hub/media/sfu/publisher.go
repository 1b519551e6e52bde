package sfu

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pion/interceptor/pkg/twcc"
	"golang.org/x/time/rate"

	"switchboard/hub/media"
	"switchboard/hub/media/sfu/internal/negotiation"
	"switchboard/hub/media/sfu/internal/stats"
	"switchboard/hub/media/sfu/internal/track"
)

// kind indexes a stream's tracks.
type kind int

const (
	audio kind = iota
	video
	kinds
)

const (
	// Audio is policed at this many bits per second, which is above the most that Opus takes.
	audioLimit = 640_000
	// Video is policed at twice its cap and this much more, which leaves room for repairs and a browser's probes.
	videoAllowance = 256_000
	// A packet counts as at least this long, since each costs a packet to every subscriber.
	leastPacketCost = 250
)

// publisher implements media.Publisher and transport.Handler.
type publisher struct {
	connection
	stream   media.Stream
	ssrc     uint32 // Our feedback is sent under it.
	epoch    time.Time
	audience audience
	// It is replaced when layers come or go, and as their bitrates change.
	flows atomic.Pointer[flows]

	mu        sync.Mutex
	tracks    [kinds]*incoming
	hasData   bool
	ended     bool
	arrivals  *twcc.Recorder
	limiters  [kinds]*rate.Limiter
	states    states
	sequences []uint16 // It is scratch space.

	nextFeedback, nextReport, nextReview, nextDescription time.Time
}

// incoming is a track of a publisher.
type incoming struct {
	*negotiation.Track
	source *track.Source
}

// flows are the layers that have media, of each kind.
type flows [kinds][]track.Flow

func newPublisher(s *Server, stream media.Stream, listener media.Listener) *publisher {
	p := &publisher{connection: connection{server: s, listener: listener}, stream: stream, ssrc: rand.Uint32() | 1, epoch: s.clock.Now()} //nolint:gosec // It is no secret.
	p.audience.init(len(s.workers))
	p.flows.Store(new(flows))
	p.arrivals = twcc.NewRecorder(p.ssrc)
	videoBytes := (2*int64(stream.Bitrate) + videoAllowance) / 8
	p.limiters[audio] = rate.NewLimiter(audioLimit/8, audioLimit/8)
	p.limiters[video] = rate.NewLimiter(rate.Limit(videoBytes), int(max(videoBytes, 512<<10))) // A screen's key frame is large.
	return p
}

// Answer takes a repeated offer too. If that changes a track, the subscribers are ended, and their clients ask anew.
func (p *publisher) Answer(_ context.Context, offer string) (string, error) {
	wishes := p.stream.Codecs
	agreed, answer, err := negotiation.Answer(offer, negotiation.Wishes{
		AudioCodecs: wishes.AudioCodec, VideoCodecs: wishes.VideoCodec, VP9Profile: wishes.VP9Profile, H264Profile: wishes.H264Profile,
	}, p.nextLocal())
	if err != nil {
		return "", invalidSDP(err)
	}
	for _, s := range p.adopt(agreed) {
		s.Close()
	}
	if agreed.Data {
		p.conn.EnableData()
	}
	return answer, p.conn.Start(agreed.Remote)
}

// adopt returns the subscribers whose tracks are gone.
func (p *publisher) adopt(agreed negotiation.Publication) (outdated []*subscriber) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.hasData = agreed.Data
	now, changed := p.server.clock.Now(), false
	for k, next := range [kinds]*negotiation.Track{audio: agreed.Audio, video: agreed.Video} {
		if old := p.tracks[k]; (old == nil && next != nil) || (old != nil && !old.Equal(next)) {
			changed, p.tracks[k] = true, p.newIncoming(kind(k), next, now)
		}
	}
	if !changed {
		return nil
	}
	p.describe(now)
	return p.audience.clear()
}

func (p *publisher) newIncoming(k kind, agreed *negotiation.Track, now time.Time) *incoming {
	if agreed == nil {
		return nil
	}
	var layers []*track.Layer
	for _, l := range agreed.Layers {
		layers = append(layers, &track.Layer{RID: l.RID, SSRC: l.SSRC, RTX: l.RTX})
	}
	cacheBytes := 0
	if k == video { // It holds about 2 s.
		cacheBytes = min(max(p.stream.Bitrate/4, 256<<10), 1536<<10)
	}
	return &incoming{agreed, track.NewSource(layers, agreed.Name, agreed.ClockRate, cacheBytes, now)}
}

// describe needs p.mu.
func (p *publisher) describe(now time.Time) {
	next := new(flows)
	for k, in := range p.tracks {
		if in != nil {
			next[k] = in.source.Describe(now)
		}
	}
	p.flows.Store(next)
}

// Subscribe takes each subscriber for a viewer of its own.
func (p *publisher) Subscribe(ctx context.Context, listener media.Listener) (media.Subscriber, string, error) {
	return p.SubscribeViewer(ctx, "", listener)
}

// SubscribeViewer implements media.AdaptivePublisher.
func (p *publisher) SubscribeViewer(_ context.Context, viewerID string, listener media.Listener) (media.Subscriber, string, error) {
	s := newSubscriber(p, viewerID, listener)
	var err error
	if s.conn, err = p.server.port.NewConn(s); err != nil {
		return nil, "", media.ErrUnavailable
	}
	if !p.admit(s) {
		s.Close()
		return nil, "", errors.New("the stream has ended")
	}
	return s, s.offered.Offer(s.nextLocal()), nil
}

func (p *publisher) admit(s *subscriber) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ended {
		return false
	}
	// Talk renegotiates for ever if a camera has no data channels.
	s.prepare(p.tracks, p.hasData || !p.stream.Screen)
	p.audience.add(s)
	return true
}

func (p *publisher) dismiss(s *subscriber) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.audience.remove(s)
}

func (p *publisher) Connected() { p.listener.Connected() }

func (p *publisher) Ended(reason stats.End) {
	p.mu.Lock()
	p.ended = true
	subscribers := p.audience.clear()
	p.mu.Unlock()
	p.server.removePublisher(p)
	p.logEnd(reason, p.stream.SessionID)
	p.listener.Ended()
	for _, s := range subscribers {
		s.Close()
	}
}
