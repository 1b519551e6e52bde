//go:build !race

package socket

import (
	"syscall"
	"unsafe"
)

// These calls cannot block, so the scheduler is not told of them. Telling it wakes its
// monitor thread, which takes an eighth of the time of a server with a light, steady load.

func quickRead(fd uintptr, p []byte) (int, syscall.Errno) { return quick(syscall.SYS_READ, fd, p) }

func quickWrite(fd uintptr, p []byte) (int, syscall.Errno) { return quick(syscall.SYS_WRITE, fd, p) }

func quick(call, fd uintptr, p []byte) (int, syscall.Errno) {
	n, _, errno := syscall.RawSyscall(call, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p))) //nolint:gosec // as package syscall does
	return int(n), errno
}
