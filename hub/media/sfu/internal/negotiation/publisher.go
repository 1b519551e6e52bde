package negotiation

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"switchboard/hub/media/sfu/internal/track"
	"switchboard/hub/media/sfu/internal/transport"
)

// Layer is one encoding of a track. An SSRC that is 0 is learned from the packets.
type Layer struct {
	RID       string
	SSRC, RTX uint32
}

// Track is what a publisher sends of one kind.
type Track struct {
	Format
	Extensions
	// Layers are in the order that the offer suggests, the smallest first.
	Layers []Layer
	// TakesNACK is set if the publisher has offered to resend packets.
	TakesNACK bool
}

// Equal reports whether the packets of one track would be understood as those of the other. Either may be nil.
func (t *Track) Equal(other *Track) bool {
	if t == nil || other == nil {
		return t == other
	}
	return t.Format == other.Format && t.Extensions == other.Extensions && slices.Equal(t.Layers, other.Layers)
}

// Publication is what has been agreed with a publisher. A track that it does not send is nil.
type Publication struct {
	transport.Remote
	Audio, Video *Track
	Data         bool
}

// answered is a section of the offer and what has become of it.
type answered struct {
	section
	mid      string
	accepted bool
	track    *Track
	sends    bool
	rids     []string // They are in the offer's order.
}

// Answer accepts the first section of each kind, and rejects the others. Its error says what is wrong with the offer.
func Answer(offer string, wishes Wishes, local Local) (p Publication, answer string, _ error) {
	sections, err := parse(offer)
	if err != nil {
		return p, "", err
	}
	var all []answered
	var bundle []string
	taken := map[string]bool{}
	for _, s := range sections {
		a := answered{section: s, mid: s.value("mid")}
		if err := a.checkNames(all); err != nil {
			return p, "", err
		}
		if kind := s.MediaName.Media; !taken[kind] && !s.isRejected() && (len(bundle) == 0 || s.isBundled(a.mid, bundle[0])) {
			a.accept(wishes, &p)
			taken[kind] = a.accepted
		}
		if a.accepted && len(bundle) == 0 {
			if p.Remote, err = s.remote(); err != nil {
				return p, "", err
			}
		}
		if a.accepted {
			bundle = append(bundle, a.mid)
		}
		all = append(all, a)
	}
	if len(bundle) == 0 || (!taken[audio] && !taken[video] && slices.ContainsFunc(sections, section.isMedia)) {
		return p, "", errors.New("it has none of the codecs Opus, G.722, G.711, VP8, H.264, VP9 and AV1 over DTLS")
	} else if !sections[0].isBundled(bundle[0]) {
		bundle = nil
	}
	return p, writeAnswer(all, bundle, p.Passive, local), nil
}

// checkNames checks what the answer repeats.
func (a *answered) checkNames(earlier []answered) error {
	name := a.MediaName
	switch {
	case !isToken(a.mid) || slices.ContainsFunc(earlier, func(other answered) bool { return other.mid == a.mid }):
		return fmt.Errorf("m= line %d has no mid of its own", len(earlier)+1)
	case !isToken(name.Media) || len(name.Formats) == 0 || !isToken(name.Formats[0]) || !isToken(a.protocol()):
		return fmt.Errorf("m= line %d lacks its kind, protocol or format", len(earlier)+1)
	}
	return nil
}

func (s section) isMedia() bool {
	return !s.isRejected() && (s.MediaName.Media == audio || s.MediaName.Media == video)
}

func (s section) protocol() string { return strings.Join(s.MediaName.Protos, "/") }

func (s section) isBundled(mids ...string) bool {
	return slices.ContainsFunc(s.values("group"), func(line string) bool {
		group := strings.Fields(line)
		return len(group) > 0 && group[0] == "BUNDLE" && !slices.ContainsFunc(mids, func(mid string) bool { return !slices.Contains(group[1:], mid) })
	})
}

func (a *answered) accept(wishes Wishes, p *Publication) {
	kind := a.MediaName.Media
	if kind == application {
		a.accepted = strings.HasSuffix(a.protocol(), "DTLS/SCTP")
		p.Data = a.accepted
		return
	} else if (kind != audio && kind != video) || !strings.Contains(a.protocol(), "RTP/SAVP") {
		return
	}
	format, found := wishes.choose(kind, a.formats())
	if !found {
		return
	}
	feedback := a.feedback(format.PayloadType)
	a.accepted, a.sends = true, strings.HasPrefix(a.direction(), "send")
	a.track = &Track{Format: format, Extensions: a.extensions(), TakesNACK: slices.Contains(feedback, "nack")}
	a.track.PlayoutDelay = 0 // It is for subscribers.
	a.readLayers()
	switch {
	case !a.sends:
	case kind == audio:
		p.Audio = a.track
	default:
		p.Video = a.track
	}
}

// readLayers knows three forms: rids, with or without SSRCs; Chrome's SIM group; and one plain layer.
func (a *answered) readLayers() {
	layers, grouped := a.declaredLayers()
	if a.MediaName.Media == video && a.track.RID != 0 {
		a.rids = a.sentRIDs()
	}
	switch {
	case len(a.rids) > 0:
		if len(layers) < len(a.rids) {
			layers = make([]Layer, len(a.rids))
		}
		layers = layers[:len(a.rids)]
		for i, rid := range a.rids {
			layers[i].RID = strings.Clone(rid)
		}
		slices.Reverse(layers) // Without telling names, the largest is taken to be first.
		slices.SortStableFunc(layers, func(x, y Layer) int { return sizeOfRID(x.RID) - sizeOfRID(y.RID) })
	case len(layers) == 0:
		layers = []Layer{{}}
	case grouped && a.MediaName.Media == video:
		layers = layers[:min(len(layers), track.MaxLayers)]
	default:
		layers = layers[:1]
	}
	if len(a.rids) == 0 {
		a.track.RID, a.track.RepairedRID = 0, 0
	}
	a.track.Layers = slices.Clone(layers)
}

func sizeOfRID(rid string) int {
	switch rid {
	case "l", "low", "q":
		return 0
	case "h", "high":
		return 2
	case "f":
		return 3
	}
	return 1
}

// declaredLayers returns the SSRCs of the SIM group if there is one, and else all that are not for repairs.
func (s section) declaredLayers() (layers []Layer, grouped bool) {
	var ssrcs []uint32
	repairs, isRepair := map[uint32]uint32{}, map[uint32]bool{}
	for _, line := range s.values("ssrc-group") {
		semantics, list, _ := strings.Cut(line, " ")
		switch group := parseSSRCs(strings.Fields(list)); {
		case semantics == "SIM" && len(group) > 0:
			ssrcs, grouped = group, true
		case semantics == "FID" && len(group) == 2:
			repairs[group[0]], isRepair[group[1]] = group[1], true
		}
	}
	if !grouped {
		for _, line := range s.values("ssrc") {
			number, _, _ := strings.Cut(line, " ")
			ssrcs = append(ssrcs, parseSSRCs([]string{number})...)
		}
	}
	for _, ssrc := range ssrcs {
		if layer := (Layer{SSRC: ssrc, RTX: repairs[ssrc]}); !isRepair[ssrc] && len(layers) <= track.MaxLayers && !slices.Contains(layers, layer) {
			layers = append(layers, layer)
		}
	}
	return layers, grouped
}

func parseSSRCs(numbers []string) (ssrcs []uint32) {
	for _, number := range numbers {
		if ssrc, err := strconv.ParseUint(number, 10, 32); err == nil && ssrc != 0 {
			ssrcs = append(ssrcs, uint32(ssrc))
		}
	}
	return ssrcs
}

// sentRIDs follows RFC 8853. Of alternatives it takes the first.
func (s section) sentRIDs() (rids []string) {
	fields := strings.Fields(s.value("simulcast"))
	at := slices.Index(fields, "send")
	if at < 0 || at+1 == len(fields) {
		return nil
	}
	for choices := range strings.SplitSeq(strings.TrimPrefix(fields[at+1], "rid="), ";") {
		rid, _, _ := strings.Cut(choices, ",")
		if rid = strings.TrimPrefix(rid, "~"); isToken(rid) && len(rids) < track.MaxLayers && !slices.Contains(rids, rid) {
			rids = append(rids, rid)
		}
	}
	return rids
}

func writeAnswer(all []answered, bundle []string, remoteIsPassive bool, local Local) string {
	setup := "passive"
	if remoteIsPassive {
		setup = "active"
	}
	w := newWriter(local, setup, bundle)
	for _, a := range all {
		switch kind := a.MediaName.Media; {
		case !a.accepted:
			w.line("m=%s 0 %s %s\r\nc=IN IP4 0.0.0.0\r\na=mid:%s", kind, a.protocol(), a.MediaName.Formats[0], a.mid)
		case kind == application:
			w.data(a.protocol(), a.mid)
		case !a.sends:
			w.beginRTP(kind, a.protocol(), a.mid, "inactive", a.track.Format, a.track.Extensions, nil)
		default:
			w.beginRTP(kind, a.protocol(), a.mid, "recvonly", a.track.Format, a.track.Extensions, a.feedback(a.track.PayloadType))
			for _, rid := range a.rids {
				w.line("a=rid:%s recv", rid)
			}
			if len(a.rids) > 0 {
				w.line("a=simulcast:recv %s", strings.Join(a.rids, ";"))
			}
		}
	}
	return w.String()
}
