package bounded_test

import (
	"testing"

	"switchboard/internal/bounded"
)

func TestOnlyANewKeyDisplacesAnother(t *testing.T) {
	entries := map[int]int{}
	for key := range 10 {
		for value := range 2 {
			if bounded.Store(entries, 3, key, value); entries[key] != value || len(entries) != min(key+1, 3) {
				t.Fatalf("after %d = %d: %v", key, value, entries)
			}
		}
	}
}
