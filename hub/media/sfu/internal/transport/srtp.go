package transport

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/pion/dtls/v3"
	"github.com/pion/rtp"
	"github.com/pion/srtp/v3"
	"golang.org/x/time/rate"

	"switchboard/hub/media/sfu/internal/stats"
)

const (
	replayWindow = 1024
	// Each SSRC that a client uses costs state for as long as the connection lives.
	maxSSRCs = 64
	// Past this step between sequence numbers, the two ends could disagree on the rollover counter.
	maxSequenceStep = 8192
	// A connection may send so many RTCP packets.
	feedbackRate, feedbackBurst = 400, 800
)

// inbound is guarded by Conn.receiving.
type inbound struct {
	context            *srtp.Context
	senders, reporters []uint32 // These are the SSRCs of RTP and of RTCP.
	feedback           *rate.Limiter
}

// outbound is guarded by Conn.sending.
type outbound struct {
	context *srtp.Context
	nonces  []nonces
}

func (c *Conn) startSRTP(secured *dtls.Conn, isClient bool) error {
	profile, hasProfile := secured.SelectedSRTPProtectionProfile()
	state, hasState := secured.ConnectionState()
	if !hasProfile || !hasState {
		return errors.New("the client has no SRTP profile in common with the server")
	}
	config := srtp.Config{Profile: srtp.ProtectionProfile(profile)}
	if err := config.ExtractSessionKeysFromDTLS(&state, isClient); err != nil {
		return err
	}
	keys := config.Keys
	in, err := srtp.CreateContext(keys.RemoteMasterKey, keys.RemoteMasterSalt, config.Profile,
		srtp.SRTPReplayProtection(replayWindow), srtp.SRTCPReplayProtection(replayWindow))
	if err != nil {
		return err
	}
	out, err := srtp.CreateContext(keys.LocalMasterKey, keys.LocalMasterSalt, config.Profile)
	if err != nil {
		return err
	}
	c.inbound, c.outbound = inbound{context: in, feedback: rate.NewLimiter(feedbackRate, feedbackBurst)}, outbound{context: out}
	c.port.mu.Lock()
	defer c.port.mu.Unlock()
	c.established.Store(c.ctx.Err() == nil)
	return c.ctx.Err()
}

func (c *Conn) receiveRTP(b *Batch, on *path, packet []byte) {
	header := &b.received
	headerSize, err := header.Unmarshal(packet)
	if err != nil {
		c.port.Stats.Drop(stats.Malformed)
		return
	} else if !c.handler.Expects(header) {
		c.port.Stats.Drop(stats.UnknownSSRC)
		return
	}
	plain := c.decrypt(b, on, header, packet)
	if plain == nil {
		return
	}
	payload := plain[headerSize:]
	if header.Padding {
		if len(payload) == 0 || int(payload[len(payload)-1]) > len(payload) {
			c.port.Stats.Drop(stats.Malformed)
			return
		}
		payload = payload[:len(payload)-int(payload[len(payload)-1])]
	}
	c.handler.HandleRTP(b, header, payload, len(packet))
}

func (c *Conn) receiveRTCP(b *Batch, on *path, packet []byte) {
	switch plain := c.decrypt(b, on, nil, packet); {
	case plain == nil:
	case c.inbound.feedback.AllowN(b.Now, 1):
		c.handler.HandleRTCP(b, plain)
	default:
		c.port.Stats.Drop(stats.FeedbackFlood)
	}
}

// decrypt works in place, and takes a packet without a header for RTCP. It returns nil for one that it has dropped.
func (c *Conn) decrypt(b *Batch, on *path, header *rtp.Header, packet []byte) (plain []byte) {
	in := &c.inbound
	ssrc, ssrcs := binary.BigEndian.Uint32(packet[4:]), &in.reporters
	if header != nil {
		ssrc, ssrcs = header.SSRC, &in.senders
	}
	c.receiving.Lock()
	defer c.receiving.Unlock()
	known := slices.Contains(*ssrcs, ssrc)
	if !known && len(*ssrcs) == maxSSRCs {
		c.port.Stats.Drop(stats.UnknownSSRC)
		return nil
	}
	var err error
	if header != nil {
		plain, err = in.context.DecryptRTP(packet, packet, header)
	} else {
		plain, err = in.context.DecryptRTCP(packet, packet, &b.control)
	}
	if err != nil {
		c.port.Stats.Drop(whyUndecryptable(err))
		return nil
	} else if !known {
		*ssrcs = append(*ssrcs, ssrc)
	}
	c.follow(on, b.Now)
	return plain
}

// whyUndecryptable goes by the text, since pion does not export its error for a replay.
func whyUndecryptable(err error) stats.Drop {
	if cause := errors.Unwrap(err); cause != nil && cause.Error() == "duplicated packet" {
		return stats.Replayed
	}
	return stats.Unauthenticated
}

// SendRTP encrypts and sends a packet that was built in the batch's last Buffer.
// It refuses one whose SSRC and sequence number have been used, which would reuse a nonce.
func (c *Conn) SendRTP(b *Batch, packet []byte) {
	on := c.selected.Load()
	if on == nil || !c.established.Load() {
		return
	}
	c.sending.Lock()
	defer c.sending.Unlock()
	if !c.outbound.noncesOf(binary.BigEndian.Uint32(packet[8:])).take(binary.BigEndian.Uint16(packet[2:])) {
		c.port.Stats.Drop(stats.NonceReuse)
	} else if packet, err := c.outbound.context.EncryptRTP(packet, packet, &b.sent); err != nil {
		c.port.Stats.Drop(stats.SendFailed)
	} else {
		b.send(on, packet)
	}
}

// SendRTCP encrypts and sends a copy of a compound packet.
func (c *Conn) SendRTCP(b *Batch, compound []byte) {
	on := c.selected.Load()
	if on == nil || !c.established.Load() {
		return
	} else if len(compound) > MaxPacket {
		c.port.Stats.Drop(stats.SendFailed)
		return
	}
	c.sending.Lock()
	defer c.sending.Unlock()
	if packet, err := c.outbound.context.EncryptRTCP(b.Buffer(), compound, &b.control); err != nil {
		c.port.Stats.Drop(stats.SendFailed)
	} else {
		b.send(on, packet)
	}
}

// nonces are the sequence numbers that one SSRC has used. pion's replay detector would do, but
// it shifts its whole window for each packet, which took a twentieth of the server's time.
type nonces struct {
	ssrc    uint32
	started bool
	highest int64
	used    [replayWindow / 64]uint64 // It is a ring of bits.
}

func (o *outbound) noncesOf(ssrc uint32) *nonces {
	for i := range o.nonces {
		if o.nonces[i].ssrc == ssrc {
			return &o.nonces[i]
		}
	}
	o.nonces = append(o.nonces, nonces{ssrc: ssrc})
	return &o.nonces[len(o.nonces)-1]
}

func (n *nonces) take(sequence uint16) bool {
	if !n.started {
		n.started, n.highest = true, int64(sequence)
	}
	step := int64(int16(sequence - uint16(n.highest)))
	index := n.highest + step
	if index < 0 || step <= -replayWindow || step > maxSequenceStep {
		return false
	}
	for ; n.highest < index; n.highest++ {
		word, bit := n.place(n.highest + 1)
		*word &^= bit
	}
	word, bit := n.place(index)
	isFree := *word&bit == 0
	*word |= bit
	return isFree
}

func (n *nonces) place(index int64) (word *uint64, bit uint64) {
	return &n.used[index%replayWindow/64], 1 << (index % 64)
}
