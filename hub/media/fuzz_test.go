package media

import (
	"net/netip"
	"strings"
	"testing"
)

// FuzzCandidateFilter demands that a description which is passed on has no candidate once all are blocked.
func FuzzCandidateFilter(f *testing.F) {
	f.Add("v=0\r\no=- 1 1 IN IP4 0.0.0.0\r\ns=-\r\nt=0 0\r\nm=audio 9 UDP/TLS/RTP/SAVPF 111\r\na=fingerprint:x\r\na=candidate:1 1 udp 1 192.0.2.1 9 typ host\n")
	settings := Settings{BlockedCandidates: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}}
	f.Fuzz(func(t *testing.T, text string) {
		if d, err := parseDescription(text); err == nil && strings.Contains(strings.ToLower(settings.filter(d)), "\na=candidate") {
			t.Fatal(settings.filter(d))
		}
	})
}
