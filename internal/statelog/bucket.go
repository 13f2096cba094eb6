package statelog

import (
	"bytes"
	"maps"
	"slices"
	"unsafe"
)

// A Bucket has the records of one volume, or of the server itself. A nil or closed bucket keeps
// nothing.
type Bucket struct {
	log     *Log
	volume  uint16
	indexes [kinds]index
	closed  bool
}

// An index says where the records of one kind are.
type index struct {
	positions map[uint64]position
	peak      int
}

// addToIndex makes the entry at a position the one that counts for its key. It needs Log.mu.
func (b *Bucket) addToIndex(e *entry, at position) {
	l := b.log
	s := &b.indexes[e.Kind]
	if old, found := s.positions[e.Key]; found {
		l.live -= l.memory.entry(old).span()
	}
	if !e.Deleted {
		if s.positions == nil {
			s.positions = map[uint64]position{}
		}
		s.positions[e.Key] = at
		s.peak = max(s.peak, len(s.positions))
		l.live += e.span()
		return
	}
	delete(s.positions, e.Key)
	if s.peak > 4096 && len(s.positions) < s.peak/4 { // Go's maps do not shrink
		s.positions = maps.Collect(maps.All(s.positions))
		s.peak = len(s.positions)
	}
}

// Tx is a change under way. Other changes wait for it, so it may not block.
type Tx struct{ bucket *Bucket }

// Update makes some changes as one. It does not run change on a nil or closed bucket.
func (b *Bucket) Update(change func(Tx)) {
	if b == nil {
		return
	}
	l := b.log
	l.mu.Lock()
	defer l.mu.Unlock()
	if b.closed {
		return
	}
	change(Tx{b})
	l.commit()
	l.compact()
}

// Put sets a record to its parts, end to end.
func (tx Tx) Put(kind Kind, key uint64, parts ...[]byte) {
	b := tx.bucket
	if header := b.log.memory.header; kind.version() > header.Version {
		header.Version = kind.version()
	}
	at := b.log.append(entry{Key: key, Volume: b.volume, Kind: kind}, parts...)
	b.addToIndex(b.log.memory.entry(at), at)
}

// Delete removes a record, if there is one.
func (tx Tx) Delete(kind Kind, key uint64) {
	if b := tx.bucket; tx.Get(kind, key) != nil {
		e := entry{Key: key, Volume: b.volume, Kind: kind, Deleted: true}
		b.addToIndex(&e, b.log.append(e))
	}
}

// Get returns a record, which lasts as long as the change, or nil.
func (tx Tx) Get(kind Kind, key uint64) []byte {
	if at, found := tx.bucket.indexes[kind].positions[key]; found {
		return tx.bucket.log.memory.value(at)
	}
	return nil
}

// Put is a change of its own.
func (b *Bucket) Put(kind Kind, key uint64, parts ...[]byte) {
	b.Update(func(tx Tx) { tx.Put(kind, key, parts...) })
}

// Delete is a change of its own.
func (b *Bucket) Delete(kind Kind, key uint64) { b.Update(func(tx Tx) { tx.Delete(kind, key) }) }

// Get returns a copy of a record, or nil.
func (b *Bucket) Get(kind Kind, key uint64) (value []byte) {
	b.Update(func(tx Tx) { value = bytes.Clone(tx.Get(kind, key)) })
	return value
}

// Keys returns those of one kind, in order.
func (b *Bucket) Keys(kind Kind) (keys []uint64) {
	b.Update(func(Tx) { keys = slices.Sorted(maps.Keys(b.indexes[kind].positions)) })
	return keys
}

// Inherited returns the descriptors of earlier servers.
func (b *Bucket) Inherited() Descriptors { return b.log.Inherited }

// Close removes the bucket with all its records.
func (b *Bucket) Close() {
	if b == nil {
		return
	}
	for _, in := range b.RequestBuffers() {
		in.Close()
	}
	b.Update(func(tx Tx) {
		for kind := range kinds {
			for _, key := range slices.Collect(maps.Keys(b.indexes[kind].positions)) {
				tx.Delete(kind, key)
			}
		}
		b.closed = true
		delete(b.log.buckets, b.volume)
	})
}

// Bytes returns the memory of a value that has no pointers.
func Bytes[T any](value *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
}

// Cut reads such a value from the front of a record, and returns the rest.
func Cut[T any](record []byte) (value T, rest []byte) {
	size := copy(Bytes(&value), record)
	return value, record[size:]
}

// Text returns a string as a part of a record.
func Text(text string) []byte { return append([]byte(text), 0) }

// CutText undoes Text.
func CutText(record []byte) (text string, rest []byte) {
	before, rest, _ := bytes.Cut(record, []byte{0})
	return string(before), rest
}
