package testkit

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
)

// Parse decodes JSON text, which must be valid.
func Parse(text string) any {
	var value any
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		panic(fmt.Sprintf("%v in %.500s", err, text))
	}
	return value
}

// matches compares got with a pattern, in which "*" stands for any value.
// Unless exact, objects may have more keys.
func matches(want, got any, exact bool) bool {
	switch want := want.(type) {
	case Object:
		got, ok := got.(Object)
		if !ok || (exact && len(got) != len(want)) {
			return false
		}
		for key, value := range want {
			if other, present := got[key]; !present || !matches(value, other, exact) {
				return false
			}
		}
		return true
	case []any:
		got, ok := got.([]any)
		return ok && slices.EqualFunc(want, got, func(a, b any) bool { return matches(a, b, exact) })
	default:
		return want == "*" || want == got
	}
}

// Contains reports whether got has everything in pattern.
func Contains(got any, pattern string) bool { return matches(Parse(pattern), got, false) }

// Equal fails the test unless got, a decoded value or JSON text, is exactly pattern.
func Equal(t testing.TB, got any, pattern string) {
	t.Helper()
	if text, ok := got.(string); ok {
		got = Parse(text)
	}
	if !matches(Parse(pattern), got, true) {
		t.Fatalf("\n got %.2000s\nwant %.2000s", JSON(got), JSON(Parse(pattern)))
	}
}

// HasText fails the test unless got contains all the parts.
func HasText(t testing.TB, got string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(got, part) {
			t.Fatalf("%q is missing from:\n%s", part, got)
		}
	}
}
