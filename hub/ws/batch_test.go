package ws

import (
	"bytes"
	"slices"
	"testing"
)

// records stands for TLS, where each write is a record and a system call.
type records [][]byte

func (r *records) Write(p []byte) (int, error) {
	*r = append(*r, slices.Clone(p))
	return len(p), nil
}

func TestSmallFramesShareTLSRecords(t *testing.T) {
	var b batch
	var want []byte
	for i := range 1000 {
		frame := bytes.Repeat([]byte{byte(i)}, 100)
		b.frames, want = append(b.frames, frame), append(append(want, 0x81, 100), frame...)
	}
	b.addFrames()
	var written records
	if err := b.writeTo(&written); err != nil || !bytes.Equal(slices.Concat(written...), want) {
		t.Fatal("the frames differ; error:", err)
	}
	if most := len(want)/maxBufferBytes + 2; len(written) > most {
		t.Errorf("%d writes, want at most %d", len(written), most)
	}
}
