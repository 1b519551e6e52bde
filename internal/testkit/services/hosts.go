package services

import (
	"fmt"
	"os"
	"os/exec"
	"testing"

	"switchboard/internal/testkit"
)

// Host is a further machine in a test that is within OwnNetwork.
type Host struct {
	t   testing.TB
	pid int // of a process in its network namespace
}

// ThisHost is the one that the test itself runs on.
func ThisHost(t testing.TB) *Host {
	t.Helper()
	if os.Getenv(inNamespace) == "" {
		t.Fatal("this is the machine's own network")
	}
	return &Host{t, os.Getpid()}
}

// NewHost returns one that forwards packets, and has no link yet.
func NewHost(t testing.TB) *Host {
	t.Helper()
	ThisHost(t)
	keeper := testkit.Spawn(t, exec.CommandContext(t.Context(), testkit.Program(t, "unshare"), "--net", "sh", "-c", "echo ready; exec sleep 3600")) //nolint:gosec // the test's own
	keeper.Log.Await("ready")
	h := &Host{t, keeper.Process.Pid}
	h.Run("ip link set lo up; echo 1 > /proc/sys/net/ipv4/ip_forward")
	return h
}

// Enter changes a command so that it runs on the host, and returns it.
func (h *Host) Enter(cmd *exec.Cmd) *exec.Cmd {
	enter := testkit.Program(h.t, "nsenter")
	cmd.Path, cmd.Args = enter, append([]string{enter, fmt.Sprintf("--net=/proc/%d/ns/net", h.pid), cmd.Path}, cmd.Args[1:]...)
	return cmd
}

// Run runs a shell script on the host.
func (h *Host) Run(script string) {
	h.t.Helper()
	cmd := h.Enter(exec.CommandContext(h.t.Context(), "sh", "-ec", "PATH=$PATH:/usr/sbin\n"+script)) //nolint:gosec // the test's own
	if output, err := cmd.CombinedOutput(); err != nil {
		h.t.Fatalf("%s: %v: %s", script, err, output)
	}
}

// Uplink wires the host to its default router, at whose end the link has the given name. The addresses are of a /24.
func (h *Host) Uplink(address string, router *Host, name, routerAddress string) {
	h.t.Helper()
	h.Run(fmt.Sprintf("ip link add uplink type veth peer name %s netns %d", name, router.pid))
	const raise = "ip link set %s addrgenmode none; ip addr add %s/24 dev %[1]s; ip link set %[1]s up"
	router.Run(fmt.Sprintf(raise, name, routerAddress))
	h.Run(fmt.Sprintf(raise, "uplink", address) + "; ip route add default via " + routerAddress)
}

// Filter replaces the host's firewall by chains of nft(8).
func (h *Host) Filter(chains string) {
	h.t.Helper()
	h.Run("nft -f - <<'END'\nflush ruleset\ntable ip test {\n" + chains + "\n}\nEND")
}

// Names replaces /etc/hosts for all hosts of the test, and for nobody else. Other names fail at once.
func Names(t testing.TB, lines string) {
	t.Helper()
	for file, content := range map[string]string{"/etc/hosts": "127.0.0.1 localhost\n" + lines + "\n", "/etc/resolv.conf": "nameserver 127.0.0.1\n"} {
		ThisHost(t).Run("mount --bind " + testkit.File(t, "names", content) + " " + file)
		t.Cleanup(func() { _ = exec.Command("umount", file).Run() }) //nolint:gosec // Without this, the file could not be removed.
	}
}
