package bench

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// Server is a program to start anew for each run, or else one that runs already.
type Server struct {
	Name    string
	Program string

	URL     string
	Backend string // the address at which it expects the load's backend
	Secret  string
	PID     int // 0 if its cost cannot be seen from here
}

// running is a server during one run.
type running struct {
	url  string
	pid  int
	stop func()
}

// The keys under [sessions] and [nats] are for nextcloud-spreed-signaling.
const settings = `[http]
listen = %s
[sessions]
hashkey = %s
[nats]
url = nats://loopback
[backend]
backends = bench
[bench]
url = %s
secret = %s
`

func (s Server) start(ctx context.Context, b *backend, extraSettings string, failed context.CancelCauseFunc) (*running, error) {
	if s.Program == "" {
		return &running{s.URL, s.PID, func() {}}, nil
	}
	probe, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	address := probe.Addr().String()
	_ = probe.Close()
	folder, err := os.MkdirTemp("", "switchboard-bench")
	if err != nil {
		return nil, err
	}
	var output outputTail
	cmd := exec.CommandContext(ctx, s.Program, "-config", "server.conf") //nolint:gosec // the operator names it
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = folder, &output, &output, time.Second
	// The program gets its own process group, since it may be a script that starts the server.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	// Our own environment variables could tie the server to a real cluster or database.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(pair string) bool { return strings.HasPrefix(pair, "SWITCHBOARD_") })
	err = os.WriteFile(filepath.Join(folder, "server.conf"), fmt.Appendf(nil, settings+extraSettings, address, (rand.Text() + rand.Text())[:32], b.url, b.secret), 0o600)
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(folder))
	}
	exited := make(chan struct{})
	go func() {
		defer close(exited)
		err := cmp.Or(cmd.Wait(), errors.New("exit status 0"))
		failed(fmt.Errorf("the server has ended (%w): %s", err, strings.Join(strings.Fields(string(output)), " ")))
		_ = os.RemoveAll(folder)
	}()
	for ctx.Err() == nil {
		if conn, err := new(net.Dialer).DialContext(ctx, "tcp", address); err == nil && conn.Close() == nil {
			break
		}
		time.Sleep(10 * time.Millisecond)
	}
	return &running{"http://" + address, cmd.Process.Pid, func() { _ = cmd.Cancel(); <-exited }}, nil
}

// outputTail keeps the end of a program's output.
type outputTail []byte

func (w *outputTail) Write(p []byte) (int, error) {
	*w = append(*w, p...)
	*w = (*w)[max(len(*w)-500, 0):]
	return len(p), nil
}

// usage is zero if the process cannot be seen.
func (r *running) usage() (cpu time.Duration, residentBytes int) {
	process, err := procfs.NewProc(r.pid)
	if err != nil {
		return 0, 0
	}
	stat, _ := process.Stat()
	cpu = time.Duration(stat.CPUTime() * float64(time.Second))
	// /proc counts in steps of 10 ms. The process's CPU clock, whose id is made as in clock_getcpuclockid(3), is finer.
	if now := new(unix.Timespec); unix.ClockGettime(int32(^r.pid<<3|2), now) == nil {
		cpu = time.Duration(now.Nano())
	}
	return cpu, stat.ResidentMemory()
}
