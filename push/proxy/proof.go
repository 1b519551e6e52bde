package proxy

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"switchboard/internal/clock"
	"switchboard/ocs"
)

const (
	proofTimeout  = 10 * time.Second
	maxProofs     = 32 // at once
	maxCloudID    = 512
	maxProofBytes = 64 << 10
)

// checkProof asks the server in cloudID whether userKey is that user's.
func (p *Proxy) checkProof(ctx context.Context, cloudID, userKey string) error {
	if cloudID == "" {
		return ocs.Errorf(http.StatusConflict, `This identifier is registered with another key. Repeat the request with "cloudId", as user@server.`)
	}
	target, ok := proofURL(cloudID)
	if !ok {
		return ocs.Errorf(http.StatusBadRequest, `"cloudId" must be user@server.`)
	}
	select {
	case p.proofSlots <- struct{}{}:
		defer func() { <-p.proofSlots }()
	default:
		return ocs.Errorf(http.StatusTooManyRequests, "Too many identities are being checked; try again later.")
	}
	if err := p.compareKey(ctx, target, userKey); err != nil {
		// Only the log says why, or the caller could probe other hosts.
		p.log.Info("identity proof failed", "url", target, "problem", err)
		return ocs.Errorf(http.StatusForbidden, `The server in "cloudId" does not confirm this key.`)
	}
	return nil
}

func proofURL(cloudID string) (target string, ok bool) {
	at := strings.LastIndex(cloudID, "@") // user ids may have one too
	if at < 1 || len(cloudID) > maxCloudID {
		return "", false
	}
	user, server := cloudID[:at], strings.TrimRight(cloudID[at+1:], "/")
	if !strings.Contains(server, "://") {
		server = "https://" + server
	}
	u, err := url.Parse(server)
	if err != nil || u.Hostname() == "" || (u.Scheme != "https" && u.Scheme != "http") || strings.ContainsAny(server, "?#") || strings.Trim(user, ".") == "" {
		return "", false
	}
	return u.String() + "/ocs/v2.php/identityproof/key/" + url.PathEscape(user) + "?format=json", true
}

// compareKey follows no redirect.
func (p *Proxy) compareKey(ctx context.Context, target, userKey string) error {
	if !p.config.AllowPrivate && !strings.HasPrefix(target, "https://") {
		return errors.New("plain HTTP needs [app] allowprivate")
	}
	ctx, cancel := clock.WithTimeout(ctx, p.clock, proofTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, target, nil) //nolint:gosec // the transport guards it
	if err != nil {
		return err
	}
	request.Header.Set("OCS-APIRequest", "true")
	response, err := p.guarded.RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("status %d", response.StatusCode)
	}
	var reply struct {
		OCS struct{ Data struct{ Public string } }
	}
	if json.NewDecoder(io.LimitReader(response.Body, maxProofBytes)).Decode(&reply) != nil || storedKey(reply.OCS.Data.Public) != userKey {
		return errors.New("it answers with another key, or with none")
	}
	return nil
}
