// Package turn makes the short-lived credentials that a TURN server checks against its shared secret.
package turn

import (
	"crypto/hmac"
	"crypto/sha1" //nolint:gosec // the TURN REST scheme
	"encoding/base64"
	"fmt"
	"time"
)

// Lifetime is how long credentials are good for.
const Lifetime = 24 * time.Hour

// Credentials returns those for name.
func Credentials(secret, name string, now time.Time) (username, password string) {
	username = fmt.Sprint(now.Add(Lifetime).Unix(), ":", name)
	mac := hmac.New(sha1.New, []byte(secret))
	mac.Write([]byte(username))
	return username, base64.StdEncoding.EncodeToString(mac.Sum(nil))
}
