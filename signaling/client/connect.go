package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"switchboard/signaling"
)

const (
	helloID              = "hello"
	maxFramesBeforeHello = 16
	bytesPerValue        = 24
	maxFrameDepth        = 128
)

// link is one connection. One goroutine reads, and one writes.
type link interface {
	read() ([]byte, error)
	write(frames [][]byte) error
	// confirmed is how many of the frames written after the hello have arrived for certain.
	confirmed() uint64
	// close makes read and write return. It may be called more than once.
	close()
}

// connect tries each transport that is allowed, until the server answers hello.
func (c *Client) connect(ctx context.Context, hello *signaling.Hello) (link, error) {
	order := []Transport{WebSocket, LongPolling}
	if c.options.Transport != Auto {
		order = []Transport{c.options.Transport}
	} else if c.pollingFirst {
		slices.Reverse(order)
	}
	var failures error
	for _, transport := range order {
		started := time.Now()
		l, err := c.connectBy(ctx, transport, hello)
		if transport == WebSocket {
			c.pollingFirst = err != nil && time.Since(started) >= c.options.Timeout
		}
		if err == nil || errors.As(err, new(*signaling.Error)) || errors.Is(err, ErrMissingFeature) || ctx.Err() != nil {
			return l, err
		}
		failures = errors.Join(failures, err)
	}
	return nil, failures
}

func (c *Client) connectBy(ctx context.Context, transport Transport, hello *signaling.Hello) (l link, err error) {
	ctx, cancel := context.WithTimeout(ctx, c.options.Timeout)
	defer cancel()
	if transport == WebSocket {
		l, err = dialWebSocket(ctx, c.endpoint, c.options)
	} else {
		l, err = dialPolling(ctx, c.endpoint, c.options, c.refuseLocally)
	}
	if err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, l.close)
	reply, err := c.greet(l, hello)
	if !stop() {
		err = fmt.Errorf("waiting for the reply to the hello: %w", ctx.Err())
	}
	if err != nil {
		l.close()
		return nil, err
	}
	c.received = new(reply.Received)
	c.outbox.attach(l, reply.Accepted)
	c.mu.Lock()
	defer c.mu.Unlock()
	if reply.ResumeID == "" { // the protocol's short reply to a resume
		reply.ResumeID, reply.UserID, reply.Server = c.hello.ResumeID, c.hello.UserID, c.hello.Server
	}
	c.hello, c.transport = *reply, transport
	return l, nil
}

func (c *Client) greet(l link, hello *signaling.Hello) (*signaling.HelloReply, error) {
	if len(c.options.Require) > 0 {
		welcome, _, err := c.readFrame(l)
		if err != nil {
			return nil, err
		}
		var announced []string
		if welcome.Welcome != nil {
			announced = welcome.Welcome.Features
		}
		if err := require(c.options.Require, announced); err != nil {
			return nil, err
		}
	}
	request, err := signaling.Encode(&signaling.ClientFrame{ID: helloID, Type: signaling.TypeHello, Hello: hello})
	if err != nil {
		return nil, fmt.Errorf("encode the hello: %w", err)
	}
	if err := l.write([][]byte{request}); err != nil {
		return nil, err
	}
	for range maxFramesBeforeHello {
		switch frame, _, err := c.readFrame(l); {
		case err != nil:
			return nil, err
		case frame.Error != nil:
			return nil, frame.Error
		case frame.Bye != nil:
			return nil, &Bye{frame.Bye.Reason}
		case frame.Hello != nil && frame.Hello.SessionID != "":
			return frame.Hello, nil
		}
	}
	return nil, fmt.Errorf("%w: it does not answer the hello", ErrBadFrame)
}

func require(features, announced []string) error {
	for _, feature := range features {
		if !slices.Contains(announced, feature) {
			return fmt.Errorf("%w: %s", ErrMissingFeature, feature)
		}
	}
	return nil
}

func (c *Client) readFrame(l link) (*signaling.ServerFrame, []byte, error) {
	raw, err := l.read()
	if err != nil {
		return nil, nil, err
	}
	// A list of tiny values decodes to a hundred times its size.
	if bytes.Count(raw, []byte(","))+bytes.Count(raw, []byte("{")) > c.options.ReadLimit/bytesPerValue {
		return nil, nil, fmt.Errorf("%w: it has too many values", ErrBadFrame)
	}
	frame := new(signaling.ServerFrame)
	if err := signaling.DecodeShallow(raw, frame, maxFrameDepth); err != nil {
		return nil, nil, fmt.Errorf("%w: %w", ErrBadFrame, err)
	}
	return frame, raw, nil
}
