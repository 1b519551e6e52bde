package negotiation

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/pion/sdp/v3"

	"switchboard/hub/media/sfu/internal/transport"
)

// Local is the server's end of a connection.
type Local struct {
	Ufrag, Password, Fingerprint string
	// Addresses are offered for UDP and TCP, the best first.
	Addresses []netip.AddrPort
	// Version rises with each SDP of the session.
	SessionID, Version uint64
}

type writer struct {
	strings.Builder
	local         Local
	setup         string
	hasCandidates bool
}

func (w *writer) line(format string, args ...any) {
	fmt.Fprintf(w, format, args...)
	w.WriteString("\r\n")
}

func newWriter(local Local, setup string, bundle []string) *writer {
	w := &writer{local: local, setup: setup}
	w.Grow(2 << 10)
	w.line("v=0\r\no=- %d %d IN IP4 0.0.0.0\r\ns=-\r\nt=0 0\r\na=ice-lite", local.SessionID, local.Version)
	if len(bundle) > 0 {
		w.line("a=group:BUNDLE %s", strings.Join(bundle, " "))
	}
	w.line("a=msid-semantic: WMS *")
	return w
}

func (w *writer) begin(kind, protocol, formats, mid string) {
	w.line("m=%s 9 %s %s\r\nc=IN IP4 0.0.0.0\r\na=mid:%s", kind, protocol, formats, mid)
	w.line("a=ice-ufrag:%s\r\na=ice-pwd:%s\r\na=fingerprint:%s\r\na=setup:%s", w.local.Ufrag, w.local.Password, w.local.Fingerprint, w.setup)
	if w.hasCandidates && w.setup != "actpass" { // The sections share the first one's transport, but an answer may reject that one.
		return
	}
	w.hasCandidates = true
	priority := func(kind, i int) int { return kind<<24 | (0xffff-i)<<8 | 0xff } // RFC 8445, section 5.1.2
	for i, address := range w.local.Addresses {
		w.line("a=candidate:%d 1 udp %d %s %d typ host", 2*i+1, priority(126, i), address.Addr(), address.Port())
		w.line("a=candidate:%d 1 tcp %d %s %d typ host tcptype passive", 2*i+2, priority(90, i), address.Addr(), address.Port())
	}
	w.line("a=end-of-candidates")
}

func (w *writer) beginRTP(kind, protocol, mid, direction string, f Format, e Extensions, feedback []string) {
	formats := fmt.Sprint(f.PayloadType)
	if f.RTX != 0 {
		formats += fmt.Sprint(" ", f.RTX)
	}
	w.begin(kind, protocol, formats, mid)
	w.line("a=%s\r\na=rtcp-mux\r\na=rtpmap:%d %s", direction, f.PayloadType, f.rtpmap)
	if f.parameters != "" {
		w.line("a=fmtp:%d %s", f.PayloadType, f.parameters)
	}
	for _, name := range feedback {
		w.line("a=rtcp-fb:%d %s", f.PayloadType, name)
	}
	if f.RTX != 0 {
		w.line("a=rtpmap:%d rtx/%d\r\na=fmtp:%[1]d apt=%[3]d", f.RTX, f.ClockRate, f.PayloadType)
	}
	for _, extension := range []struct {
		id  uint8
		uri string
	}{
		{e.AudioLevel, sdp.AudioLevelURI}, {e.TransportCC, sdp.TransportCCURI}, {e.PlayoutDelay, playoutDelayURI},
		{e.Mid, sdp.SDESMidURI}, {e.RID, sdp.SDESRTPStreamIDURI}, {e.RepairedRID, repairedRIDURI},
	} {
		if extension.id != 0 {
			w.line("a=extmap:%d %s", extension.id, extension.uri)
		}
	}
}

func (w *writer) data(protocol, mid string) {
	if protocol == "DTLS/SCTP" { // Old clients use the form of a draft.
		w.begin(application, protocol, "5000", mid)
		w.line("a=sctpmap:5000 webrtc-datachannel 1024")
	} else {
		w.begin(application, protocol, "webrtc-datachannel", mid)
		w.line("a=sctp-port:5000")
	}
	w.line("a=max-message-size:%d", transport.MaxMessage)
}
