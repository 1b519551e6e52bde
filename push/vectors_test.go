package push

import (
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"switchboard/internal/notice"
	. "switchboard/internal/testkit"
)

func TestVectors(t *testing.T) {
	var v struct {
		DevicePublicKey, FormBody string
		Identities                []struct {
			CloudID, Preimage, DeviceIdentifier string
			TokenID                             int64
		}
		Messages   []struct{ Entry map[string]string }
		Truncation []struct {
			NID                                     int64
			Name, App, Type, ID, Subject, Plaintext string
		}
		Deletes []struct {
			NIDs       []int64
			Plaintexts []string
		}
		ETags []struct {
			IDs  []int64
			ETag string
		}
	}
	Must(0, json.Unmarshal(Must(os.ReadFile("testdata/vectors.json")), &v))
	same := func(what, got, want string) {
		if t.Helper(); got != want {
			t.Errorf("%s:\n got %s\nwant %s", what, got, want)
		}
	}
	same("key", publicPEM(Must(parseDeviceKey(v.DevicePublicKey))), v.DevicePublicKey)
	for _, want := range v.Identities {
		identifier, preimage := identify(want.CloudID, want.TokenID)
		same("preimage", string(preimage), want.Preimage)
		same("identifier", identifier, want.DeviceIdentifier)
	}
	e := v.Messages[0].Entry
	same("form", formBody([]string{formatEntry(e["deviceIdentifier"], e["pushTokenHash"], e["subject"], e["signature"], e["priority"], e["type"])}), v.FormBody)
	for _, want := range v.Truncation {
		same(want.Name, showText(want.NID, notice.Object{App: want.App, Type: want.Type, ID: want.ID}, want.Subject), want.Plaintext)
	}
	for _, want := range v.Deletes {
		var rows []*queued
		if want.NIDs == nil {
			rows = append(rows, &queued{kind: deleteAll})
		}
		for _, id := range want.NIDs {
			rows = append(rows, &queued{kind: deleteAmong, notificationID: id})
		}
		var got []string
		for _, push := range toPush(rows, 0) {
			plaintext, _, _ := push.content()
			got = append(got, plaintext)
		}
		if !slices.Equal(got, want.Plaintexts) {
			t.Errorf("deletes: got %q, want %q", got, want.Plaintexts)
		}
	}
	for _, want := range v.ETags {
		same("etag", listETag(want.IDs), `"`+want.ETag+`"`)
	}
}

func TestAnySubjectFitsOneBlock(t *testing.T) {
	for seed := range 300 {
		subject, name := rapid.StringN(0, 300, -1).Example(seed), rapid.StringN(0, 64, -1)
		text := showText(1<<62, notice.Object{App: strings.Repeat("a", 64), Type: name.Example(seed + 1), ID: name.Example(seed + 2)}, subject)
		if len(text) > 204 || !strings.HasPrefix(subject, strings.TrimSuffix(Text(Parse(text), "subject"), "…")) {
			t.Fatalf("seed %d, %d bytes: %s", seed, len(text), text)
		}
	}
}
