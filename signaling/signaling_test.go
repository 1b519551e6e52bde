package signaling_test

import (
	"encoding/json"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"switchboard/signaling"
)

func TestChecksumOfTheProtocolsExample(t *testing.T) {
	const (
		secret = "MySecretValue"
		random = "afb6b872ab03e3376b31bf0af601067222ff7990335ca02d327071b73c0119c6"
		body   = `{"type":"auth","auth":{"version":"1.0","params":{"hello":"world"}}}`
		want   = "3c4a69ff328299803ac2879614b707c807b4758cf19450755c60656cac46e3bc"
	)
	encoded, err := signaling.Encode(signaling.BackendRequest{
		Type: "auth", Auth: &signaling.AuthRequest{Version: "1.0", Params: signaling.Raw(`{"hello":"world"}`)},
	})
	if err != nil || string(encoded) != body {
		t.Errorf("encoded as %s, %v", encoded, err)
	}
	if got := signaling.Checksum(secret, random, []byte(body)); got != want {
		t.Errorf("checksum %s", got)
	}
	if !signaling.Verify(secret, random, want, []byte(body)) || signaling.Verify(secret, random, want, []byte(body+" ")) {
		t.Error("Verify does not tell the signed body from another")
	}
	if signaling.Verify("", random, signaling.Checksum("", random, nil), nil) {
		t.Error("an empty secret verified")
	}
}

func TestSignUsesAFreshRandom(t *testing.T) {
	first, checksum := signaling.Sign("secret", []byte("body"))
	second, _ := signaling.Sign("secret", []byte("body"))
	if len(first) != 64 || first == second || !signaling.Verify("secret", first, checksum, []byte("body")) {
		t.Errorf("random %s, then %s; checksum %s", first, second, checksum)
	}
}

// jsonValue draws a value whose strings are full of what could confuse a depth count.
func jsonValue(t *rapid.T, budget int) (value any, depth int) {
	text := rapid.StringOf(rapid.RuneFrom([]rune(`[]{}"\x`)))
	if budget == 0 || rapid.IntRange(0, 3).Draw(t, "leaf") == 0 {
		return text.Draw(t, "text"), 0
	}
	var items []any
	for range rapid.IntRange(0, 2).Draw(t, "items") {
		item, itemDepth := jsonValue(t, budget-1)
		items, depth = append(items, item), max(depth, itemDepth)
	}
	if len(items) == 1 {
		return map[string]any{text.Draw(t, "key"): items[0]}, depth + 1
	}
	return append(items, 1), depth + 1
}

func TestDepthLimitIsExact(t *testing.T) {
	for seed := range 300 {
		sample := rapid.Custom(func(t *rapid.T) [2]any {
			value, depth := jsonValue(t, 8)
			return [2]any{value, depth}
		}).Example(seed)
		data, _ := json.Marshal(sample[0])
		depth := sample[1].(int)
		if err := signaling.DecodeShallow(data, new(any), depth); err != nil {
			t.Fatalf("%s at depth %d: %v", data, depth, err)
		}
		if depth > 0 && signaling.DecodeShallow(data, new(any), depth-1) == nil {
			t.Fatalf("%s passed a limit of %d", data, depth-1)
		}
	}
}

func FuzzParseClientFrame(f *testing.F) {
	for _, seed := range []string{
		`{"id":"1","type":"hello","hello":{"version":"1.0","auth":{"url":"u","params":{}}}}`,
		`{"type":"message","message":{"recipient":{"type":"room"},"data":{"a":"\ud83d"}}}`,
		`{"type":"internal","internal":{"type":"dialout","dialout":{"type":"status"}}}`,
		`{"type":"room","room":null,"room":{"roomid":"r"}}`, strings.Repeat(`{"\\`, 70),
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		frame, refusal := signaling.ParseClientFrame(data, 64)
		if refusal != nil {
			if frame == nil || refusal.Code == "" || refusal.Message == "" {
				t.Fatalf("frame %v with refusal %v", frame, refusal)
			}
			return
		}
		encoded, err := signaling.Encode(frame)
		if _, again := signaling.ParseClientFrame(encoded, 64); err != nil || again != nil || !json.Valid(data) {
			t.Fatalf("accepted, but cannot be passed on: %v, %v", err, again)
		}
	})
}

func BenchmarkParseOffer(b *testing.B) {
	offer := []byte(`{"type":"message","message":{"recipient":{"type":"session","sessionid":"s"},"data":{"type":"offer","payload":{"sdp":"` +
		strings.Repeat(`a=rtpmap:111 opus/48000/2\r\n`, 100) + `"}}}}`)
	b.Run("ours", func(b *testing.B) {
		for b.Loop() {
			_, _ = signaling.ParseClientFrame(offer, 64)
		}
	})
	b.Run("encoding-json", func(b *testing.B) {
		for b.Loop() {
			_ = json.Unmarshal(offer, new(signaling.ClientFrame))
		}
	})
}
