package sfu

import (
	"context"
	"fmt"
	"math/rand/v2"

	"github.com/pion/rtcp"

	"switchboard/hub/media"
	"switchboard/hub/media/sfu/internal/negotiation"
	"switchboard/hub/media/sfu/internal/stats"
	"switchboard/hub/media/sfu/internal/transport"
	"switchboard/signaling"
)

// A compound RTCP packet has a few parts for each SSRC.
const maxRTCPParts = 24

// connection is what publishers and subscribers have in common.
type connection struct {
	server   *Server
	conn     *transport.Conn
	listener media.Listener
	// They are fixed at the first SDP, since a later one must not look like an ICE restart.
	local negotiation.Local
}

// Trickle does nothing: a lite server learns a client's addresses from its checks.
func (*connection) Trickle(context.Context, media.Candidate) error { return nil }

func (c *connection) Close() { c.conn.Close() }

// nextLocal is for the next SDP.
func (c *connection) nextLocal() negotiation.Local {
	if c.local.Version == 0 {
		c.local = negotiation.Local{
			Ufrag: c.conn.Ufrag, Password: c.conn.Password, Fingerprint: c.server.port.Fingerprint(),
			Addresses: c.server.candidates.Addresses(), SessionID: rand.Uint64() >> 2, //nolint:gosec // It is no secret.
		}
	}
	c.local.Version++
	return c.local
}

func (c *connection) logEnd(reason stats.End, sessionID string) {
	log := c.server.log
	switch reason {
	case stats.NeverReached:
		log.Warn("a client has never reached the media port", "session", sessionID, "candidates", fmt.Sprint(c.server.candidates.Addresses()),
			"cure", "if it happens to many, open the port for UDP and TCP, and check that [mcu] publicaddress is how clients reach this machine")
	case stats.HandshakeFailed, stats.WrongFingerprint, stats.TooManyChannels:
		log.Info("a media connection was refused", "session", sessionID, "reason", reason.String())
	default:
		log.Debug("a media connection has ended", "session", sessionID, "reason", reason.String())
	}
}

func invalidSDP(cause error) error {
	return signaling.Errorf(signaling.CodeInvalidSDP, "The SDP cannot be used: %.200s.", cause)
}

// eachRTCP splits a compound packet.
func (c *connection) eachRTCP(compound []byte, handle func(header rtcp.Header, packet []byte)) {
	for parts := 0; len(compound) > 0; parts++ {
		var header rtcp.Header
		err := header.Unmarshal(compound)
		size := 4 * (int(header.Length) + 1)
		if err != nil || size > len(compound) {
			c.server.stats.Drop(stats.Malformed)
			return
		} else if parts == maxRTCPParts {
			c.server.stats.Drop(stats.FeedbackFlood)
			return
		}
		handle(header, compound[:size])
		compound = compound[size:]
	}
}

func (c *connection) send(b *transport.Batch, packets ...rtcp.Packet) {
	if compound, err := rtcp.Marshal(packets); err == nil {
		c.conn.SendRTCP(b, compound)
	} else {
		c.server.stats.Drop(stats.SendFailed)
	}
}
