// Package rtcclient is a small WebRTC client for loads and tests. It costs little more than the
// server that it calls, and can send any packet. It works only with an ICE-lite server.
package rtcclient

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pion/dtls/v3"
	"github.com/pion/dtls/v3/pkg/crypto/selfsign"
	dtlsnet "github.com/pion/dtls/v3/pkg/net"
	"github.com/pion/logging"
	"github.com/pion/rtcp"
	"github.com/pion/rtp"
	"github.com/pion/srtp/v3"
	"github.com/pion/stun/v4"
	"github.com/pion/transport/v5/packetio"
)

const checkInterval, keepaliveInterval = 200 * time.Millisecond, 2500 * time.Millisecond

// Conn is one peer connection. Its fields may be changed before it is used.
type Conn struct {
	Ufrag, Password string
	Certificate     tls.Certificate
	// Passive makes it the DTLS server.
	Passive bool
	Profile dtls.SRTPProtectionProfile
	// OnRTP and OnRTCP run on the goroutine that reads. What they get is valid until they return.
	OnRTP  func(header *rtp.Header, payload []byte)
	OnRTCP func([]rtcp.Packet)

	// DTLS is there once Connect has returned.
	DTLS *dtls.Conn

	link     net.Conn
	remote   Description
	records  *packetio.Buffer
	answered chan struct{}
	done     chan struct{}
	running  sync.WaitGroup
	inbound  atomic.Pointer[srtp.Context]

	mu       sync.Mutex
	outbound *srtp.Context
}

// New returns a connection with credentials of its own.
func New() (*Conn, error) {
	certificate, err := selfsign.GenerateSelfSigned()
	return &Conn{
		Ufrag: rand.Text()[:8], Password: rand.Text(), Certificate: certificate, Profile: dtls.SRTP_AEAD_AES_128_GCM,
		records: packetio.NewBuffer(), answered: make(chan struct{}, 1), done: make(chan struct{}),
	}, err
}

// Connect takes a link that carries one packet in each read and write. Close must follow even if it fails.
func (c *Conn) Connect(ctx context.Context, link net.Conn, remote Description) (err error) {
	c.link, c.remote = link, remote
	c.running.Go(c.read)
	for reached := false; !reached; {
		_, _ = link.Write(c.Check(remote))
		select {
		case <-c.answered:
			reached = true
		case <-time.After(checkInterval):
		case <-ctx.Done():
			return fmt.Errorf("the media port %s does not answer: %w", link.RemoteAddr(), context.Cause(ctx))
		}
	}
	c.running.Go(c.keepAlive)
	if err := c.handshake(ctx); err != nil {
		return fmt.Errorf("the DTLS handshake fails: %w", err)
	}
	return nil
}

// Check returns a new connectivity check that nominates its path.
func (c *Conn) Check(remote Description) []byte {
	return stun.MustBuild(
		stun.BindingRequest, stun.TransactionID, stun.NewUsername(remote.Ufrag+":"+c.Ufrag), stun.RawAttribute{Type: stun.AttrUseCandidate},
		stun.RawAttribute{Type: stun.AttrICEControlling, Value: make([]byte, 8)}, stun.RawAttribute{Type: stun.AttrPriority, Value: make([]byte, 4)},
		stun.NewShortTermIntegrity(remote.Password), stun.Fingerprint,
	).Raw
}

func (c *Conn) keepAlive() {
	for {
		select {
		case <-time.After(keepaliveInterval):
			_, _ = c.link.Write(c.Check(c.remote))
		case <-c.done:
			return
		}
	}
}

// records is the link as DTLS sees it.
type records struct {
	net.Conn
	waiting *packetio.Buffer
}

func (r records) Read(p []byte) (int, error) {
	n, _, err := r.waiting.Read(p, nil)
	return n, err
}
func (r records) SetReadDeadline(t time.Time) error { return r.waiting.SetReadDeadline(t) }
func (r records) Close() error                      { return r.waiting.Close() }

func (c *Conn) handshake(ctx context.Context) (err error) {
	pipe := dtlsnet.PacketConnFromConn(records{c.link, c.records})
	certificates, profiles, interval := dtls.WithCertificates(c.Certificate), dtls.WithSRTPProtectionProfiles(c.Profile), dtls.WithFlightInterval(checkInterval)
	silent := dtls.WithLoggerFactory(&logging.DefaultLoggerFactory{Writer: io.Discard})
	if c.Passive {
		c.DTLS, err = dtls.ServerWithOptions(pipe, c.link.RemoteAddr(), certificates, profiles, interval, silent)
	} else { // A load has no secrets, so it does not check the server's fingerprint.
		own := dtls.WithGetClientCertificate(func(*dtls.CertificateRequestInfo) (*tls.Certificate, error) { return &c.Certificate, nil })
		c.DTLS, err = dtls.ClientWithOptions(pipe, c.link.RemoteAddr(), own, profiles, interval, silent, dtls.WithInsecureSkipVerify(true))
	}
	if err == nil {
		err = c.DTLS.HandshakeContext(ctx)
	}
	if err != nil {
		return err
	}
	state, _ := c.DTLS.ConnectionState()
	config := srtp.Config{Profile: srtp.ProtectionProfile(c.Profile)}
	if err := config.ExtractSessionKeysFromDTLS(&state, !c.Passive); err != nil {
		return err
	}
	inbound, inErr := srtp.CreateContext(config.Keys.RemoteMasterKey, config.Keys.RemoteMasterSalt, config.Profile)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.outbound, err = srtp.CreateContext(config.Keys.LocalMasterKey, config.Keys.LocalMasterSalt, config.Profile)
	c.inbound.Store(inbound)
	return errors.Join(inErr, err)
}

func (c *Conn) read() {
	defer c.records.Close() //nolint:errcheck // It never fails.
	var header rtp.Header
	for buffer := make([]byte, 1600); ; {
		n, err := c.link.Read(buffer)
		select {
		case <-c.done:
			return
		default:
		}
		switch packet, inbound := buffer[:n], c.inbound.Load(); {
		case errors.Is(err, io.EOF), errors.Is(err, net.ErrClosed):
			return
		case n < 12:
		case packet[0] < 4:
			c.receiveSTUN(packet)
		case packet[0] < 64:
			_, _ = c.records.Write(packet, nil)
		case inbound == nil:
		case packet[1] >= 192 && packet[1] < 224:
			c.receiveRTCP(inbound, packet)
		default:
			c.receiveRTP(inbound, &header, packet)
		}
	}
}

func (c *Conn) receiveRTCP(inbound *srtp.Context, packet []byte) {
	if plain, err := inbound.DecryptRTCP(nil, packet, nil); err == nil && c.OnRTCP != nil {
		if packets, err := rtcp.Unmarshal(plain); err == nil {
			c.OnRTCP(packets)
		}
	}
}

func (c *Conn) receiveRTP(inbound *srtp.Context, header *rtp.Header, packet []byte) {
	plain, err := inbound.DecryptRTP(packet, packet, header)
	if err != nil || c.OnRTP == nil {
		return
	}
	size, _ := header.Unmarshal(plain) // It has been read once.
	payload := plain[size:]
	if header.Padding && len(payload) > 0 {
		payload = payload[:max(0, len(payload)-int(payload[len(payload)-1]))]
	}
	c.OnRTP(header, payload)
}

func (c *Conn) receiveSTUN(packet []byte) {
	m := &stun.Message{Raw: bytes.Clone(packet)}
	switch {
	case m.Decode() != nil:
	case m.Type == stun.BindingRequest:
		_, _ = c.link.Write(stun.MustBuild(stun.BindingSuccess, stun.NewTransactionIDSetter(m.TransactionID), stun.NewShortTermIntegrity(c.Password), stun.Fingerprint).Raw)
	case m.Type == stun.BindingSuccess:
		select {
		case c.answered <- struct{}{}:
		default:
		}
	}
}

// Encrypt returns an RTP or RTCP packet as it would be sent, or nil if it is malformed.
func (c *Conn) Encrypt(plain []byte) (packet []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.outbound == nil || len(plain) < 8:
	case plain[1] >= 192 && plain[1] < 224:
		packet, _ = c.outbound.EncryptRTCP(nil, plain, nil)
	default:
		packet, _ = c.outbound.EncryptRTP(nil, plain, nil)
	}
	return packet
}

// Send takes an RTP or RTCP packet. Like the network, it does not tell whether it arrives.
func (c *Conn) Send(packet interface{ Marshal() ([]byte, error) }) {
	plain, _ := packet.Marshal()
	if encrypted := c.Encrypt(plain); encrypted != nil {
		_, _ = c.link.Write(encrypted)
	}
}

// Close tells the server, and closes the link. It may be called once.
func (c *Conn) Close() {
	if c.DTLS != nil {
		_ = c.DTLS.Close()
	}
	close(c.done)
	if c.link != nil {
		_ = c.link.Close()
	}
	c.running.Wait()
}
