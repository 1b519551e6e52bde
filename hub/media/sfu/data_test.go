package sfu_test

import (
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/pion/datachannel"
	"github.com/pion/logging"
	"github.com/pion/sctp"

	. "switchboard/internal/testkit"
)

func quiet() *logging.DefaultLoggerFactory { return &logging.DefaultLoggerFactory{Writer: io.Discard} }

func (c *client) associate() *sctp.Association {
	association := Must(sctp.ClientContext(c.rig.Context(), sctp.WithNetConn(c.DTLS), sctp.WithLoggerFactory(quiet()), sctp.WithMaxReceiveBufferSize(32<<10)))
	c.rig.Cleanup(func() { association.Close() })
	return association
}

func open(association *sctp.Association, id uint16, label string) *datachannel.DataChannel {
	return Must(datachannel.Dial(association, id, &datachannel.Config{Label: label, LoggerFactory: quiet()}))
}

func (s *subscriber) acceptChannel() *datachannel.DataChannel {
	channel := Must(datachannel.Accept(s.associate(), &datachannel.Config{LoggerFactory: quiet()}))
	equal(s.rig, "the channel", fmt.Sprint(channel.Label, channel.StreamIdentifier()), "JanusDataChannel1")
	return channel
}

func say(channel *datachannel.DataChannel, texts ...string) {
	for _, text := range texts {
		Must(channel.WriteDataChannel([]byte(text), true))
	}
}

func expect(t testing.TB, channel *datachannel.DataChannel, texts ...string) {
	t.Helper()
	defer channel.SetReadDeadline(time.Time{}) //nolint:errcheck // It only ends a goroutine.
	buffer := make([]byte, 64<<10)
	for _, want := range texts {
		Must(0, channel.SetReadDeadline(time.Now().Add(Patience)))
		if n, isText, err := channel.ReadDataChannel(buffer); err != nil || !isText || string(buffer[:n]) != want {
			t.Fatalf("got %.40q, text: %t, %v; want %.40q", buffer[:n], isText, err, want)
		}
	}
}

func TestDataOfEveryChannelReachesSubscribersAndStatesReachNewcomers(t *testing.T) {
	p := newRig(t).publish(1)
	association, early := p.associate(), p.subscribe().acceptChannel()
	status, other := open(association, 0, "status"), open(association, 2, "simplewebrtc")
	said := []string{`{"type":"audioOn"}`, `{"type":"speaking"}`, `{"type":"nickChanged","payload":{"name":"Zoë"}}`, `{"type":"audioOff"}`, "no JSON", ""}
	say(status, said...)
	expect(t, early, said...)
	say(early, "It goes nowhere.")
	Must(other.WriteDataChannel([]byte("binary"), false))
	expect(t, early, "binary")

	late := p.subscribe().acceptChannel()
	expect(t, late, said[3], said[1], said[2])
	say(status, strings.Repeat("x", 16<<10), strings.Repeat("y", 16<<10+1), "end")
	for _, channel := range []*datachannel.DataChannel{early, late} {
		expect(t, channel, strings.Repeat("x", 16<<10), "end")
	}
	p.rig.awaitDrop("data_too_large", 1)
}

func TestFloodOfDataIsSlowedAndSparesThoseWhoRead(t *testing.T) {
	r := newRig(t)
	p := r.publish(1)
	status, reader := open(p.associate(), 0, "status"), p.subscribe().acceptChannel()
	p.subscribe().acceptChannel() // It never reads.
	text := strings.Repeat("x", 16<<10)
	timers := r.clock.Started()
	for range 16 { // That is the allowance.
		say(status, text)
		expect(t, reader, text)
	}
	say(status, text)
	Eventually(t, "the wait", func() bool { return r.clock.Started() > timers })
	for range 8 {
		r.clock.Advance(500 * time.Millisecond)
		expect(t, reader, text)
		timers = r.clock.Started()
		say(status, text)
		Eventually(t, "the wait", func() bool { return r.clock.Started() > timers })
	}
	r.awaitDrop("data_backlog", 1)
}

func TestClientFarAheadWithTinyMessagesLosesOnlyItsChannels(t *testing.T) {
	r := newRig(t)
	p := r.publish(1)
	status := open(p.associate(), 0, "status")
	for range 2000 {
		_, _ = status.WriteDataChannel([]byte("x"), true)
	}
	Eventually(t, "the abort", func() bool {
		r.clock.Advance(5 * time.Millisecond) // The packets have a limit too.
		return r.Status().Dropped["data_aborted"] > 0
	})
	p.subscribe().hears()
}

func TestTooManyChannelsEndTheirConnection(t *testing.T) {
	r := newRig(t)
	p := r.publish(1)
	greedy, other := p.subscribe(), p.subscribe()
	association := greedy.associate()
	for i := range uint16(17) {
		channel := open(association, 2*i, "status")
		if i < 8 { // Closing gives no room back.
			Must(0, channel.Close())
		}
	}
	r.awaitEnd("too_many_channels")
	other.hears()
}

func TestMediaOutlivesItsDataChannels(t *testing.T) {
	p := newRig(t).publish(1)
	s := p.subscribe()
	Must(sctp.ClientContext(t.Context(), sctp.WithNetConn(keptOpen{s.DTLS}), sctp.WithLoggerFactory(quiet()))).Abort("over")
	s.sync()
	s.hears()
	s.hangUp()
	p.rig.awaitEnd("closed_by_client")
}

type keptOpen struct{ net.Conn }

func (keptOpen) Close() error { return nil }
