package signaling

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"strings"
)

// Headers of the requests between the server and a backend.
const (
	HeaderRandom   = "Spreed-Signaling-Random"
	HeaderChecksum = "Spreed-Signaling-Checksum"
	HeaderBackend  = "Spreed-Signaling-Backend"
	HeaderFeatures = "X-Spreed-Signaling-Features"
)

// MinRandomLength is the least number of bytes in a random string.
const MinRandomLength = 32

// Checksum is the hex HMAC-SHA256 of random followed by body. With an empty
// body it is the token of an internal client.
func Checksum(secret, random string, body []byte) string {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(random))
	mac.Write(body)
	return hex.EncodeToString(mac.Sum(nil))
}

// Sign returns the values of HeaderRandom and HeaderChecksum for body.
func Sign(secret string, body []byte) (random, checksum string) {
	var bytes [MinRandomLength]byte
	rand.Read(bytes[:])
	random = hex.EncodeToString(bytes[:])
	return random, Checksum(secret, random, body)
}

// Verify reports, in constant time, whether checksum signs random and body.
// An empty secret or random verifies nothing.
func Verify(secret, random, checksum string, body []byte) bool {
	return secret != "" && random != "" &&
		hmac.Equal([]byte(strings.ToLower(checksum)), []byte(Checksum(secret, random, body)))
}
