package udp

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

const maxSockets = 64

// message is the kernel's struct mmsghdr.
type message struct {
	header unix.Msghdr
	length uint32
}

// control has room for one control message with the packet info of either family.
type control struct {
	header unix.Cmsghdr
	data   [24]byte
}

// name has room for a socket address of either family.
type name [unix.SizeofSockaddrInet6]byte

func (s *Socket) share(raw syscall.RawConn, wildcard bool) error {
	var err error
	failure := raw.Control(func(fd uintptr) {
		err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
		switch {
		case wildcard && s.ipv6:
			err = cmp.Or(err, unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1))
		case wildcard:
			err = cmp.Or(err, unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_PKTINFO, 1))
		}
	})
	return cmp.Or(failure, err)
}

// ReadBuffer returns the bytes that the kernel has granted for datagrams that wait.
func (s *Socket) ReadBuffer() (size int) {
	_ = s.raw.Control(func(fd uintptr) { size, _ = unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF) })
	return size / 2 // Linux reports double, for its own bookkeeping.
}

// transfer cannot block, so the scheduler is not told of it. Telling it would wake its monitor thread.
func transfer(call, fd uintptr, list []message) (int, syscall.Errno) {
	n, _, errno := unix.RawSyscall6(call, fd, uintptr(unsafe.Pointer(&list[0])), uintptr(len(list)), unix.MSG_DONTWAIT, 0, 0) //nolint:gosec // as package unix does
	return int(n), errno
}

type reader struct {
	list      [readBatch]message
	vectors   [readBatch]unix.Iovec
	names     [readBatch]name
	controls  [readBatch]control
	datagrams [readBatch]Datagram
	buffers   [readBatch][MaxSize]byte
}

func newReader() *reader {
	r := new(reader)
	for i := range r.list {
		r.vectors[i].Base = &r.buffers[i][0]
		r.vectors[i].SetLen(MaxSize)
		r.list[i].header = unix.Msghdr{Name: &r.names[i][0], Iov: &r.vectors[i], Iovlen: 1, Control: (*byte)(unsafe.Pointer(&r.controls[i]))} //nolint:gosec // for the kernel
		r.reset(i)
	}
	return r
}

func (r *reader) read(fd uintptr, ipv6 bool) ([]Datagram, syscall.Errno) {
	n, errno := transfer(unix.SYS_RECVMMSG, fd, r.list[:])
	if errno != 0 {
		return nil, errno
	}
	for i := range n {
		r.datagrams[i] = Datagram{r.route(i, ipv6), r.buffers[i][:r.list[i].length]}
		r.reset(i)
	}
	return r.datagrams[:n], 0
}

// Serve passes on each batch that arrives, until the socket is closed.
func (s *Socket) Serve(buffers *Buffers, handle func([]Datagram)) {
	// A batch that is not full has emptied the socket, so the wait begins without another call.
	// After a full one, Read starts again, which is where it notices a close.
	receive := func(fd uintptr) (again bool) {
		r, ok := buffers.readers.Get().(*reader)
		if !ok {
			r = newReader()
		}
		defer buffers.readers.Put(r)
		datagrams, errno := r.read(fd, s.ipv6)
		if errno != 0 {
			return errno != unix.EAGAIN
		}
		handle(datagrams)
		return len(datagrams) == readBatch
	}
	for {
		if s.raw.Read(receive) != nil {
			return
		}
	}
}

func (r *reader) reset(i int) {
	r.list[i].header.Namelen = uint32(len(r.names[i]))
	r.list[i].header.SetControllen(int(unsafe.Sizeof(r.controls[i])))
}

func (r *reader) route(i int, ipv6 bool) (route Route) {
	name, info := &r.names[i], &r.controls[i].data
	remote, local := netip.AddrFrom4([4]byte(name[4:])), netip.AddrFrom4([4]byte(info[4:]))
	if ipv6 {
		remote, local = netip.AddrFrom16([16]byte(name[8:])).Unmap(), netip.AddrFrom16([16]byte(info[:])).Unmap()
	}
	route.Remote = netip.AddrPortFrom(remote, binary.BigEndian.Uint16(name[2:]))
	if r.list[i].header.Controllen > 0 {
		route.Local = local
	}
	return route
}

// Destination is a Route in the kernel's form.
type Destination struct {
	control       control
	name          name
	controlLength int
}

// Destination works for all sockets of the port.
func (s *Socket) Destination(route Route) *Destination {
	d := new(Destination)
	binary.BigEndian.PutUint16(d.name[2:], route.Remote.Port())
	remote, local, size := route.Remote.Addr().As16(), route.Local.As16(), unix.SizeofInet4Pktinfo
	if s.ipv6 {
		binary.NativeEndian.PutUint16(d.name[:], unix.AF_INET6)
		copy(d.name[8:], remote[:])
		copy(d.control.data[:], local[:])
		d.control.header, size = unix.Cmsghdr{Level: unix.IPPROTO_IPV6, Type: unix.IPV6_PKTINFO}, unix.SizeofInet6Pktinfo
	} else {
		binary.NativeEndian.PutUint16(d.name[:], unix.AF_INET)
		copy(d.name[4:], remote[12:])
		copy(d.control.data[4:], local[12:])
		d.control.header = unix.Cmsghdr{Level: unix.IPPROTO_IP, Type: unix.IP_PKTINFO}
	}
	if route.Local.IsValid() {
		d.control.header.SetLen(unix.CmsgLen(size))
		d.controlLength = unix.CmsgSpace(size)
	}
	return d
}

type messages struct {
	list    [writeBatch]message
	vectors [writeBatch]unix.Iovec
	writeTo func(fd uintptr) // It is bound once, since binding allocates.
}

func (w *Writer) prepare() { w.writeTo = w.writeAll }

func (w *Writer) set(i int, datagram []byte, to *Destination) {
	w.vectors[i].Base = unsafe.SliceData(datagram) //nolint:gosec // It may be empty.
	w.vectors[i].SetLen(len(datagram))
	header := &w.list[i].header
	*header = unix.Msghdr{Name: &to.name[0], Namelen: uint32(len(to.name)), Iov: &w.vectors[i], Iovlen: 1}
	if to.controlLength > 0 {
		header.Control = (*byte)(unsafe.Pointer(&to.control)) //nolint:gosec // for the kernel
		header.SetControllen(to.controlLength)
	}
}

func (w *Writer) write() {
	if w.socket.raw.Control(w.writeTo) != nil {
		w.failed += w.queued
	}
}

// writeAll skips a datagram that fails, so that one unreachable client does not cost the others theirs.
func (w *Writer) writeAll(fd uintptr) {
	for rest := w.list[:w.queued]; len(rest) > 0; {
		sent, errno := transfer(unix.SYS_SENDMMSG, fd, rest)
		if errno != 0 {
			sent = 1
			w.failed++
		}
		rest = rest[sent:]
	}
}
