// Package media runs calls through a media server. Each session publishes its
// streams once, and has one more connection for each stream that it watches.
package media

import (
	"context"
	"errors"
	"net/netip"
)

// Server forwards media. Its methods, and those of what it returns, give up when their context ends.
// An error that is a *signaling.Error goes to the client as it is.
type Server interface {
	// Publish opens a connection that takes a stream. Its offer comes through Publisher.Answer.
	Publish(ctx context.Context, stream Stream, listener Listener) (Publisher, error)
}

// AddressFilter is a Server that learns clients' addresses from their packets, and not from their candidates.
type AddressFilter interface {
	// FilterAddresses sets which addresses the server may talk to from now on.
	FilterAddresses(admits func(netip.Addr) bool)
}

// ErrUnavailable is returned while a Server cannot be reached.
var ErrUnavailable = errors.New("the media server is not connected")

// Stream is what a session publishes.
type Stream struct {
	SessionID string
	Screen    bool
	Bitrate   int // the most bits per second
	Codecs
}

// Codecs are a publisher's wishes. Those that are empty are the server's choice.
type Codecs struct {
	AudioCodec  string `json:"audiocodec"`
	VideoCodec  string `json:"videocodec"`
	VP9Profile  string `json:"vp9profile"`
	H264Profile string `json:"h264profile"`
}

// Candidate is an ICE candidate.
type Candidate struct {
	Candidate string  `json:"candidate"`
	Mid       *string `json:"sdpMid,omitempty"`
	LineIndex *int    `json:"sdpMLineIndex,omitempty"`
}

// Selection is which parts of a stream a viewer gets. What is nil stays as it is.
type Selection struct {
	Substream *int  `json:"substream,omitempty"`
	Temporal  *int  `json:"temporal,omitempty"`
	Audio     *bool `json:"audio,omitempty"`
	Video     *bool `json:"video,omitempty"`
}

// Connection is the server's end of one peer connection.
type Connection interface {
	Trickle(ctx context.Context, candidate Candidate) error
	// Close is called once, also after Listener.Ended. It leaves nothing in the server.
	Close()
}

// Publisher is a connection for which the client makes the offers.
type Publisher interface {
	Connection
	Answer(ctx context.Context, offer string) (answer string, err error)
	// Subscribe works once the publisher is connected. Many may run at once, also beside the other methods.
	Subscribe(ctx context.Context, listener Listener) (_ Subscriber, offer string, err error)
}

// AdaptivePublisher is a Publisher whose server shares each viewer's link among the streams that they watch.
type AdaptivePublisher interface {
	Publisher
	// SubscribeViewer is Subscribe for the session with that id.
	SubscribeViewer(ctx context.Context, viewerID string, listener Listener) (_ Subscriber, offer string, err error)
}

// Subscriber is a connection for which the server makes the offers.
type Subscriber interface {
	Connection
	Start(ctx context.Context, answer string) error
	// Renew makes a new offer on the same connection, or repeats one that is not answered yet.
	Renew(ctx context.Context) (offer string, err error)
	Select(ctx context.Context, selection Selection) error
}

// Listener hears what happens to a connection. Its methods do not block.
type Listener interface {
	Candidate(Candidate)
	// Offer is one that a subscriber has not asked for.
	Offer(sdp string)
	Connected()
	Ended()
}
