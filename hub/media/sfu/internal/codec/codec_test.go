package codec_test

import (
	"bytes"
	"testing"

	"switchboard/hub/media/sfu/internal/codec"
)

func TestKeyFramesAreRecognised(t *testing.T) {
	for _, c := range []struct {
		name, payload string
		key           bool
	}{
		{"VP8", "\x10\x10\x02\x00\x9d\x01\x2a\x80\x02\x68\x01", true}, {"VP8", "\x10\x11", false},
		{"VP8", "\x00\x10", false}, {"VP8", "\x11\x10", false}, {"VP8", "\x90\xe0\x80", false},
		{"VP9", "\x8a\x80\x01\x82", true}, {"VP9", "\xca\x80\x01\x86", false}, {"VP9", "\x82\x80\x01\x00", false},
		{"VP9", "\xa8\x80\x01\x00\x00", true}, {"VP9", "\xa8\x80\x01\x02\x00", false}, {"VP9", "\xa8", false},
		{"H264", "\x67\x42", true}, {"H264", "\x78\x00\x02\x09\x10\x00\x02\x67\x42", true},
		{"H264", "\x7c\x85", false}, {"H264", "\x41\x9a", false}, {"H264", "\x78\xff\xff\x09", false},
		{"AV1", "\x28\x0a", true}, {"AV1", "\x10\x30", false}, {"AV1", "\x88\x00", false},
		{"OPUS", "\x78", true},
	} {
		if got := codec.ParserOf(c.name)([]byte(c.payload)).Key; got != c.key {
			t.Errorf("%s % x: key is %t", c.name, c.payload, got)
		}
	}
}

func TestVP8IsRenumberedInEachForm(t *testing.T) {
	for payload, want := range map[string]string{
		"\x90\xe0\xff\xff\xff\x40\x01": "\x90\xe0\x80\x01\x02\x40\x01",
		"\x90\x80\x7f\x01":             "\x90\x80\x01\x01",
		"\x90\x60\x05\x40\x01":         "\x90\x60\x08\x40\x01",
		"\x10\x01\x02\x03":             "\x10\x01\x02\x03",
	} {
		got := []byte(payload)
		info := codec.ParserOf("VP8")(got)
		if info.Renumber(got, 2, 3); string(got) != want {
			t.Errorf("% x becomes % x", payload, got)
		}
	}
}

func FuzzPayloads(f *testing.F) {
	f.Add([]byte("\x90\xe0\x80\x01\x00\x00\x10\x02\x00\x9d\x01\x2a\x10\x00\x10\x00"))
	f.Add([]byte("\x78\x00\x02\x09\x10\x00\x02\x67\x42"))
	f.Fuzz(func(t *testing.T, payload []byte) {
		if len(payload) == 0 {
			return
		}
		for _, name := range []string{"VP8", "VP9", "H264", "AV1"} {
			info, changed := codec.ParserOf(name)(payload), bytes.Clone(payload)
			info.Renumber(changed, 1, 1)
			if frame := min(len(payload), 5); !bytes.Equal(changed[frame:], payload[frame:]) || info.Temporal > 3 {
				t.Errorf("%s: % x becomes % x, in layer %d", name, payload, changed, info.Temporal)
			}
		}
	})
}
