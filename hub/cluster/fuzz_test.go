package cluster

import (
	"reflect"
	"testing"

	"switchboard/internal/mesh"
)

func FuzzPackets(f *testing.F) {
	sample := packet{flags: flagWantAck, stream: 7, first: 1 << 40, lost: []mesh.Topic{3}, entries: []mesh.Entry{{Seq: 2, Topics: []mesh.Topic{1, 2}, Payload: []byte("x")}}}
	f.Add(sample.append(envelope{kind: packetStream, from: "node1", parts: 1}.append(nil)))
	f.Fuzz(func(t *testing.T, data []byte) {
		e, body, ok := openEnvelope(data)
		if !ok {
			return
		}
		if p, ok := readPacket(reassembly{}.add(e, body)); ok {
			if again, _ := readPacket(p.append(nil)); !reflect.DeepEqual(again, p) {
				t.Fatalf("%+v comes back as %+v", p, again)
			}
		}
	})
}
