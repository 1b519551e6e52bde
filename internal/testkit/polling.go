package testkit

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"sync/atomic"
)

// Polling is a Link over long polling. Its requests go to the servers in turn.
type Polling struct {
	Token   string
	servers []string
	header  http.Header
	client  *http.Client
	ctx     context.Context
	cancel  context.CancelFunc
	turn    atomic.Int64

	sent   int
	ack    int
	unread []json.RawMessage
	closed bool
}

// OpenPolling opens a connection on the first of the servers, given by their URLs.
func OpenPolling(header http.Header, servers ...string) (*Polling, error) {
	return OpenPollingOver(new(http.Transport), header, servers...)
}

// OpenPollingOver is OpenPolling with a transport of the caller's.
func OpenPollingOver(transport *http.Transport, header http.Header, servers ...string) (*Polling, error) {
	p := &Polling{servers: servers, header: header, client: &http.Client{Transport: transport}}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	var opened struct{ Token string }
	if status, body := p.Request(http.MethodPost, "", ""); status != http.StatusCreated || json.Unmarshal([]byte(body), &opened) != nil {
		p.Cut()
		return nil, fmt.Errorf("open a long-polling connection: status %d, %s", status, body)
	}
	p.Token = opened.Token
	return p, nil
}

// Request calls a path below /spreed/comet. Status 0 means that it failed.
func (p *Polling) Request(method, path, body string) (status int, reply string) {
	server := p.servers[int(p.turn.Add(1)-1)%len(p.servers)]
	request := Must(http.NewRequestWithContext(p.ctx, method, server+"/spreed/comet"+path, bytes.NewBufferString(body)))
	maps.Copy(request.Header, p.header)
	request.Header.Set("Authorization", "Bearer "+p.Token)
	response, err := p.client.Do(request)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	if err != nil {
		return 0, err.Error()
	}
	return response.StatusCode, string(data)
}

func (p *Polling) Read() ([]byte, error) {
	for len(p.unread) == 0 {
		if p.closed {
			return nil, io.EOF
		}
		var reply struct {
			Seq    int
			Frames []json.RawMessage
			Closed bool
		}
		status, body := p.Request(http.MethodGet, fmt.Sprint("/poll?ack=", p.ack), "")
		if status != http.StatusOK || json.Unmarshal([]byte(body), &reply) != nil || reply.Seq != p.ack+len(reply.Frames) {
			return nil, fmt.Errorf("poll: status %d, %.200s", status, body)
		}
		p.unread, p.ack, p.closed = reply.Frames, reply.Seq, reply.Closed
	}
	frame := p.unread[0]
	p.unread = p.unread[1:]
	return frame, nil
}

func (p *Polling) Write(frame []byte) error {
	p.sent++
	if status, body := p.Request(http.MethodPost, fmt.Sprint("/send?seq=", p.sent), "["+string(frame)+"]"); status != http.StatusNoContent {
		return fmt.Errorf("status %d, %s", status, body)
	}
	return nil
}

// Close implements Link.
func (p *Polling) Close() { p.Request(http.MethodDelete, "", "") }

// Cut implements Link.
func (p *Polling) Cut() {
	p.cancel()
	p.client.CloseIdleConnections()
}
