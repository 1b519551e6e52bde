// Package codec reads what forwarding needs to know of a video payload. With end-to-end encryption
// only the descriptor and the first 10 bytes of a VP8 key frame are plain, so it reads no more.
package codec

import (
	"encoding/binary"

	"github.com/pion/rtp/codecs"
)

// Info describes one packet.
type Info struct {
	// Start is set for the first packet of a VP8 frame, and Key for the first of a key frame of any codec.
	Start, Key bool
	// Temporal is the frame's temporal layer. With Sync, the frame depends on the base layer alone.
	Temporal uint8
	Sync     bool
	// Width is that of a VP8 key frame.
	Width uint16
	// PictureID counts frames, and BaseIndex those of the base layer. VP8 calls the latter TL0PICIDX.
	PictureID uint16
	BaseIndex uint8

	pictureIDSize uint8 // The descriptor has it at offset 2, and the base index after it.
	hasBaseIndex  bool
}

// Parser reads a payload that is not empty. It gives the zero Info for one that it cannot read.
type Parser func(payload []byte) Info

// ParserOf takes a codec's name in upper case. Every packet of any other codec is a place to start, as with audio.
func ParserOf(name string) Parser {
	switch name {
	case "VP8":
		return parseVP8
	case "VP9":
		return parseVP9
	case "H264":
		return parseH264
	case "AV1":
		return parseAV1
	}
	return func([]byte) Info { return Info{Key: true} }
}

// parseVP8 follows RFC 7741.
func parseVP8(payload []byte) Info {
	var p codecs.VP8Packet
	frame, err := p.Unmarshal(payload)
	if err != nil {
		return Info{}
	}
	info := Info{Start: p.S == 1 && p.PID == 0, Temporal: p.TID, Sync: p.Y == 1, PictureID: p.PictureID, BaseIndex: p.TL0PICIDX, hasBaseIndex: p.L == 1}
	if p.I == 1 {
		info.pictureIDSize = 1 + payload[2]>>7
	}
	info.Key = info.Start && len(frame) > 0 && frame[0]&1 == 0
	if info.Key && len(frame) >= 10 {
		info.Width = binary.LittleEndian.Uint16(frame[6:]) & 0x3fff
	}
	return info
}

// Renumber adds to the picture id and the base index in a copy of the payload, if it has them.
func (i *Info) Renumber(payload []byte, pictures uint16, bases uint8) {
	switch i.pictureIDSize {
	case 1:
		payload[2] = byte(i.PictureID+pictures) & 0x7f
	case 2:
		binary.BigEndian.PutUint16(payload[2:], (i.PictureID+pictures)|0x8000)
	}
	if i.hasBaseIndex {
		payload[2+i.pictureIDSize] = i.BaseIndex + bases
	}
}

// parseVP9 follows RFC 9628: a key frame begins without prediction, in the lowest spatial layer.
func parseVP9(payload []byte) Info {
	const hasPictureID, predicted, hasLayers, begins = 0x80, 0x40, 0x20, 0x08
	flags, at := payload[0], 1
	if flags&hasPictureID != 0 && len(payload) > at {
		at += 1 + int(payload[at]>>7)
	}
	lowest := flags&hasLayers == 0 || (len(payload) > at && payload[at]&0x0e == 0)
	return Info{Key: flags&predicted == 0 && flags&begins != 0 && lowest}
}

// parseH264 follows RFC 6184. A decoder can start only at the sequence parameters, which come before each key frame.
func parseH264(payload []byte) Info {
	const sequenceParameters, aggregate = 7, 24
	if kind := payload[0] & 0x1f; kind != aggregate {
		return Info{Key: kind == sequenceParameters}
	}
	for rest := payload[1:]; len(rest) > 2; rest = rest[min(len(rest), 2+int(binary.BigEndian.Uint16(rest))):] {
		if rest[2]&0x1f == sequenceParameters {
			return Info{Key: true}
		}
	}
	return Info{}
}

// parseAV1 reads the flag for a new coded sequence in the aggregation header.
func parseAV1(payload []byte) Info {
	const continues, newSequence = 0x80, 0x08
	return Info{Key: payload[0]&(continues|newSequence) == newSequence}
}
