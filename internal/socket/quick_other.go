//go:build !linux || race

package socket

import (
	"errors"
	"syscall"
)

// The race detector learns from the ordinary calls that a read follows a write.

func quickRead(fd uintptr, p []byte) (int, syscall.Errno) { return withErrno(syscall.Read(int(fd), p)) }

func quickWrite(fd uintptr, p []byte) (int, syscall.Errno) {
	return withErrno(syscall.Write(int(fd), p))
}

func withErrno(n int, err error) (int, syscall.Errno) {
	errno, _ := errors.AsType[syscall.Errno](err)
	return n, errno
}
