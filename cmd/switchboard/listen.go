package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"switchboard/config"
)

// listener is an open address of a section.
type listener struct {
	net.Listener
	section config.Listener
}

func listenAll(ctx context.Context, settings *config.Config) (listeners []listener, err error) {
	for _, section := range []config.Listener{settings.HTTPS, settings.HTTP} {
		for _, address := range section.Addresses {
			opened, err := listen(ctx, section, address)
			if err != nil {
				closeAll(listeners)
				return nil, err
			}
			listeners = append(listeners, listener{opened, section})
		}
	}
	return listeners, nil
}

func closeAll(listeners []listener) {
	for _, l := range listeners {
		_ = l.Close()
	}
}

// secured adds TLS to a listener of [https], with the certificate that is current at each handshake.
func (l listener) secured(certificate *atomic.Pointer[tls.Certificate]) net.Listener {
	if l.section.Certificate == nil {
		return l.Listener
	}
	current := func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return certificate.Load(), nil }
	return tls.NewListener(l.Listener, &tls.Config{GetCertificate: current, MinVersion: tls.VersionTLS12})
}

// url is where a browser on this machine finds the listener.
func (l listener) url() string {
	scheme, host := "http://", "localhost"
	if l.section.Certificate != nil {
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
func listen(ctx context.Context, section config.Listener, address string) (net.Listener, error) {
	network := "tcp"
	if strings.HasPrefix(address, "/") {
		network = "unix"
		removeStaleSocket(ctx, address)
	}
	// The transports have their own pings.
	listener, err := (&net.ListenConfig{KeepAlive: -1, Control: limitUnsent}).Listen(ctx, network, address)
	if err != nil {
		cure := "use an address that this machine has, or a folder that exists"
		if errors.Is(err, syscall.EADDRINUSE) {
			cure = "stop the program that has it, such as the previous signaling server, or choose another"
		} else if errors.Is(err, fs.ErrPermission) {
			cure = "use a port from 1024 up, or a folder that the server's user may write to"
		}
		return nil, &config.Problem{Where: section.Where, What: fmt.Sprint("cannot ", err), Cure: cure}
	}
	return listener, nil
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
