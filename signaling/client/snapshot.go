package client

import (
	"errors"
	"slices"

	"switchboard/signaling"
)

// Snapshot lets another Client, in any process, go on with a session. It holds
// the resume id, so keep it secret. It encodes as JSON.
type Snapshot struct {
	Hello signaling.HelloReply `json:"hello"`
	// The rest is set only by Suspend.
	Received    *uint64  `json:"received,omitzero"`
	Accepted    uint64   `json:"accepted,omitzero"` // by the server's count, before Unconfirmed
	Unconfirmed [][]byte `json:"unconfirmed,omitzero"`
	Written     uint64   `json:"written,omitzero"` // how many of those
}

// Bookmark returns a Snapshot that stays valid while the client runs. A session
// restored from it goes on as for a client that does not count.
func (c *Client) Bookmark() Snapshot { return Snapshot{Hello: c.lastHello()} }

// Suspend drops the connection without a bye, and returns an exact Snapshot.
// Next still returns the events that had arrived.
func (c *Client) Suspend() Snapshot {
	c.cancel(ErrClosed)
	<-c.stopped
	o := &c.outbox
	o.mu.Lock()
	defer o.mu.Unlock()
	o.sealed = true
	return Snapshot{
		Hello: c.lastHello(), Received: c.received,
		Accepted: o.confirmed - o.offset, Unconfirmed: slices.Clone(o.frames), Written: o.written - o.confirmed,
	}
}

// Restore goes on with a session. It does not block: the client starts out
// interrupted, and Next reports whether it could resume.
func Restore(serverURL string, snapshot Snapshot, options Options) (*Client, error) {
	if snapshot.Hello.ResumeID == "" || snapshot.Written > uint64(len(snapshot.Unconfirmed)) {
		return nil, errors.New("the snapshot is incomplete")
	}
	c, err := newClient(serverURL, options)
	if err != nil {
		return nil, err
	}
	c.hello, c.received = snapshot.Hello, snapshot.Received
	c.outbox.confirmed, c.outbox.written = snapshot.Accepted, snapshot.Accepted+snapshot.Written
	for _, frame := range snapshot.Unconfirmed {
		c.outbox.push(frame)
	}
	go c.run(nil)
	return c, nil
}
