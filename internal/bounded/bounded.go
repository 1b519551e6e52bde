// Package bounded limits maps whose keys strangers choose.
package bounded

// Store sets a key. If that is new and the map is full, any other makes way.
func Store[K comparable, V any](entries map[K]V, limit int, key K, value V) {
	if _, known := entries[key]; !known && len(entries) >= limit {
		for other := range entries {
			delete(entries, other)
			break
		}
	}
	entries[key] = value
}
