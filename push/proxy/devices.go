package proxy

import (
	"crypto/sha512"
	"fmt"
	"net/http"
	"regexp"
	"strings"

	"switchboard/internal/database"
	"switchboard/ocs"
)

const maxTokenLength = 4096

// The providers, as the queue stores them.
const google, apple = "FCM", "APNs"

var (
	// No field names the platform, so the token's shape does. Talk for iOS adds its PushKit token.
	appleToken  = regexp.MustCompile(`^[0-9a-fA-F]{64,400}( [0-9a-fA-F]{64,400})?$`)
	googleToken = regexp.MustCompile(`^[!-~]+$`)
	tokenHash   = regexp.MustCompile(`^[0-9a-f]{128}$`)
)

func providerOf(token string) string {
	switch {
	case appleToken.MatchString(token):
		return apple
	case len(token) <= maxTokenLength && googleToken.MatchString(token):
		return google
	}
	return ""
}

// addDevice never lets one key displace another, unless both are the same
// phone's: identifiers can be guessed, and anyone can run a server that vouches for a key.
func (p *Proxy) addDevice(w http.ResponseWriter, request *http.Request) (any, error) {
	r, err := ocs.ReadRequest(w, request)
	if err != nil {
		return nil, err
	}
	token := r.String("pushToken")
	if providerOf(token) == "" {
		return nil, ocs.Errorf(http.StatusBadRequest, `"pushToken" must be an FCM token, or one or two APNs tokens in hex.`)
	}
	who, err := readIdentity(r, http.StatusBadRequest)
	if err != nil {
		return nil, err
	}
	var contested bool
	if err := p.db.Read(r.Context(), func(q *database.Queries) error {
		contested = database.Value[bool](q, `SELECT EXISTS (SELECT 1 FROM proxy_devices WHERE identifier = $1)
			AND NOT EXISTS (SELECT 1 FROM proxy_devices WHERE identifier = $1 AND user_key = $2)`, who.identifier, who.userKey)
		return nil
	}); err != nil {
		return nil, err
	}
	if contested {
		if err := p.checkProof(r.Context(), r.String("cloudId"), who.userKey); err != nil {
			return nil, err
		}
	}
	hash := fmt.Sprintf("%x", sha512.Sum512([]byte(token)))
	return struct{}{}, p.db.Write(r.Context(), func(q *database.Queries) error {
		q.Exec(`DELETE FROM proxy_devices WHERE identifier = $1 AND user_key <> $2 AND token_hash = $3`, who.identifier, who.userKey, hash)
		q.Exec(`INSERT INTO proxy_devices (identifier, user_key, token, token_hash, talk) VALUES ($1, $2, $3, $4, $5)
			ON CONFLICT (identifier, user_key) DO UPDATE SET token = $3, token_hash = $4, talk = $5`,
			who.identifier, who.userKey, token, hash, strings.Contains(request.UserAgent(), "Talk"))
		return nil
	})
}

func (p *Proxy) removeDevice(w http.ResponseWriter, request *http.Request) (any, error) {
	r, err := ocs.ReadRequest(w, request)
	if err != nil {
		return nil, err
	}
	who, err := readIdentity(r, http.StatusForbidden)
	if err != nil {
		return nil, err
	}
	return struct{}{}, p.db.Write(r.Context(), func(q *database.Queries) error {
		if database.Value[int64](q, `DELETE FROM proxy_devices WHERE identifier = $1 AND user_key = $2 RETURNING id`, who.identifier, who.userKey) == 0 {
			return ocs.Errorf(http.StatusForbidden, "No device is registered with this identifier and this key.")
		}
		return nil
	})
}
