package udp

import (
	"context"
	"net/netip"
	"sync"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// One Poll reads at most so many batches, so that a flood cannot hold up its caller.
const maxPolledBatches = 256

// Deferred is a further socket of a port, whose datagrams wake nobody. They wait for Poll.
// Waking a thread costs as much as sending several packets, and some datagrams are in no hurry.
type Deferred struct {
	ipv6   bool
	reader *reader

	mu sync.Mutex
	fd int // It is negative once the socket is closed.
}

// Defer diverts the datagrams whose first two bytes have a value under a mask. If the kernel cannot do that, they stay where they are.
func Defer(ctx context.Context, network string, address netip.AddrPort, sockets []*Socket, mask, value uint16) *Deferred {
	d := &Deferred{fd: -1, reader: newReader()}
	extra, err := listenShared(ctx, network, address)
	if err != nil {
		return d
	}
	defer extra.Close() // Only the copy of its descriptor stays, which Go's poller does not watch.
	program := steering(len(sockets), mask, value)
	_ = extra.raw.Control(func(fd uintptr) {
		copied, err := unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0)
		if err != nil {
			return
		} else if unix.SetsockoptSockFprog(copied, unix.SOL_SOCKET, unix.SO_ATTACH_REUSEPORT_CBPF, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}) != nil {
			_ = unix.Close(copied)
			return
		}
		d.fd, d.ipv6 = copied, extra.ipv6
	})
	return d
}

// steering returns a program that gives a datagram's socket by its place in the order of binding.
// It has to spread the other datagrams too, and does so by their source port.
func steering(sockets int, mask, value uint16) (program []unix.SockFilter) {
	const ipHeader = 1<<32 - 0x100000         // SKF_NET_OFF; plain offsets count from the UDP payload.
	raw, _ := bpf.Assemble([]bpf.Instruction{ // They are valid.
		bpf.LoadAbsolute{Off: 0, Size: 2},
		bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: uint32(mask)},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(value), SkipTrue: 1},
		bpf.RetConstant{Val: uint32(sockets)},
		bpf.LoadConstant{Dst: bpf.RegX, Val: 40}, // This is the length of IPv6's header.
		bpf.LoadAbsolute{Off: ipHeader, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpGreaterOrEqual, Val: 6 << 4, SkipTrue: 1},
		bpf.LoadMemShift{Off: ipHeader},
		bpf.LoadIndirect{Off: ipHeader, Size: 2},
		bpf.ALUOpConstant{Op: bpf.ALUOpMul, Val: 0x9e3779b1}, // Some systems use only even ports.
		bpf.ALUOpConstant{Op: bpf.ALUOpShiftRight, Val: 16},
		bpf.ALUOpConstant{Op: bpf.ALUOpMod, Val: uint32(sockets)},
		bpf.RetA{},
	})
	for _, instruction := range raw {
		program = append(program, unix.SockFilter{Code: instruction.Op, Jt: instruction.Jt, Jf: instruction.Jf, K: instruction.K})
	}
	return program
}

// Poll passes on what has come.
func (d *Deferred) Poll(handle func([]Datagram)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for batches := 0; d.fd >= 0 && batches < maxPolledBatches; batches++ {
		datagrams, _ := d.reader.read(uintptr(d.fd), d.ipv6)
		handle(datagrams)
		if len(datagrams) < readBatch {
			return
		}
	}
}

// Close ends it.
func (d *Deferred) Close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.fd >= 0 {
		_ = unix.Close(d.fd)
		d.fd = -1
	}
}
