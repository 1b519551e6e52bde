package transport

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pion/dtls/v3"
	"github.com/pion/transport/v5/deadline"
	"golang.org/x/time/rate"

	"switchboard/hub/media/sfu/internal/stats"
	"switchboard/internal/clock"
	"switchboard/internal/logs"
)

const (
	handshakeTimeout = 15 * time.Second
	flightInterval   = 200 * time.Millisecond

	// A connection may send so many DTLS packets, which carry its data channels.
	recordRate, recordBurst = 200, 400
	maxWaitingRecords       = 64
)

var errWrongFingerprint = errors.New("the certificate is not the one in the SDP")

// serveDTLS returns when the connection is over.
func (c *Conn) serveDTLS(remote Remote) stats.End {
	var mismatch atomic.Bool
	secured, err := c.newDTLS(remote, func(chain [][]byte, _ [][]*x509.Certificate) error {
		if len(chain) == 0 || !hasFingerprint(chain[0], remote.Fingerprints) {
			mismatch.Store(true)
			return errWrongFingerprint
		}
		return nil
	})
	if err != nil {
		return stats.HandshakeFailed
	}
	// A second Close would return before the first has sent its close_notify.
	hangUp := sync.OnceFunc(func() { _ = secured.Close() })
	defer hangUp()
	ctx, cancel := clock.WithTimeout(c.ctx, c.port.Clock, handshakeTimeout)
	err = secured.HandshakeContext(ctx)
	cancel()
	if err == nil {
		err = c.startSRTP(secured, remote.Passive)
	}
	if mismatch.Load() {
		return stats.WrongFingerprint
	} else if err != nil {
		c.port.Log.Debug("a media handshake has failed", "problem", err)
		return stats.HandshakeFailed
	}
	c.port.Stats.Connect()
	c.handler.Connected()
	defer context.AfterFunc(c.ctx, hangUp)()
	c.serveData(secured)
	return stats.ClosedByClient
}

func (c *Conn) newDTLS(remote Remote, verify func([][]byte, [][]*x509.Certificate) error) (*dtls.Conn, error) {
	var asClient []dtls.ClientOption
	// ICE has proven the client's address, so no cookie needs to.
	asServer := []dtls.ServerOption{dtls.WithClientAuth(dtls.RequireAnyClientCert), dtls.WithInsecureSkipVerifyHello(true)}
	for _, option := range []dtls.Option{
		dtls.WithCertificates(c.port.certificate), dtls.WithLoggerFactory(logs.SilentPion{}), dtls.WithFlightInterval(flightInterval),
		dtls.WithInsecureSkipVerify(true), dtls.WithVerifyPeerCertificate(verify), // There is no authority, only the fingerprint.
		dtls.WithSRTPProtectionProfiles(dtls.SRTP_AEAD_AES_128_GCM, dtls.SRTP_AEAD_AES_256_GCM, dtls.SRTP_AES128_CM_HMAC_SHA1_80),
	} {
		asClient, asServer = append(asClient, option), append(asServer, option)
	}
	if remote.Passive {
		return dtls.ClientWithOptions(c.records, c.records.LocalAddr(), asClient...)
	}
	return dtls.ServerWithOptions(c.records, c.records.LocalAddr(), asServer...)
}

func (c *Conn) receiveDTLS(now time.Time, packet []byte) {
	if c.established.Load() && hasPlainAlert(packet) {
		c.port.Stats.Drop(stats.Unauthenticated)
		return
	}
	if c.records.limiter.AllowN(now, 1) {
		select {
		case c.records.waiting <- bytes.Clone(packet):
			return
		default:
		}
	}
	c.port.Stats.Drop(stats.DataFlood)
}

// hasPlainAlert finds a record that anyone could forge to end a connection: one of epoch 0 that is no part of a handshake.
func hasPlainAlert(packet []byte) bool {
	const headerSize, changeCipherSpec, handshake = 13, 20, 22
	for len(packet) >= headerSize {
		if packet[3] == 0 && packet[4] == 0 && packet[0] != changeCipherSpec && packet[0] != handshake {
			return true
		}
		packet = packet[min(len(packet), headerSize+int(packet[11])<<8+int(packet[12])):]
	}
	return false
}

// recordPipe is the net.PacketConn between the port and pion's DTLS.
type recordPipe struct {
	conn     *Conn
	waiting  chan []byte
	limiter  *rate.Limiter
	deadline *deadline.Deadline
}

func newRecordPipe(c *Conn) *recordPipe {
	return &recordPipe{c, make(chan []byte, maxWaitingRecords), rate.NewLimiter(recordRate, recordBurst), deadline.New()}
}

func (r *recordPipe) ReadFrom(buffer []byte) (int, net.Addr, error) {
	select {
	case packet := <-r.waiting:
		return copy(buffer, packet), r.LocalAddr(), nil
	case <-r.deadline.Done():
		return 0, nil, os.ErrDeadlineExceeded
	case <-r.conn.finished:
		return 0, nil, net.ErrClosed
	}
}

func (r *recordPipe) WriteTo(packet []byte, _ net.Addr) (int, error) {
	if on := r.conn.selected.Load(); on != nil && len(packet) > 0 && len(packet) <= MaxPacket {
		b := r.conn.port.Batch()
		b.sendCopy(on, packet)
		r.conn.port.Flush(b)
	}
	return len(packet), nil
}

func (r *recordPipe) SetReadDeadline(t time.Time) error {
	r.deadline.Set(t)
	return nil
}

func (r *recordPipe) SetDeadline(t time.Time) error  { return r.SetReadDeadline(t) }
func (*recordPipe) SetWriteDeadline(time.Time) error { return nil }
func (*recordPipe) LocalAddr() net.Addr              { return &net.UDPAddr{} }
func (*recordPipe) Close() error                     { return nil }
