package turnserver

import (
	"encoding/binary"
	"math/rand/v2"
	"net"
	"net/netip"

	"github.com/pion/stun/v4"

	"switchboard/internal/udp"
)

// The frames that carry data are written here, since pion's encoders allocate. See RFC 8656, sections 11 and 12.4.
const (
	channelHeaderSize, stunHeaderSize = 4, 20
	magicCookie                       = 0x2112a442

	// A datagram that fills its buffer may have been cut.
	maxFrame = udp.MaxSize - 4
	// This leaves room for the headers of a data indication from an IPv6 peer.
	maxPayload = maxFrame - stunHeaderSize - 28
)

func isChannelData(frame []byte) bool { return frame[0]>>6 == 1 }

func padded(size int) int { return (size + 3) &^ 3 }

func appendPadding(frame []byte) []byte {
	return append(frame, make([]byte, padded(len(frame))-len(frame))...)
}

func appendHeader(frame []byte, kind uint16, size int) []byte {
	return binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(frame, kind), uint16(size))
}

// dataIndication builds the frame in room, which is empty.
func dataIndication(room []byte, from netip.AddrPort, payload []byte) []byte {
	size, family := from.Addr().BitLen()/8, uint16(1)
	if size > net.IPv4len {
		family = 2
	}
	frame := appendHeader(room, stun.NewType(stun.MethodData, stun.ClassIndication).Value(), 12+size+padded(len(payload)))
	frame = binary.BigEndian.AppendUint32(frame, magicCookie)
	frame = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(frame, rand.Uint32()), rand.Uint64()) //nolint:gosec // Nobody answers an indication.
	frame = appendHeader(frame, stun.AttrXORPeerAddress.Value(), 4+size)
	frame = appendHeader(frame, family, int(from.Port()^magicCookie>>16))
	address := from.Addr().As16()
	for i, b := range address[len(address)-size:] {
		frame = append(frame, b^frame[4+i])
	}
	return appendPadding(append(appendHeader(frame, stun.AttrData.Value(), len(payload)), payload...))
}

// addressOf keeps an IPv4 address in IPv6's form as it is, so that it matches no rule by mistake.
func addressOf(ip net.IP) netip.Addr {
	address, _ := netip.AddrFromSlice(ip)
	return address
}
