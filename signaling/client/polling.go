package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"sync/atomic"
	"time"

	"switchboard/signaling"
)

// standIn keeps the number of a frame that the server would not take. No
// server knows its type, so it has no effect.
const standIn = `{"type":"withdrawn"}`

// polling is a link over the long-polling extension. A failed request ends it:
// the resume that follows is as exact as a retry.
type polling struct {
	endpoint  url.URL
	options   Options
	transport *http.Transport // its own, so that no dead connection outlives it
	refused   func(frame []byte, refusal *signaling.Error)
	token     string
	ctx       context.Context
	cancel    context.CancelFunc

	// The reader's.
	unread []signaling.Raw
	ack    uint64
	closed bool

	sent atomic.Uint64 // frames, the hello among them
}

// statusError is an HTTP status other than success.
type statusError int

func (s statusError) Error() string { return "status " + strconv.Itoa(int(s)) }

func dialPolling(ctx context.Context, endpoint *url.URL, options Options, refused func([]byte, *signaling.Error)) (link, error) {
	p := &polling{endpoint: *endpoint, options: options, transport: options.HTTP.Clone(), refused: refused}
	p.ctx, p.cancel = context.WithCancel(context.WithoutCancel(ctx))
	var opened struct {
		Token string `json:"token"`
	}
	if err := p.request(ctx, http.MethodPost, "", nil, nil, &opened); err != nil {
		p.close()
		return nil, fmt.Errorf("open a long-polling connection: %w", err)
	}
	p.token = opened.Token
	return p, nil
}

func (p *polling) request(ctx context.Context, method, path string, query url.Values, body []byte, result any) error {
	ctx, cancel := context.WithTimeout(ctx, 2*p.options.Timeout)
	defer cancel()
	target := p.endpoint
	target.Path, target.RawQuery = target.Path+"/comet"+path, query.Encode()
	request, err := http.NewRequestWithContext(ctx, method, target.String(), bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	request.Header["Idempotency-Key"] = nil // lets net/http repeat a POST on a stale connection
	if p.token != "" {
		request.Header.Set("Authorization", "Bearer "+p.token)
	}
	response, err := p.transport.RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	limit := int64(p.options.ReadLimit) + 1<<20 // the largest frame may follow a batch of others
	data, err := io.ReadAll(io.LimitReader(response.Body, limit+1))
	switch {
	case err != nil:
		return err
	case int64(len(data)) > limit:
		return fmt.Errorf("%w: it is too large", ErrBadFrame)
	case response.StatusCode/100 != 2:
		return statusError(response.StatusCode)
	case result != nil:
		return signaling.Decode(data, result)
	case response.StatusCode != http.StatusNoContent: // a captive portal says 200 to anything
		return statusError(response.StatusCode)
	}
	return nil
}

func (p *polling) read() ([]byte, error) {
	for len(p.unread) == 0 {
		if p.closed {
			return nil, io.EOF
		}
		var reply struct {
			Seq    uint64          `json:"seq"`
			Frames []signaling.Raw `json:"frames"`
			Closed bool            `json:"closed"`
		}
		wait := strconv.FormatFloat(p.options.Timeout.Round(time.Millisecond).Seconds(), 'f', -1, 64)
		if err := p.request(p.ctx, http.MethodGet, "/poll", url.Values{"ack": {fmt.Sprint(p.ack)}, "wait": {wait}}, nil, &reply); err != nil {
			return nil, fmt.Errorf("poll: %w", err)
		}
		if reply.Frames == nil || reply.Seq != p.ack+uint64(len(reply.Frames)) {
			return nil, errors.New("poll: the reply does not continue from the last one")
		}
		p.unread, p.ack, p.closed = reply.Frames, reply.Seq, reply.Closed
	}
	frame := p.unread[0]
	p.unread = p.unread[1:]
	return frame, nil
}

func (p *polling) write(frames [][]byte) error {
	err := p.send(frames)
	if errors.Is(err, statusError(http.StatusRequestEntityTooLarge)) {
		err = p.sendSingly(frames)
	}
	// After a 404 the reader still fetches the last frames, which say why.
	if err != nil && !errors.Is(err, statusError(http.StatusNotFound)) {
		p.close()
	}
	return err
}

func (p *polling) send(frames [][]byte) error {
	body := append(append([]byte{'['}, bytes.Join(frames, []byte{','})...), ']')
	if err := p.request(p.ctx, http.MethodPost, "/send", url.Values{"seq": {fmt.Sprint(p.sent.Load() + 1)}}, body, nil); err != nil {
		return fmt.Errorf("send: %w", err)
	}
	p.sent.Add(uint64(len(frames)))
	return nil
}

// sendSingly finds the frames that are too large, and gives up on those alone.
func (p *polling) sendSingly(frames [][]byte) error {
	for _, frame := range frames {
		err := p.send([][]byte{frame})
		if errors.Is(err, statusError(http.StatusRequestEntityTooLarge)) && p.sent.Load() > 0 {
			p.refused(frame, signaling.Errorf(signaling.CodeTooLarge, "The server does not take a frame of %d bytes.", len(frame)))
			err = p.send([][]byte{[]byte(standIn)})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *polling) confirmed() uint64 { return max(p.sent.Load(), 1) - 1 }

func (p *polling) close() {
	p.cancel()
	p.transport.CloseIdleConnections()
}
