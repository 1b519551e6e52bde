package rtcclient

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"regexp"
	"strings"
)

// The payload types and extension ids are Chrome's.
const (
	AudioType = 111
	VideoType = 96
	RTXType   = 97

	AudioLevelID  = 1
	TransportCCID = 3
)

// A publisher's video layer i has the SSRC VideoSSRC+i, and its repairs RTXSSRC+i.
const (
	AudioSSRC = 100
	VideoSSRC = 200
	RTXSSRC   = 300
)

// Description is what a client needs of the server's SDP.
type Description struct {
	Ufrag, Password string
	// Address is that of the first UDP candidate.
	Address string
}

var (
	ufragLine     = regexp.MustCompile(`a=ice-ufrag:(\S+)`)
	passwordLine  = regexp.MustCompile(`a=ice-pwd:(\S+)`)
	candidateLine = regexp.MustCompile(`(?i)a=candidate:\S+ 1 udp \d+ (\S+) (\d+)`)
	ownLines      = regexp.MustCompile(`(?m)^a=(ice-lite|candidate|end-of-candidates|ice-pwd|fingerprint|setup|ssrc|msid:).*\n`)
)

// Describe reads the server's SDP.
func Describe(sdp string) (Description, error) {
	ufrag, password, candidate := ufragLine.FindStringSubmatch(sdp), passwordLine.FindStringSubmatch(sdp), candidateLine.FindStringSubmatch(sdp)
	if ufrag == nil || password == nil || candidate == nil || !strings.Contains(sdp, "a=ice-lite") {
		return Description{}, errors.New("the SDP is not that of an ICE-lite server with a UDP candidate")
	}
	return Description{ufrag[1], password[1], net.JoinHostPort(candidate[1], candidate[2])}, nil
}

func (c *Conn) transportLines(usualSetup string) string {
	setup := usualSetup
	if c.Passive {
		setup = "passive"
	}
	digest := strings.ReplaceAll(fmt.Sprintf("% X", sha256.Sum256(c.Certificate.Certificate[0])), " ", ":")
	return fmt.Sprintf("a=ice-ufrag:%s\r\na=ice-pwd:%s\r\na=fingerprint:sha-256 %s\r\na=setup:%s", c.Ufrag, c.Password, digest, setup)
}

// Offer is for Opus, so many layers of VP8 as Talk has Chrome send them, and data channels.
func (c *Conn) Offer(layers int) string {
	const transportCC = "a=extmap:3 http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01"
	transport := c.transportLines("actpass")
	lines := []string{
		"v=0", "o=- 1 1 IN IP4 127.0.0.1", "s=-", "t=0 0", "a=group:BUNDLE 0 1 2",
		"m=audio 9 UDP/TLS/RTP/SAVPF 111", "c=IN IP4 0.0.0.0", transport, "a=mid:0", "a=sendonly", "a=rtcp-mux", transportCC,
		"a=extmap:1 urn:ietf:params:rtp-hdrext:ssrc-audio-level", "a=rtpmap:111 opus/48000/2", "a=rtcp-fb:111 transport-cc", fmt.Sprintf("a=ssrc:%d cname:c", AudioSSRC),
		"m=video 9 UDP/TLS/RTP/SAVPF 96 97", "c=IN IP4 0.0.0.0", transport, "a=mid:1", "a=sendonly", "a=rtcp-mux", transportCC,
		"a=rtpmap:96 VP8/90000", "a=rtpmap:97 rtx/90000", "a=fmtp:97 apt=96",
		"a=rtcp-fb:96 nack", "a=rtcp-fb:96 nack pli", "a=rtcp-fb:96 ccm fir", "a=rtcp-fb:96 goog-remb", "a=rtcp-fb:96 transport-cc",
	}
	group := "a=ssrc-group:SIM"
	for i := range layers {
		lines = append(lines, fmt.Sprintf("a=ssrc:%d cname:c\r\na=ssrc:%d cname:c\r\na=ssrc-group:FID %[1]d %[2]d", VideoSSRC+i, RTXSSRC+i))
		group += fmt.Sprint(" ", VideoSSRC+i)
	}
	if layers > 1 {
		lines = append(lines, group)
	}
	lines = append(lines, "m=application 9 UDP/DTLS/SCTP webrtc-datachannel", "c=IN IP4 0.0.0.0", transport, "a=mid:2", "a=sctp-port:5000", "")
	return strings.Join(lines, "\r\n")
}

// Answer accepts all that an offer has.
func (c *Conn) Answer(offer string) string {
	answer := strings.ReplaceAll(ownLines.ReplaceAllString(offer, ""), "a=sendonly", "a=recvonly")
	return ufragLine.ReplaceAllLiteralString(answer, c.transportLines("active"))
}
