package client

import (
	"context"
	"crypto/rand"
	"fmt"

	"switchboard/signaling"
)

// Send queues a frame, also while the connection is down. It does not block.
func (c *Client) Send(frame signaling.ClientFrame) error {
	if c.ctx.Err() != nil {
		return context.Cause(c.ctx)
	}
	data, err := signaling.Encode(&frame)
	if err != nil {
		return fmt.Errorf("encode the frame: %w", err)
	}
	return c.outbox.add(data)
}

// SendMessage queues data, which must encode to a JSON object, for other sessions.
func (c *Client) SendMessage(to signaling.Address, data any) error {
	encoded, err := signaling.Encode(data)
	if err != nil {
		return fmt.Errorf("encode the data: %w", err)
	}
	return c.Send(signaling.ClientFrame{Type: signaling.TypeMessage, Message: &signaling.Message{Recipient: to, Data: encoded}})
}

// Join enters a room, and leaves the current one. roomSessionID is the
// backend's id for this visit, if it has given one.
func (c *Client) Join(ctx context.Context, roomID, roomSessionID string) (*signaling.Room, error) {
	reply, err := c.Request(ctx, signaling.ClientFrame{
		Type: signaling.TypeRoom, Room: &signaling.Join{RoomID: roomID, SessionID: roomSessionID},
	})
	if err != nil {
		return nil, err
	}
	return reply.Room, nil
}

// Leave queues a request to leave the current room. If there is one, Next then
// brings a room frame with an empty id.
func (c *Client) Leave() error {
	return c.Send(signaling.ClientFrame{Type: signaling.TypeRoom, Room: &signaling.Join{}})
}

// Request sends a frame under a new id, and waits for the reply, which Next
// then leaves out. The protocol answers only some requests unless they fail.
func (c *Client) Request(ctx context.Context, frame signaling.ClientFrame) (*signaling.ServerFrame, error) {
	frame.ID = rand.Text()
	replies := make(chan *signaling.ServerFrame, 1)
	c.mu.Lock()
	c.requests[frame.ID] = replies
	c.mu.Unlock()
	defer c.claim(frame.ID)
	if err := c.Send(frame); err != nil {
		return nil, err
	}
	select {
	case reply := <-replies:
		if reply.Error != nil {
			return nil, reply.Error
		}
		return reply, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-c.ctx.Done():
		return nil, context.Cause(c.ctx)
	}
}

// claim ends the wait for a reply, and returns its channel if there was one.
func (c *Client) claim(id string) chan<- *signaling.ServerFrame {
	c.mu.Lock()
	defer c.mu.Unlock()
	replies := c.requests[id]
	delete(c.requests, id)
	return replies
}
