// Package stats counts what a media server carries, and why it drops packets and ends connections.
package stats

import "sync/atomic"

// Drop is why a packet or a message was not served.
type Drop int

// The reasons for drops. docs/media.md explains each.
const (
	Malformed Drop = iota
	UnknownAddress
	BlockedAddress
	UnprovenAddress
	WrongCredentials
	STUNOrTURN
	Early
	Unauthenticated
	Replayed
	UnknownSSRC
	OverBitrate
	FeedbackFlood
	ResendLimit
	DataFlood
	DataTooLarge
	DataBacklog
	DataAborted
	TCPBacklog
	TCPIdle
	TCPLimit
	NonceReuse
	SendFailed
	Overload
	drops
)

func (d Drop) String() string {
	return [drops]string{
		"malformed", "unknown_address", "blocked_address", "unproven_address", "wrong_credentials", "stun_or_turn", "early",
		"unauthenticated", "replayed", "unknown_ssrc", "over_bitrate", "feedback_flood", "resend_limit", "data_flood",
		"data_too_large", "data_backlog", "data_aborted", "tcp_backlog", "tcp_idle", "tcp_limit", "nonce_reuse", "send_failed", "overload",
	}[d]
}

// End is why a connection has ended.
type End int

// The reasons for ends. docs/media.md explains each.
const (
	Closed End = iota
	ClosedByClient
	Unanswered
	NeverReached
	TimedOut
	HandshakeFailed
	WrongFingerprint
	TooManyChannels
	Panicked
	ends
)

func (e End) String() string {
	return [ends]string{
		"closed", "closed_by_client", "unanswered", "never_reached", "timed_out", "handshake_failed", "wrong_fingerprint", "too_many_channels", "panicked",
	}[e]
}

// Counters count from the start.
type Counters struct {
	PacketsIn, BytesIn, PacketsOut, BytesOut atomic.Uint64
	// Connected counts the connections that have finished their handshake.
	Connected atomic.Uint64
	// UnreachedInARow counts those that never reached the port since the last of them.
	UnreachedInARow atomic.Uint64
	// Missed counts the gaps in publishers' packets, and Repaired those that were filled.
	Missed, Repaired atomic.Uint64
	// LostToViewers counts the packets that viewers have reported as lost, and Resent those that were sent again.
	LostToViewers, Resent atomic.Uint64
	KeyFrameRequests      atomic.Uint64

	drops [drops]atomic.Uint64
	ends  [ends]atomic.Uint64
}

// Drop counts one drop.
func (c *Counters) Drop(reason Drop) { c.drops[reason].Add(1) }

// End counts one end.
func (c *Counters) End(reason End) {
	c.ends[reason].Add(1)
	if reason == NeverReached {
		c.UnreachedInARow.Add(1)
	}
}

// Connect counts a connection that has finished its handshake.
func (c *Counters) Connect() {
	c.Connected.Add(1)
	c.UnreachedInARow.Store(0)
}

// Reasons returns the counts of all drops and ends by their names.
func (c *Counters) Reasons() (dropped, ended map[string]uint64) {
	dropped, ended = map[string]uint64{}, map[string]uint64{}
	for reason := range drops {
		dropped[reason.String()] = c.drops[reason].Load()
	}
	for reason := range ends {
		ended[reason.String()] = c.ends[reason].Load()
	}
	return dropped, ended
}
