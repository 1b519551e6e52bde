package proxy

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"switchboard/internal/testkit"
	"switchboard/ocs"
)

func post(contentType, body string) *http.Request {
	r := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body))
	r.Header.Set("Content-Type", contentType)
	return r
}

// FuzzNotifications demands that no entry, however broken, costs its neighbour anything.
func FuzzNotifications(f *testing.F) {
	for _, seed := range []string{`{"subject":1}`, `%zz`, `{"notifications":["{}",{"type":"voip"},[`, `notifications[0]=&&=`} {
		f.Add(seed)
	}
	const sound = `{"deviceIdentifier":"a+b","type":"alert"}`
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = readEntries(post("application/json", text))
		bodies := map[string]string{
			"":                 "notifications[0]=" + strings.ReplaceAll(text, "&", "") + "&notifications%5B1%5D=" + url.QueryEscape(sound),
			"application/json": testkit.JSON(testkit.Object{"notifications": []any{text, json.RawMessage(sound)}}),
		}
		for contentType, body := range bodies {
			if entries, err := readEntries(post(contentType, body)); len(entries) != 2 || entries[1] != (entry{DeviceIdentifier: "a+b", Type: "alert"}) {
				t.Fatalf("%q: %v, %v", contentType, entries, err)
			}
		}
	})
}

func FuzzDeviceForm(f *testing.F) {
	key := testkit.Must(rsa.GenerateKey(rand.Reader, minKeyBits))
	public := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: testkit.Must(x509.MarshalPKIXPublicKey(key.Public()))})
	f.Add(url.Values{"userPublicKey": {string(public)}, "deviceIdentifier": {encode64(make([]byte, 64))}, "deviceIdentifierSignature": {encode64(make([]byte, 256))}}.Encode())
	f.Fuzz(func(t *testing.T, form string) {
		r, err := ocs.ReadRequest(httptest.NewRecorder(), post("", form))
		if err == nil {
			_, err = readIdentity(r, http.StatusBadRequest)
		}
		if refusal, ok := errors.AsType[*ocs.Error](err); !ok || refusal.Code != http.StatusBadRequest {
			t.Fatalf("an unsigned form gets %v", err)
		}
	})
}
