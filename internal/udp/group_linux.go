package udp

import (
	"cmp"
	"os"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Group reads many sockets on one goroutine. With a goroutine for each, Go would wake a thread for each one that is ready.
type Group struct {
	poller *os.File // It is an epoll instance, which Go's own poller watches.
	raw    syscall.RawConn

	mu      sync.Mutex
	members map[int32]*member
	lastID  int32
}

type member struct {
	socket *Socket
	handle func([]Datagram)
}

// NewGroup returns one without sockets.
func NewGroup() (*Group, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	_ = unix.SetNonblock(fd, true) // It fails only for a wrong descriptor.
	g := &Group{poller: os.NewFile(uintptr(fd), "epoll"), members: map[int32]*member{}}
	g.raw, _ = g.poller.SyscallConn() // It fails only for a nil file.
	return g, nil
}

// Add has the group pass on what a socket receives, until that is closed. It must come before any other use of the socket.
func (g *Group) Add(s *Socket, handle func([]Datagram)) error {
	if err := s.leavePoller(); err != nil {
		return err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	for g.lastID++; g.members[g.lastID] != nil; {
		g.lastID++
	}
	id := g.lastID
	g.members[id] = &member{s, handle}
	s.onClose = func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		delete(g.members, id)
	}
	return g.watch(unix.EPOLL_CTL_ADD, s, id)
}

// leavePoller keeps only a copy of the descriptor, which Go does not watch since it blocks. Each call on it says not to wait.
func (s *Socket) leavePoller() error {
	var copied int
	var err error
	if failure := s.raw.Control(func(fd uintptr) { copied, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) }); cmp.Or(failure, err) != nil {
		return cmp.Or(failure, err)
	}
	_ = s.closer.Close()
	_ = unix.SetNonblock(copied, false) // It fails only for a wrong descriptor.
	file := os.NewFile(uintptr(copied), "udp")
	s.closer = file
	s.raw, err = file.SyscallConn()
	return err
}

func (g *Group) watch(operation int, s *Socket, id int32) error {
	var socketErr, err error
	pollerErr := g.raw.Control(func(poller uintptr) {
		socketErr = s.raw.Control(func(fd uintptr) {
			err = unix.EpollCtl(int(poller), operation, int(fd), &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET, Fd: id})
		})
	})
	return cmp.Or(pollerErr, socketErr, err)
}

// Serve runs the sockets' functions, and flush after each round of them, until the group is closed.
func (g *Group) Serve(flush func()) {
	var events [64]unix.EpollEvent
	var current *member
	var datagrams []Datagram
	var errno syscall.Errno
	r := newReader()
	read := func(fd uintptr) { datagrams, errno = r.read(fd, current.socket.ipv6) }
	round := func(poller uintptr) (again bool) {
		count, _, failure := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, poller, uintptr(unsafe.Pointer(&events)), uintptr(len(events)), 0, 0, 0) //nolint:gosec // as package unix does
		if failure != 0 {
			return true
		}
		for _, event := range events[:count] {
			current = g.member(event.Fd)
			if current == nil || current.socket.raw.Control(read) != nil {
				continue
			}
			current.handle(datagrams)
			if len(datagrams) == readBatch || (errno != 0 && errno != unix.EAGAIN) { // It has more, which comes after the others' turn.
				_ = g.watch(unix.EPOLL_CTL_MOD, current.socket, event.Fd) // It fails only if one of the two has been closed.
			}
		}
		flush()
		return int(count) == len(events)
	}
	for {
		if g.raw.Read(round) != nil {
			return
		}
	}
}

func (g *Group) member(id int32) *member {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.members[id]
}

// Close ends Serve, and leaves the sockets open.
func (g *Group) Close() { _ = g.poller.Close() }
