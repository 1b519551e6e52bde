// Package turn has what others need to know of a TURN server: its short-lived credentials, and how it reaches a media server.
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
	return username, Password(secret, username)
}

// Password returns that of a user name, which begins with the Unix time of its end.
func Password(secret, username string) string {
	mac := hmac.New(sha1.New, []byte(secret))
	mac.Write([]byte(username))
	return base64.StdEncoding.EncodeToString(mac.Sum(nil))
}
