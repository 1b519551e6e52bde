package negotiation

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const transportCC = "transport-cc"

var videoFeedback = []string{"nack", "nack pli", "ccm fir", "goog-remb", transportCC}

// Codec is the same on every connection of a stream.
type Codec struct {
	// Name is in upper case.
	Name      string
	ClockRate int
	rtpmap    string
	// The fmtp line goes to other clients, so it has only what a decoder needs.
	parameters string
}

// Format is a codec under one connection's numbers.
type Format struct {
	Codec
	PayloadType uint8
	// RTX is the payload type of retransmissions, or 0 if there are none.
	RTX uint8
}

// Wishes are a publisher's. The codecs are lists with commas, of which the first that is offered counts.
type Wishes struct{ AudioCodecs, VideoCodecs, VP9Profile, H264Profile string }

// codecsOf has first what every client can decode.
func codecsOf(kind string) []Codec {
	if kind == audio {
		return []Codec{
			{"OPUS", 48000, "opus/48000/2", "minptime=10;useinbandfec=1"}, {"G722", 8000, "G722/8000", ""},
			{"PCMU", 8000, "PCMU/8000", ""}, {"PCMA", 8000, "PCMA/8000", ""},
		}
	}
	return []Codec{{"VP8", 90000, "VP8/90000", ""}, {"H264", 90000, "H264/90000", ""}, {"VP9", 90000, "VP9/90000", ""}, {"AV1", 90000, "AV1/90000", ""}}
}

var isDecoderParameter = regexp.MustCompile(`^(level-asymmetry-allowed|packetization-mode|profile-level-id|profile-id|profile|level-idx|tier)=[0-9a-f]{1,6}$`).MatchString

// formats returns those that the server can forward, in the section's order.
func (s section) formats() (formats []Format) {
	maps, parameters := s.byPayloadType("rtpmap"), s.byPayloadType("fmtp")
	repairs := map[string]uint8{}
	for _, number := range s.MediaName.Formats {
		if payloadType, ok := parsePayloadType(number); ok && strings.HasPrefix(maps[number], "rtx/") {
			repairs[parameter(parameters[number], "apt")] = payloadType
		}
	}
	known := codecsOf(s.MediaName.Media)
	for _, number := range s.MediaName.Formats {
		payloadType, ok := parsePayloadType(number)
		i := slices.IndexFunc(known, func(c Codec) bool { return strings.TrimSuffix(maps[number], "/1") == strings.ToLower(c.rtpmap) })
		if !ok || i < 0 {
			continue
		}
		format := Format{Codec: known[i], PayloadType: payloadType}
		if s.MediaName.Media == video {
			format.RTX = repairs[number]
		}
		if s.MediaName.Media == video && format.Name != "VP8" {
			kept := slices.DeleteFunc(splitParameters(parameters[number]), func(p string) bool { return !isDecoderParameter(p) })
			format.parameters = strings.Clone(strings.Join(kept[:min(len(kept), 8)], ";"))
		}
		formats = append(formats, format)
	}
	return formats
}

// parsePayloadType refuses the numbers that would be taken for RTCP.
func parsePayloadType(text string) (uint8, bool) {
	n, err := strconv.ParseUint(text, 10, 7)
	return uint8(n), err == nil && (n < 64 || n > 95)
}

func (s section) byPayloadType(key string) map[string]string {
	values := map[string]string{}
	for _, line := range s.values(key) {
		number, value, _ := strings.Cut(line, " ")
		values[number] = strings.ToLower(strings.TrimSpace(value))
	}
	return values
}

func splitParameters(line string) []string {
	return strings.FieldsFunc(line, func(r rune) bool { return r == ';' || r == ' ' })
}

func parameter(line, name string) string {
	for _, pair := range splitParameters(line) {
		if value, found := strings.CutPrefix(pair, name+"="); found {
			return value
		}
	}
	return ""
}

// choose goes by the wishes and then by our own order, never by the offer's: phones put H.264 first.
func (w Wishes) choose(kind string, formats []Format) (_ Format, found bool) {
	wished := w.VideoCodecs
	if kind == audio {
		wished = w.AudioCodecs
	}
	names := strings.FieldsFunc(strings.ToUpper(wished), func(r rune) bool { return r == ',' || r == ' ' })
	for _, codec := range codecsOf(kind) {
		names = append(names, codec.Name)
	}
	for _, name := range names {
		if offered := slices.DeleteFunc(slices.Clone(formats), func(f Format) bool { return f.Name != name }); len(offered) > 0 {
			return slices.MaxFunc(offered, func(a, b Format) int { return w.merit(a) - w.merit(b) }), true
		}
	}
	return Format{}, false
}

// merit ranks the profiles of one codec. Without a wish, the one that all clients decode is best.
func (w Wishes) merit(f Format) (merit int) {
	profile, wished, usual := cmp.Or(parameter(f.parameters, "profile-id"), parameter(f.parameters, "profile"), "0"), w.VP9Profile, "0"
	if f.Name == "H264" {
		profile, wished, usual = parameter(f.parameters, "profile-level-id"), w.H264Profile, "42e01f"
	}
	if strings.EqualFold(profile, wished) && f.Name != "AV1" {
		merit += 4
	}
	if parameter(f.parameters, "packetization-mode") == "1" {
		merit += 2
	}
	if profile == usual {
		merit++
	}
	return merit
}
