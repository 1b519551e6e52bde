// Package negotiation reads and writes the SDP of publishers and subscribers.
package negotiation

import (
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pion/sdp/v3"

	"switchboard/hub/media/sfu/internal/transport"
)

// The kinds of sections.
const audio, video, application = "audio", "video", "application"

const (
	repairedRIDURI  = "urn:ietf:params:rtp-hdrext:sdes:repaired-rtp-stream-id"
	playoutDelayURI = "http://www.webrtc.org/experiments/rtp-hdrext/playout-delay"
)

var (
	isToken       = regexp.MustCompile(`^[\w!#$%&'*+.^{|}~/-]{1,64}$`).MatchString
	isCredential  = regexp.MustCompile(`^[!-9;-~]{1,256}$`).MatchString
	isFingerprint = regexp.MustCompile(`^sha-(1|224|256|384|512) [0-9a-f]{2}(:[0-9a-f]{2}){19,63}$`).MatchString
)

// Extensions are the ids of the RTP header extensions that the server uses. Zero stands for none.
type Extensions struct{ TransportCC, AudioLevel, Mid, RID, RepairedRID, PlayoutDelay uint8 }

// section is a media description within its session.
type section struct {
	*sdp.MediaDescription
	session *sdp.SessionDescription
}

func parse(text string) (sections []section, _ error) {
	session := new(sdp.SessionDescription)
	if err := session.UnmarshalString(text); err != nil {
		return nil, err
	}
	for _, media := range session.MediaDescriptions {
		sections = append(sections, section{media, session})
	}
	return sections, nil
}

// values returns those of an attribute, which the session has for sections that lack it.
func (s section) values(key string) (values []string) {
	for _, attributes := range [][]sdp.Attribute{s.Attributes, s.session.Attributes} {
		for _, attribute := range attributes {
			if attribute.Key == key {
				values = append(values, strings.TrimSpace(attribute.Value))
			}
		}
		if values != nil {
			break
		}
	}
	return values
}

func (s section) value(key string) string {
	if values := s.values(key); values != nil {
		return values[0]
	}
	return ""
}

func (s section) has(key string) bool { return s.values(key) != nil }

func (s section) isRejected() bool { return s.MediaName.Port.Value == 0 && !s.has("bundle-only") }

func (s section) direction() string {
	for _, attributes := range [][]sdp.Attribute{s.Attributes, s.session.Attributes} {
		for _, attribute := range attributes {
			if slices.Contains([]string{"sendrecv", "sendonly", "recvonly", "inactive"}, attribute.Key) {
				return attribute.Key
			}
		}
	}
	return "sendrecv"
}

func (s section) remote() (transport.Remote, error) {
	remote := transport.Remote{Ufrag: strings.Clone(s.value("ice-ufrag")), Password: strings.Clone(s.value("ice-pwd")), Passive: s.value("setup") == "passive"}
	for _, line := range s.values("fingerprint") {
		if line = strings.ToLower(strings.Join(strings.Fields(line), " ")); isFingerprint(line) {
			remote.Fingerprints = append(remote.Fingerprints, strings.Clone(line))
		}
	}
	switch {
	case !isCredential(remote.Ufrag) || !isCredential(remote.Password):
		return remote, errors.New("it has no valid ice-ufrag and ice-pwd")
	case remote.Fingerprints == nil:
		return remote, errors.New("it has no SHA fingerprint of a certificate")
	case s.has("ice-lite"):
		return remote, errors.New("it has ice-lite, but the server is the lite end")
	}
	return remote, nil
}

func (s section) extensions() (e Extensions) {
	for _, line := range s.values("extmap") {
		fields := strings.Fields(line)
		if len(fields) < 2 {
			continue
		}
		number, _, _ := strings.Cut(fields[0], "/") // Firefox adds a direction.
		id, err := strconv.ParseUint(number, 10, 8)
		if err != nil {
			continue
		}
		switch fields[1] {
		case sdp.TransportCCURI:
			e.TransportCC = uint8(id)
		case sdp.AudioLevelURI:
			e.AudioLevel = uint8(id)
		case sdp.SDESMidURI:
			e.Mid = uint8(id)
		case sdp.SDESRTPStreamIDURI:
			e.RID = uint8(id)
		case playoutDelayURI:
			e.PlayoutDelay = uint8(id)
		case repairedRIDURI:
			e.RepairedRID = uint8(id)
		}
	}
	return e
}

// feedback returns the kinds of RTCP that the section names for a payload type and that the server uses.
func (s section) feedback(payloadType uint8) (kinds []string) {
	lines := s.values("rtcp-fb")
	for _, kind := range videoFeedback {
		named := slices.Contains(lines, strconv.Itoa(int(payloadType))+" "+kind) || slices.Contains(lines, "* "+kind)
		if named && (s.MediaName.Media == video || kind == transportCC) {
			kinds = append(kinds, kind)
		}
	}
	return kinds
}
