package services

import (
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
	const script = `"$0" link set lo up && "$0" link add v0 type veth peer name v1 && "$0" addr add 127.0.0.1/32 dev v0 &&
		"$0" link set v0 up && "$0" link set v1 up && exec "$@"`
	args := []string{"--net", "sh", "-c", script, testkit.Program(t, "ip"), testkit.Must(os.Executable()), "-test.run=^" + regexp.QuoteMeta(t.Name()) + "$", "-test.timeout=10m"}
	if os.Geteuid() != 0 {
		args = append([]string{"--map-root-user"}, args...)
	}
	cmd := exec.CommandContext(t.Context(), testkit.Program(t, "unshare"), args...) //nolint:gosec // the test's own
	cmd.Env = append(os.Environ(), inNamespace+"=1")
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, output)
	}
	return false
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
