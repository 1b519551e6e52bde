package negotiation

import (
	"errors"
	"slices"
	"strconv"
	"strings"

	"switchboard/hub/media/sfu/internal/transport"
)

const secureRTP = "UDP/TLS/RTP/SAVPF"

// Outgoing is a track that a subscriber is offered.
type Outgoing struct {
	Codec
	SSRC, RTX uint32
}

// Subscription is what a subscriber is offered. A track that the stream lacks is nil.
type Subscription struct {
	// Name is the stream's id and its CNAME, which tie its audio to its video.
	Name         string
	Audio, Video *Outgoing
	Data         bool
}

// Accepted is how a subscriber wants a track.
type Accepted struct {
	Format
	Extensions
}

// Acceptance is a subscriber's answer. A track that it does not want is nil.
type Acceptance struct {
	transport.Remote
	Audio, Video *Accepted
	Data         bool
}

func (s *Subscription) kinds() (kinds []string) {
	if s.Audio != nil {
		kinds = append(kinds, audio)
	}
	if s.Video != nil {
		kinds = append(kinds, video)
	}
	if s.Data {
		kinds = append(kinds, application)
	}
	return kinds
}

// Offer has the same sections each time, in the same order.
func (s *Subscription) Offer(local Local) string {
	kinds := s.kinds()
	mids := []string{"0", "1", "2"}[:len(kinds)]
	w := newWriter(local, "actpass", mids)
	for i, kind := range kinds {
		switch kind {
		case audio:
			extensions, feedback := Extensions{AudioLevel: 1}, []string(nil)
			if s.Video != nil { // While the video is paused, the audio shows how the link is doing.
				extensions.TransportCC, feedback = 3, []string{transportCC}
			}
			w.beginRTP(kind, secureRTP, mids[i], "sendonly", Format{Codec: s.Audio.Codec, PayloadType: audioPayloadType(s.Audio.Name)}, extensions, feedback)
			s.writeSources(w, kind, s.Audio.SSRC)
		case video:
			w.beginRTP(kind, secureRTP, mids[i], "sendonly", Format{Codec: s.Video.Codec, PayloadType: 96, RTX: 97}, Extensions{TransportCC: 3, PlayoutDelay: 5}, videoFeedback)
			w.line("a=ssrc-group:FID %d %d", s.Video.SSRC, s.Video.RTX)
			s.writeSources(w, kind, s.Video.SSRC, s.Video.RTX)
		default:
			w.data("UDP/DTLS/SCTP", mids[i])
		}
	}
	return w.String()
}

// audioPayloadType has the fixed numbers of RFC 3551, and for Opus the usual one.
func audioPayloadType(codec string) uint8 {
	switch codec {
	case "PCMU":
		return 0
	case "PCMA":
		return 8
	case "G722":
		return 9
	}
	return 111
}

func (s *Subscription) writeSources(w *writer, kind string, ssrcs ...uint32) {
	w.line("a=msid:%s %[1]s-%s", s.Name, kind)
	for _, ssrc := range ssrcs {
		w.line("a=ssrc:%d cname:%s\r\na=ssrc:%[1]d msid:%[2]s %[2]s-%s", ssrc, s.Name, kind)
	}
}

// ReadAnswer says in its error what is wrong with the answer.
func (s *Subscription) ReadAnswer(answer string) (a Acceptance, _ error) {
	sections, err := parse(answer)
	if err != nil {
		return a, err
	}
	if !slices.EqualFunc(sections, s.kinds(), func(s section, kind string) bool { return s.MediaName.Media == kind }) {
		return a, errors.New("its m= lines are not the offer's " + strconv.Quote(strings.Join(s.kinds(), ", ")))
	}
	sections = slices.DeleteFunc(sections, section.isRejected)
	if len(sections) == 0 {
		return a, errors.New("it rejects every m= line")
	}
	for _, one := range sections {
		switch one.MediaName.Media {
		case audio:
			a.Audio = one.accepted(s.Audio.Name)
		case video:
			a.Video = one.accepted(s.Video.Name)
		default:
			a.Data = true
		}
	}
	a.Remote, err = sections[0].remote()
	return a, err
}

func (s section) accepted(codec string) *Accepted {
	formats := s.formats()
	i := slices.IndexFunc(formats, func(f Format) bool { return f.Name == codec })
	if i < 0 || !strings.Contains(s.direction(), "recv") {
		return nil
	}
	// The server writes only the short form of extensions, which has no larger ids.
	e := s.extensions()
	for _, id := range []*uint8{&e.TransportCC, &e.AudioLevel, &e.PlayoutDelay} {
		if *id > 14 {
			*id = 0
		}
	}
	return &Accepted{formats[i], e}
}
