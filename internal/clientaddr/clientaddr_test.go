package clientaddr_test

import (
	"net/http"
	"net/netip"
	"testing"

	"switchboard/internal/clientaddr"
)

func TestOf(t *testing.T) {
	proxies := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}
	for name, c := range map[string]struct {
		peer, realIP string
		forwarded    []string
		want         string
	}{
		"untrusted peer":         {"192.0.2.1:5", "192.0.2.2", []string{"192.0.2.3"}, "192.0.2.1"},
		"no headers":             {"10.0.0.1:5", "", nil, "10.0.0.1"},
		"X-Real-IP wins":         {"10.0.0.1:5", "192.0.2.2", []string{"192.0.2.3"}, "192.0.2.2"},
		"right-most untrusted":   {"10.0.0.1:5", "junk", []string{"192.0.2.9, 192.0.2.3:80", "junk , 10.0.0.2"}, "192.0.2.3"},
		"all trusted":            {"10.0.0.1:5", "", []string{"10.0.0.3, 10.0.0.2"}, "10.0.0.3"},
		"IPv6 hop":               {"[::ffff:10.0.0.1]:5", "", []string{"[2001:db8::1]:80"}, "2001:db8::1"},
		"proxy on a Unix socket": {"@", "", []string{"192.0.2.3"}, "192.0.2.3"},
	} {
		r := &http.Request{RemoteAddr: c.peer, Header: http.Header{"X-Real-Ip": {c.realIP}, "X-Forwarded-For": c.forwarded}}
		if got := clientaddr.Of(r, proxies).String(); got != c.want {
			t.Errorf("%s: %s, want %s", name, got, c.want)
		}
	}
}
