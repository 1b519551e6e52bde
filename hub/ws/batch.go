package ws

import (
	"bufio"
	"encoding/binary"
	"io"
	"net"

	"github.com/gorilla/websocket"

	"switchboard/internal/socket"
)

const (
	maxCopiedBytes = 8 << 10  // up to this size, copying a payload costs less than another entry in the write vector
	maxBufferBytes = 16 << 10 // no more is copied, since a stalled writer keeps its buffer
)

// batch is the WebSocket frames of one write.
type batch struct {
	frames [][]byte // taken from the hub
	buffer []byte   // headers and small payloads
	cut    int      // buffer[cut:] is not in vector yet
	vector net.Buffers
}

// addFrames adds each of b.frames as a text message.
func (b *batch) addFrames() (count, size int) {
	for _, frame := range b.frames {
		b.add(websocket.TextMessage, frame)
		size += len(frame)
	}
	count = len(b.frames)
	clear(b.frames)
	b.frames = b.frames[:0]
	return count, size
}

// add may keep payload until the write.
func (b *batch) add(opcode byte, payload []byte) {
	if len(payload) <= maxCopiedBytes && len(b.buffer) < maxBufferBytes {
		b.addCopy(opcode, payload)
		return
	}
	b.addHeader(opcode, len(payload))
	b.vector = append(b.vector, b.buffer[b.cut:], payload)
	b.cut = len(b.buffer)
}

func (b *batch) addCopy(opcode byte, payload []byte) {
	b.addHeader(opcode, len(payload))
	b.buffer = append(b.buffer, payload...)
}

// addHeader follows RFC 6455, section 5.2, for a final and unmasked frame.
func (b *batch) addHeader(opcode byte, length int) {
	const final = 0x80
	switch size := uint64(length); {
	case size < 126:
		b.buffer = append(b.buffer, final|opcode, byte(size))
	case size < 1<<16:
		b.buffer = binary.BigEndian.AppendUint16(append(b.buffer, final|opcode, 126), uint16(size))
	default:
		b.buffer = binary.BigEndian.AppendUint64(append(b.buffer, final|opcode, 127), size)
	}
}

// writeTo sends the batch, if it holds anything, and empties it.
func (b *batch) writeTo(w io.Writer) (err error) {
	if len(b.vector) > 0 {
		b.vector = append(b.vector, b.buffer[b.cut:])
		err = writeVector(w, b.vector)
		clear(b.vector)
	} else if len(b.buffer) > 0 {
		_, err = w.Write(b.buffer)
	}
	b.buffer, b.cut, b.vector = b.buffer[:0], 0, b.vector[:0]
	return err
}

func writeVector(w io.Writer, vector net.Buffers) error {
	if plain, ok := w.(*socket.Socket); ok {
		return plain.WriteVector(vector)
	}
	// TLS would make a record and a system call of each entry.
	whole := bufio.NewWriterSize(w, maxBufferBytes)
	_, _ = vector.WriteTo(whole) // Flush repeats the error
	return whole.Flush()
}
