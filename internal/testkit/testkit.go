// Package testkit is what tests put around the server: a stand-in Nextcloud,
// scripted clients, a clock that can jump, and links that can fail.
package testkit

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
)

// Patience is how long a test waits for something that must happen.
const Patience = 20 * time.Second

// Object is a decoded JSON object.
type Object = map[string]any

// Must unwraps a result that only a broken test machine fails to give.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// JSON encodes v.
func JSON(v any) string { return string(Must(json.Marshal(v))) }

// Get follows a dotted path through objects, and returns nil where it ends early.
func Get(v any, path string) any {
	for key := range strings.SplitSeq(path, ".") {
		object, _ := v.(Object)
		v = object[key]
	}
	return v
}

// Text is Get for a string.
func Text(v any, path string) string {
	text, _ := Get(v, path).(string)
	return text
}

// List is Get for an array.
func List(v any, path string) []any {
	list, _ := Get(v, path).([]any)
	return list
}

// Eventually waits for something that gives no signal of its own.
func Eventually(t testing.TB, what string, happened func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !happened(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain: %s", what)
		}
	}
}

// Program returns the path of a program that a test needs. Without it the test
// is skipped, or fails under CI=true.
func Program(t testing.TB, name string) string {
	t.Helper()
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	if os.Getenv("CI") == "true" {
		t.Fatalf("%s is not installed; scripts/test installs it", name)
	}
	// go test hides what a passing package prints, so tell the terminal too.
	if terminal, err := os.OpenFile("/dev/tty", os.O_WRONLY, 0); err == nil {
		_, _ = terminal.WriteString("skipped " + t.Name() + ": " + name + " is not installed\n")
		_ = terminal.Close()
	}
	t.Skipf("%s is not installed; scripts/test installs it", name)
	return ""
}

// File writes content to a new temporary file, and returns its path.
func File(t testing.TB, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// RunMethods runs each method of T that takes only a *testing.T as a parallel test, on a new T.
func RunMethods[T any](t *testing.T, fresh func(*testing.T) T) {
	for method := range reflect.TypeFor[T]().Methods() {
		if method.Type.NumIn() == 2 && method.Type.In(1) == reflect.TypeOf(t) {
			t.Run(method.Name, func(t *testing.T) {
				t.Parallel()
				method.Func.Call([]reflect.Value{reflect.ValueOf(fresh(t)), reflect.ValueOf(t)})
			})
		}
	}
}
