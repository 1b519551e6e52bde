package netguard

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
)

// Only the decision is tested here; nothing is dialed.
func TestWhichAddressesArePublic(t *testing.T) {
	for address, public := range map[string]bool{
		"127.0.0.1:1": false, "[::1]:1": false, "0.0.0.0:1": false, "[::]:1": false, "10.1.2.3:1": false, "172.31.0.1:1": false,
		"192.168.0.1:1": false, "169.254.1.1:1": false, "100.64.0.1:1": false, "224.0.0.1:1": false, "255.255.255.255:1": false,
		"[fd00::1]:1": false, "[fe80::1%eth0]:1": false, "[::ffff:10.0.0.1]:1": false, "[64:ff9b::a00:1]:1": false, "[2002:a00:1::]:1": false,
		"nonsense": false, "192.0.2.1:1": true, "172.32.0.1:1": true, "[2001:db8::1]:1": true, "[64:ff9b::c000:201]:1": true,
	} {
		if err := refusePrivate("tcp", address, nil); (err == nil) != public {
			t.Errorf("%s: %v", address, err)
		}
	}
}

func TestLoopbackIsReachedOnlyIfAllowed(t *testing.T) {
	server := httptest.NewServer(http.NotFoundHandler())
	defer server.Close()
	for _, allow := range []bool{false, true} {
		response, err := (&http.Client{Transport: NewTransport(Options{AllowPrivate: allow})}).Get(server.URL)
		if err == nil {
			response.Body.Close()
		}
		if (allow && err != nil) || (!allow && !errors.Is(err, ErrPrivate)) {
			t.Errorf("allowed %t: %v", allow, err)
		}
	}
}
