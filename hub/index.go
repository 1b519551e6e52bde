package hub

import (
	"iter"
	"sync"
)

// index is a sync.Map with types: the hot path reads it without a lock.
type index[K comparable, V any] struct{ entries sync.Map }

func (i *index[K, V]) load(key K) (value V) {
	found, _ := i.entries.Load(key)
	value, _ = found.(V)
	return value
}

func (i *index[K, V]) loadOrCreate(key K, create func() V) V {
	if _, ok := i.entries.Load(key); !ok {
		i.entries.LoadOrStore(key, create())
	}
	return i.load(key)
}

func (i *index[K, V]) store(key K, value V) { i.entries.Store(key, value) }

func (i *index[K, V]) delete(key K) { i.entries.Delete(key) }

func (i *index[K, V]) values() iter.Seq[V] {
	return func(yield func(V) bool) {
		i.entries.Range(func(_, value any) bool { return yield(value.(V)) })
	}
}
