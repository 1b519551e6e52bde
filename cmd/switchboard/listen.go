package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"switchboard/config"
)

// listener is an open address of a section.
type listener struct {
	net.Listener
	section config.Listener
	secure  bool
}

func listenAll(ctx context.Context, settings *config.Config) (listeners []listener, err error) {
	for i, section := range []config.Listener{settings.HTTPS, settings.HTTP} {
		for _, address := range section.Addresses {
			opened, err := listen(ctx, section.Where, address)
			if err != nil {
				closeAll(listeners)
				return nil, err
			}
			listeners = append(listeners, listener{opened, section, i == 0})
		}
	}
	return listeners, nil
}

func closeAll(listeners []listener) {
	for _, l := range listeners {
		_ = l.Close()
	}
}

// url is where a browser on this machine finds the listener.
func (l listener) url() string {
	scheme, host := "http://", "localhost"
	if l.secure {
		scheme = "https://"
	}
	if tcp, ok := l.Addr().(*net.TCPAddr); ok && tcp.IP.IsUnspecified() {
		host = fmt.Sprint(host, ":", tcp.Port)
	} else if ok {
		host = tcp.String()
	}
	return scheme + host
}

// listen opens one of a section's addresses.
func listen(ctx context.Context, where, address string) (net.Listener, error) {
	network := "tcp"
	if strings.HasPrefix(address, "/") {
		network = "unix"
		removeStaleSocket(ctx, address)
	}
	// The transports have their own pings.
	listener, err := (&net.ListenConfig{KeepAlive: -1, Control: limitUnsent}).Listen(ctx, network, address)
	if err != nil {
		return nil, &config.Problem{Where: where, What: fmt.Sprint("cannot ", err), Cure: cureForListener(address, err)}
	}
	return listener, nil
}

func hasPort(addresses []string, port uint16) bool {
	return slices.ContainsFunc(addresses, func(address string) bool { return strings.HasSuffix(address, fmt.Sprint(":", port)) })
}

func cureForListener(address string, err error) string {
	isTaken, isForbidden := errors.Is(err, syscall.EADDRINUSE), errors.Is(err, fs.ErrPermission)
	switch isWebPort := strings.HasSuffix(address, ":80") || strings.HasSuffix(address, ":443"); {
	case isTaken && isWebPort:
		return "stop the program that has it; to keep a web server there, run behind it as docs/install.md shows"
	case isTaken:
		return "stop the program that has it, such as the previous signaling or TURN server, or choose another"
	case isForbidden && isWebPort:
		return "use the Debian package's unit, or allow it once as root with setcap cap_net_bind_service=+ep on this program, or use a port from 1024 up"
	case isForbidden:
		return "use a port from 1024 up, or a folder that the server's user may write to"
	}
	return "use an address that this machine has, or a folder that exists"
}

// limitUnsent keeps the kernel from holding megabytes for each client that has stopped reading,
// beyond the reach of [limits] outboxes. Accepted connections inherit it; a Unix socket refuses it.
func limitUnsent(_, _ string, socket syscall.RawConn) error {
	return socket.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, 64<<10) })
}

// removeStaleSocket clears away what a crashed server has left. It spares a
// socket that is in use, and any other file.
func removeStaleSocket(ctx context.Context, path string) {
	if info, err := os.Lstat(path); err != nil || info.Mode()&fs.ModeSocket == 0 {
		return
	}
	conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
	if err == nil {
		_ = conn.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path) // if this fails, so does Listen
	}
}
