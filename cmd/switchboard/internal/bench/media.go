package bench

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pion/rtp"

	"switchboard/internal/rtcclient"
	"switchboard/signaling"
)

const (
	// So many of the clients publish 1 Mbit/s of video and 32 kbit/s of audio, and the others watch them all.
	mediaPublishers = 6
	mediaSettings   = "[mcu]\ntype = builtin\nlisten = 127.0.0.1:0\n"
	connectsAtOnce  = 2
	connectTimeout  = 15 * time.Second
	// A payload ends in the time of its sending, or in zero if it does not count.
	stampSize = 8
)

// mediaCall is the state of the media scenario.
type mediaCall struct {
	*load
	measuring atomic.Bool
	showing   atomic.Int64 // subscribers that have had video
	sending   sync.WaitGroup

	mu    sync.Mutex
	conns []*rtcclient.Conn
}

func media(l *load) figures {
	call, publishing := &mediaCall{load: l}, min(mediaPublishers, len(l.clients)/2)
	ctx, stop := context.WithCancel(l.ctx)
	defer call.close(stop)
	for _, c := range l.clients {
		c.descriptions = make(chan string, 1)
	}
	l.logIn()
	unmet := l.join()
	if err := l.backend.post(l.ctx, l.server.url+"/api/v1/room/"+l.clients[0].room(), []byte(`{"type":"incall","incall":{"incall":7,"all":true}}`)); err != nil {
		l.fail(err)
	}
	publishers, viewers := l.clients[:publishing], l.clients[publishing:]
	l.each("publishing", publishers, connectsAtOnce, func(c *client) error { return call.publish(ctx, c, len(viewers)) })
	subscribers := len(publishers) * len(viewers)
	_, before := l.server.usage()
	l.each("subscribing", viewers, connectsAtOnce, func(c *client) error { return call.watch(ctx, c, publishers) })
	unmet += l.await("waiting for the first frames", &call.showing, int64(subscribers))
	cpu, _ := l.cost(func() {
		call.measuring.Store(true)
		l.steadily(func() { time.Sleep(20 * time.Millisecond) })
		call.measuring.Store(false)
	})
	call.stopSending(stop)
	missing := l.await("waiting for the last packets", &l.delivered, l.expected.Load())
	_, after := l.server.usage()
	return figures{
		cpuPerPacket: microsecondsEach(cpu, l.delivered.Load()), memoryPerSubscriber: float64(max(after-before, 0)) / 1024 / float64(subscribers),
		lost: unmet + missing, medianDelay: l.delays.quantile(0.5), tailDelay: l.delays.quantile(0.99),
	}
}

func (m *mediaCall) stopSending(stop context.CancelFunc) {
	stop()
	m.sending.Wait()
}

func (m *mediaCall) close(stop context.CancelFunc) {
	m.stopSending(stop)
	for _, conn := range m.conns {
		conn.Close()
	}
}

func (m *mediaCall) newConn() (*rtcclient.Conn, error) {
	conn, err := rtcclient.New()
	if err == nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.conns = append(m.conns, conn)
	}
	return conn, err
}

func (c *client) signal(to *client, kind, sdp string) {
	frame, _ := signaling.Encode(object{"type": "message", "message": object{ // It has only strings.
		"recipient": object{"type": "session", "sessionid": to.sessionID}, "data": object{"type": kind, "roomType": "video", "payload": object{"sdp": sdp}},
	}})
	c.write(frame)
}

// takeDescription keeps the SDP of a frame, and reports whether it has one.
func (c *client) takeDescription(frame []byte) bool {
	var decoded struct {
		Message struct {
			Data struct {
				Payload struct {
					SDP string `json:"sdp"`
				} `json:"payload"`
			} `json:"data"`
		} `json:"message"`
	}
	_ = signaling.Decode(frame, &decoded) // Any other frame has none.
	sdp := decoded.Message.Data.Payload.SDP
	if sdp != "" {
		select {
		case c.descriptions <- sdp:
		default:
		}
	}
	return sdp != ""
}

// connect waits for the server's SDP, and lets reply send what that calls for.
func (c *client) connect(ctx context.Context, conn *rtcclient.Conn, reply func(sdp string)) error {
	ctx, cancel := context.WithTimeoutCause(ctx, connectTimeout, errors.New("the server does not answer in time; it needs [mcu] type = builtin"))
	defer cancel()
	var sdp string
	select {
	case sdp = <-c.descriptions:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	remote, err := rtcclient.Describe(sdp)
	if err != nil {
		return fmt.Errorf("%w; the server needs [mcu] type = builtin", err)
	}
	reply(sdp)
	link, err := new(net.Dialer).DialContext(ctx, "udp", remote.Address)
	if err != nil {
		return err
	}
	return conn.Connect(ctx, link, remote)
}

func (m *mediaCall) publish(ctx context.Context, c *client, audience int) error {
	conn, err := m.newConn()
	if err != nil {
		return err
	}
	s := &sender{call: m, conn: conn, audience: int64(audience)}
	conn.OnRTCP = s.hear
	c.signal(c, "offer", withoutData(conn.Offer(1)))
	if err := c.connect(ctx, conn, func(string) {}); err != nil {
		return err
	}
	phase := time.Second / 30 * time.Duration(c.index) / mediaPublishers // Publishers' clocks have nothing to do with each other.
	m.sending.Go(func() { s.sendVideo(ctx, phase) })
	m.sending.Go(func() { s.sendAudio(ctx, phase*3/5) })
	return nil
}

func withoutData(sdp string) string {
	return strings.Replace(sdp, "m=application 9", "m=application 0", 1)
}

func (m *mediaCall) watch(ctx context.Context, c *client, publishers []*client) error {
	for _, publisher := range publishers {
		conn, err := m.newConn()
		if err != nil {
			return err
		}
		var feedback rtcclient.Acknowledger
		showing := false
		conn.OnRTP = func(header *rtp.Header, payload []byte) {
			now := time.Now()
			feedback.Record(conn, header, now)
			if len(payload) < stampSize || header.PayloadType == rtcclient.RTXType {
				return
			} else if header.PayloadType == rtcclient.VideoType && !showing {
				showing = true
				m.showing.Add(1)
			}
			if sent := time.Duration(binary.BigEndian.Uint64(payload[len(payload)-stampSize:])); sent != 0 {
				m.delays.add(now.Sub(m.started) - sent)
				m.delivered.Add(1)
			}
		}
		c.signal(publisher, "requestoffer", "")
		if err := c.connect(ctx, conn, func(offer string) { c.signal(publisher, "answer", withoutData(conn.Answer(offer))) }); err != nil {
			return err
		}
	}
	return nil
}
