package services

import (
	"flag"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"switchboard/internal/testkit"
)

const inNamespace = "IN_OWN_NETWORK"

// OwnNetwork runs a top-level test again in a network namespace of its own, where it
// reports true. Janus gathers no candidates on lo, and must not on real interfaces.
func OwnNetwork(t *testing.T) bool {
	t.Helper()
	if os.Getenv(inNamespace) != "" {
		return true
	}
	t.Parallel()
	if output, err := inOwnNetwork(t, "-test.run=^"+regexp.QuoteMeta(t.Name())+"$").CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, output)
	}
	return false
}

// OwnNetworkForBenchmark is OwnNetwork for a benchmark that runs once.
func OwnNetworkForBenchmark(b *testing.B) bool {
	b.Helper()
	if os.Getenv(inNamespace) != "" {
		return true
	}
	_, parts, _ := strings.Cut(flag.Lookup("test.bench").Value.String(), "/")
	parts = strings.TrimSuffix("/"+parts, "/") // They choose among its sub-benchmarks.
	cmd := inOwnNetwork(b, "-test.run=^$", "-test.bench=^"+regexp.QuoteMeta(b.Name())+"$"+parts, "-test.benchtime=1x")
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	if err := cmd.Run(); err != nil {
		b.Fatal(err)
	}
	b.SkipNow() // The figures have been printed.
	return false
}

func inOwnNetwork(t testing.TB, flags ...string) *exec.Cmd {
	// A link-local address would appear a moment later, and Chromium would drop its requests for the change of network.
	const script = `"$0" link set lo up && "$0" link add v0 type veth peer name v1 && "$0" addr add 127.0.0.1/32 dev v0 &&
		"$0" link set v0 addrgenmode none && "$0" link set v1 addrgenmode none && "$0" link set v0 up && "$0" link set v1 up && exec "$@"`
	args := append([]string{"--net", "--mount", "sh", "-c", script, testkit.Program(t, "ip"), testkit.Must(os.Executable()), "-test.timeout=10m"}, flags...)
	if os.Geteuid() != 0 {
		args = append([]string{"--map-root-user"}, args...)
	}
	cmd := exec.CommandContext(t.Context(), testkit.Program(t, "unshare"), args...) //nolint:gosec // the test's own
	cmd.Env = append(os.Environ(), inNamespace+"=1")
	return cmd
}

// IP changes the network of a test that is within OwnNetwork. Each argument is one command of ip(8).
func IP(t testing.TB, commands ...string) {
	t.Helper()
	if os.Getenv(inNamespace) == "" {
		t.Fatal("this is the machine's own network")
	}
	for _, command := range commands {
		if output, err := exec.CommandContext(t.Context(), testkit.Program(t, "ip"), strings.Fields(command)...).CombinedOutput(); err != nil { //nolint:gosec // the test's own
			t.Fatalf("ip %s: %v: %s", command, err, output)
		}
	}
}
