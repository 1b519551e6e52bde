package sharing

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"switchboard/internal/files"
)

const (
	callTimeout     = 10 * time.Second
	maxAnswerBytes  = 1 << 20
	rediscoverAfter = 10 * time.Minute
)

// errRefused is a peer's answer that a retry cannot change.
var errRefused = errors.New("the other server refuses")

// peer is a server that the operator has listed.
type peer struct {
	*Service
	url        string
	delivering sync.Mutex // keeps an offer ahead of its end
	discovered atomic.Pointer[discovery]
}

type discovery struct {
	endpoints map[string]string
	at        time.Time
}

// findPeer takes an address with or without its scheme, since the listed URL is the one that is called.
func (s *Service) findPeer(address string) *peer {
	bare := func(address string) string {
		address = strings.TrimSuffix(strings.TrimRight(strings.ToLower(strings.TrimSpace(address)), "/"), "/index.php")
		return strings.TrimPrefix(strings.TrimPrefix(address, "https://"), "http://")
	}
	for _, p := range s.peers {
		if bare(p.url) == bare(address) {
			return p
		}
	}
	return nil
}

// findCloudID returns user@server in one spelling. The user may have an @ too.
func (s *Service) findCloudID(text string) (*peer, string) {
	at := strings.LastIndex(text, "@")
	if p := s.findPeer(text[at+1:]); p != nil && at > 0 {
		return p, strings.TrimSpace(text[:at]) + "@" + strings.TrimPrefix(p.url, "https://")
	}
	return nil, ""
}

// Lists reports whether the server in user@server is a peer.
func (s *Service) Lists(cloudID string) bool {
	p, _ := s.findCloudID(cloudID)
	return p != nil
}

func (p *peer) exchange(ctx context.Context, method, target, form string, answer any) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, target, strings.NewReader(form))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	response, err := p.client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if json.NewDecoder(io.LimitReader(response.Body, maxAnswerBytes)).Decode(answer) != nil {
		return fmt.Errorf("status %d without JSON", response.StatusCode)
	}
	return nil
}

// endpoint always lies below the peer's URL, whatever its discovery says.
func (p *peer) endpoint(ctx context.Context, key, fallback string) string {
	known := p.discovered.Load()
	if known == nil || p.Clock.Now().Sub(known.at) > rediscoverAfter {
		var answer struct {
			Services map[string]struct{ Endpoints map[string]string }
		}
		known = &discovery{at: p.Clock.Now()}
		if p.exchange(ctx, http.MethodGet, p.url+"/ocs-provider/", "", &answer) == nil {
			known.endpoints = answer.Services["FEDERATED_SHARING"].Endpoints
			p.discovered.Store(known)
		}
	}
	base, _ := url.Parse(p.url) // checked by the configuration
	return p.url + "/" + strings.Trim(strings.TrimPrefix(cmp.Or(known.endpoints[key], fallback), base.EscapedPath()+"/"), "/")
}

func (p *peer) post(ctx context.Context, path, form string) error {
	var answer struct {
		OCS struct {
			Meta struct {
				StatusCode int
				Message    string
			}
		}
	}
	if err := p.exchange(ctx, http.MethodPost, p.endpoint(ctx, "share", defaultShareEndpoint)+path+"?format=json", form, &answer); err != nil {
		return err
	}
	switch meta := answer.OCS.Meta; meta.StatusCode {
	case http.StatusContinue, http.StatusOK:
		return nil
	case http.StatusBadRequest:
		return fmt.Errorf("%w: %.300q", errRefused, meta.Message)
	default:
		return fmt.Errorf("code %d: %.300q", meta.StatusCode, meta.Message)
	}
}

// Request makes a WebDAV request within what a peer shares.
func (s *Service) Request(ctx context.Context, share *files.Remote, method, path string, header http.Header) (*http.Response, error) {
	p := s.findPeer(share.Peer)
	if p == nil {
		return nil, errors.New("the server is no longer among the peers")
	}
	request, err := http.NewRequestWithContext(ctx, method, p.endpoint(ctx, "webdav", defaultWebDAVEndpoint)+(&url.URL{Path: path}).EscapedPath(), nil)
	if err != nil {
		return nil, err
	}
	request.Header = header
	request.SetBasicAuth(share.Token, "")
	return s.client.Do(request)
}
