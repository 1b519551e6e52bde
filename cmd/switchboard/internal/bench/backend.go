package bench

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"switchboard/ocs"
	"switchboard/signaling"
)

type object = map[string]any

// backend answers as Nextcloud Talk does, and admits everyone.
type backend struct {
	url, secret string
	server      http.Server
	client      http.Client
}

func startBackend(ctx context.Context, s Server) (*backend, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", cmp.Or(s.Backend, "127.0.0.1:0"))
	if err != nil {
		return nil, fmt.Errorf("the load's backend cannot %w", err)
	}
	b := &backend{url: "http://" + cmp.Or(s.Backend, listener.Addr().String()) + "/", secret: cmp.Or(s.Secret, rand.Text())}
	b.server.Handler, b.server.ReadHeaderTimeout, b.client.Transport = b, time.Minute, new(http.Transport)
	go b.server.Serve(listener) //nolint:errcheck // it ends with close
	return b, nil
}

func (b *backend) close() {
	b.client.CloseIdleConnections()
	_ = b.server.Close()
}

func (b *backend) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	data := object{"capabilities": object{"spreed": object{"features": []string{"signaling-v3"}}}}
	if !strings.HasSuffix(r.URL.Path, "/capabilities") {
		data = b.answer(r)
	}
	ocs.WriteJSON(w, http.StatusOK, object{"ocs": object{"meta": object{"status": "ok", "statuscode": http.StatusOK}, "data": data}})
}

func (b *backend) answer(r *http.Request) object {
	body, _ := io.ReadAll(io.LimitReader(r.Body, 64<<20))
	var request struct {
		Type string `json:"type"`
		Auth struct {
			Params map[string]string `json:"params"`
		} `json:"auth"`
		Room signaling.Join `json:"room"`
	}
	if !signaling.Verify(b.secret, r.Header.Get(signaling.HeaderRandom), r.Header.Get(signaling.HeaderChecksum), body) || signaling.Decode(body, &request) != nil {
		return object{"type": "error", "error": signaling.Errorf(signaling.CodeInvalidRequest, "The secrets differ.")}
	}
	if user := request.Auth.Params["userid"]; request.Type == "auth" {
		return object{"type": "auth", "auth": object{"version": signaling.Version1, "userid": user, "user": object{"displayname": "Name of " + user}}}
	}
	return object{"type": "room", "room": object{"version": signaling.Version1, "roomid": request.Room.RoomID, "properties": object{"name": "Benchmark"}}}
}

// post sends a request to a server's rooms API.
func (b *backend) post(ctx context.Context, url string, body []byte) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	random, checksum := signaling.Sign(b.secret, body)
	request.Header = http.Header{
		"Content-Type": {"application/json"}, signaling.HeaderRandom: {random}, signaling.HeaderChecksum: {checksum}, signaling.HeaderBackend: {b.url},
	}
	response, err := b.client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if text, _ := io.ReadAll(io.LimitReader(response.Body, 200)); response.StatusCode != http.StatusOK {
		return fmt.Errorf("a room request is refused with status %d: %q", response.StatusCode, bytes.TrimSpace(text))
	}
	return nil
}
