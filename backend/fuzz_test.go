package backend

import (
	"strings"
	"testing"
)

// FuzzLocate demands one spelling for each URL, since backends are told apart by prefixes.
func FuzzLocate(f *testing.F) {
	for _, seed := range []string{"HTTPS://Cloud.example:443/a/%2e%2e/b?x", "http://[::1]:80/ocs/v2.php/apps/spreed/api/v1/x", "http://a:/%2F/./#f"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, raw string) {
		found, err := locate(raw)
		if err != nil || len(raw) > maxURLLength/4 {
			return
		}
		for _, spelling := range []string{found.base, found.endpoint} {
			if again, err := locate(spelling); err != nil || again.base != found.base || !strings.HasSuffix(found.base, "/") {
				t.Fatalf("%q has the base %q, and %q has %q: %v", raw, found.base, spelling, again.base, err)
			}
		}
	})
}
