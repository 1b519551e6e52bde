package negotiation_test

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pion/sdp/v3"

	"switchboard/hub/media/sfu/internal/negotiation"
	. "switchboard/internal/testkit"
)

func local() negotiation.Local {
	return negotiation.Local{
		Ufrag: "ours", Password: "secret", Fingerprint: "sha-256 AB", Version: 1,
		Addresses: []netip.AddrPort{netip.MustParseAddrPort("203.0.113.7:3480"), netip.MustParseAddrPort("[2001:db8::7]:3480")},
	}
}

// The offers in testdata are from Talk's web client in Chromium.
func offer(name string) string { return string(Must(os.ReadFile("testdata/" + name + ".sdp"))) }

func describe(t *negotiation.Track) string {
	if t == nil {
		return "none"
	}
	return fmt.Sprint(t.Name, " ", t.PayloadType, " ", t.RTX, " ", t.Layers)
}

func TestTalksOffersAreUnderstood(t *testing.T) {
	p, answer, err := negotiation.Answer(offer("chrome-simulcast-video"), negotiation.Wishes{}, local())
	Must(0, err)
	HasText(t, describe(p.Audio)+describe(p.Video)+fmt.Sprint(p.Data, p.Passive, p.Video.Extensions),
		"OPUS 111 0 [{ 2057955466 0}]VP8 96 97 [{ 2826978802 3728700498} { 4258291001 4214382228} { 1915684061 403747257}]true false {3 0 4 0 0 0}")
	HasText(t, answer, "a=ice-lite", "a=group:BUNDLE 0 1 2", "m=video 9 UDP/TLS/RTP/SAVPF 96 97\r\n", "a=setup:passive", "a=recvonly", "useinbandfec=1",
		"a=rtcp-fb:96 goog-remb", "a=rtcp-fb:111 transport-cc", "a=fmtp:97 apt=96", "a=max-message-size:16384",
		"a=candidate:1 1 udp 2130706431 203.0.113.7 3480 typ host", "a=candidate:4 1 tcp 1526726399 2001:db8::7 3480 typ host tcptype passive")
	if unwanted := regexp.MustCompile(`orientation|red/|ulpfec|a=rid|H264`).FindString(answer); unwanted != "" {
		t.Error("the answer has", unwanted)
	}

	p, _, err = negotiation.Answer(offer("chrome-simulcast-screen"), negotiation.Wishes{}, local())
	if err != nil || p.Data || len(p.Video.Layers) != 1 {
		t.Errorf("a screen: %+v, %v", p, err)
	}
}

func TestRidsAreRankedByTheirNames(t *testing.T) {
	base := regexp.MustCompile(`a=ssrc-group:SIM.*\n`).ReplaceAllString(offer("chrome-simulcast-video"), "SIMULCAST\r\n")
	for line, want := range map[string]string{
		"send h;m;l":          "[{l 1915684061 403747257} {m 4258291001 4214382228} {h 2826978802 3728700498}]",
		"send l;m;h":          "[{l 2826978802 3728700498} {m 4258291001 4214382228} {h 1915684061 403747257}]",
		"send q;h;f;x recv y": "[{q 2826978802 3728700498} {h 4258291001 4214382228} {f 1915684061 403747257}]",
		"send 1,2;~3":         "[{3 4258291001 4214382228} {1 2826978802 3728700498}]",
	} {
		p, _, err := negotiation.Answer(strings.Replace(base, "SIMULCAST", "a=simulcast:"+line, 1), negotiation.Wishes{}, local())
		if err != nil || fmt.Sprint(p.Video.Layers) != want {
			t.Errorf("%s: %s, %v", line, describe(p.Video), err)
		}
	}
}

func TestCodecsAreChosenByWishAndNotByOrder(t *testing.T) {
	const all = "96 97 102 103 104 107 108 109 114 115 116 117 39 40 45 46 98 99 100 101 118 119 120"
	for _, c := range []struct {
		formats string
		wishes  negotiation.Wishes
		want    string
	}{
		{"102 103 96 97", negotiation.Wishes{}, "OPUS VP8 96 97 "},
		{all, negotiation.Wishes{VideoCodecs: "h265, vp9,h264", AudioCodecs: "pcmu"}, "PCMU VP9 98 99 profile-id=0"},
		{all, negotiation.Wishes{VideoCodecs: "vp9", VP9Profile: "2"}, "OPUS VP9 100 101 profile-id=2"},
		{all, negotiation.Wishes{VideoCodecs: "h264"}, "OPUS H264 108 109 level-asymmetry-allowed=1;packetization-mode=1;profile-level-id=42e01f"},
		{all, negotiation.Wishes{VideoCodecs: "H264", H264Profile: "4D001F"}, "OPUS H264 116 117 level-asymmetry-allowed=1;packetization-mode=1;profile-level-id=4d001f"},
		{all, negotiation.Wishes{VideoCodecs: "theora", AudioCodecs: "isac"}, "OPUS VP8 96 97 "},
		{"45", negotiation.Wishes{}, "OPUS AV1 45 0 level-idx=5;profile=0;tier=0"},
	} {
		p, _, err := negotiation.Answer(strings.Replace(offer("chrome-simulcast-video"), all, c.formats, 1), c.wishes, local())
		Must(0, err)
		subscription := negotiation.Subscription{Video: &negotiation.Outgoing{Codec: p.Video.Codec}}
		parameters := append(regexp.MustCompile(`a=fmtp:96 (\S+)`).FindStringSubmatch(subscription.Offer(local())), "", "")[1]
		if got := fmt.Sprint(p.Audio.Name, " ", p.Video.Name, " ", p.Video.PayloadType, p.Video.RTX, " ", parameters); got != c.want {
			t.Errorf("%+v: got %q, want %q", c.wishes, got, c.want)
		}
	}
}

func TestOddOffersAreAnsweredOrExplained(t *testing.T) {
	plain := offer("chrome-plain-video")
	video := plain[strings.Index(plain, "m=video"):strings.Index(plain, "m=application")]
	replace := func(pattern, with string) string { return regexp.MustCompile(pattern).ReplaceAllString(plain, with) }
	for text, want := range map[string]string{
		strings.Replace(plain, "BUNDLE 0 1 2", "BUNDLE 0 1 2 3", 1) + strings.Replace(video, "a=mid:1", "a=mid:3", 1): "m=video 0 UDP/TLS/RTP/SAVPF 96\r\nc=IN IP4 0.0.0.0\r\na=mid:3",
		replace(`a=group:BUNDLE.*\n`, ""):                                                "m=video 0 ",
		replace(`a=send(only|recv)`, "a=recvonly"):                                       "a=inactive",
		replace(`setup:actpass`, "setup:passive"):                                        "a=setup:active",
		replace(`(?i)opus/|G722/|PCM[UA]/`, "other/"):                                    "a=group:BUNDLE 1 2",
		replace(`m=video 9(.*\n)`, "m=video 0${1}c=IN IP4 0.0.0.0\r\na=bundle-only\r\n"): "m=video 9 ",
		replace(`UDP/DTLS/SCTP webrtc-datachannel`, "DTLS/SCTP 5000"):                    "a=sctpmap:5000",
		replace(`a=fingerprint:sha-256`, "a=fingerprint:md5"):                            "no SHA fingerprint",
		replace(`a=rtpmap.*\n`, ""):                                                      "none of the codecs",
		replace(`a=ice-pwd.*\n`, ""):                                                     "ice-pwd",
		replace(`a=mid:1`, "a=mid:0"):                                                    "line 2 has no mid of its own",
		replace(`a=extmap-allow-mixed`, "a=ice-lite"):                                    "the server is the lite end",
		replace(`UDP/TLS/RTP/SAVPF|UDP/DTLS/SCTP`, "RTP/AVP"):                            "none of the codecs",
	} {
		_, answer, err := negotiation.Answer(text, negotiation.Wishes{}, local())
		HasText(t, fmt.Sprint(answer, err), want)
	}
}

func TestSubscriberMayRejectTheFirstSection(t *testing.T) {
	p, _, _ := negotiation.Answer(offer("chrome-plain-video"), negotiation.Wishes{}, local())
	text := (&negotiation.Subscription{Video: &negotiation.Outgoing{Codec: p.Video.Codec}, Data: true}).Offer(local())
	_, second, _ := strings.Cut(text, "m=application")
	HasText(t, second, "a=candidate:1 ", "a=ice-pwd:secret")
}

func FuzzDescriptions(f *testing.F) {
	for _, name := range Must(filepath.Glob("testdata/*.sdp")) {
		f.Add(string(Must(os.ReadFile(name))), "h264")
	}
	f.Fuzz(func(t *testing.T, text, codecs string) {
		p, answer, err := negotiation.Answer(text, negotiation.Wishes{VideoCodecs: codecs}, local())
		if err != nil {
			return
		}
		subscription := negotiation.Subscription{Name: "stream", Data: true}
		if p.Audio != nil {
			subscription.Audio = &negotiation.Outgoing{Codec: p.Audio.Codec}
		}
		if p.Video != nil {
			subscription.Video = &negotiation.Outgoing{Codec: p.Video.Codec}
			if layers := len(p.Video.Layers); layers < 1 || layers > 3 {
				t.Errorf("%d layers", layers)
			}
		}
		_, _ = subscription.ReadAnswer(text)
		for _, written := range []string{answer, subscription.Offer(local())} {
			if err := new(sdp.SessionDescription).UnmarshalString(written); err != nil {
				t.Errorf("%v in\n%s", err, written)
			}
		}
		if len(subscription.Offer(local())) > 3000 {
			t.Error("a publisher has made its subscribers' offers long")
		}
	})
}
