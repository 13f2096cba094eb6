package statelog

import (
	"bytes"
	"maps"
	"slices"
	"unsafe"
)

// Book has the records of one volume. A nil or closed book keeps nothing.
type Book struct {
	ledger  *Ledger
	volume  uint16
	shelves [kinds]shelf
	closed  bool
}

// A shelf says where the records of one kind are.
type shelf struct {
	places map[uint64]place
	peak   int
}

// index needs the ledger's mutex.
func (b *Book) index(e *entry, at place) {
	l, s := b.ledger, &b.shelves[e.Kind]
	if old, found := s.places[e.Key]; found {
		l.live -= l.memory.entry(old).span()
	}
	if !e.Deleted {
		if s.places == nil {
			s.places = map[uint64]place{}
		}
		s.places[e.Key] = at
		s.peak, l.live = max(s.peak, len(s.places)), l.live+e.span()
		return
	}
	delete(s.places, e.Key)
	if s.peak > 4096 && len(s.places) < s.peak/4 { // Go's maps do not shrink
		s.places, s.peak = maps.Collect(maps.All(s.places)), len(s.places)
	}
}

// Tx is a change under way. Other changes wait for it, so it may not block.
type Tx struct{ book *Book }

// Change makes some changes as one.
func (b *Book) Change(change func(Tx)) {
	if b == nil {
		return
	}
	l := b.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	if b.closed {
		return
	}
	change(Tx{b})
	l.commit()
	l.clean()
}

// Put sets a record to its parts, end to end.
func (tx Tx) Put(kind Kind, key uint64, parts ...[]byte) {
	b := tx.book
	if kind >= KindUnwritten {
		b.ledger.memory.header.Version = Version
	}
	at := b.ledger.append(entry{Key: key, Volume: b.volume, Kind: kind}, parts...)
	b.index(b.ledger.memory.entry(at), at)
}

// Delete removes a record, if there is one.
func (tx Tx) Delete(kind Kind, key uint64) {
	if b := tx.book; tx.Get(kind, key) != nil {
		e := entry{Key: key, Volume: b.volume, Kind: kind, Deleted: true}
		b.index(&e, b.ledger.append(e))
	}
}

// Get returns a record, which lasts as long as the change, or nil.
func (tx Tx) Get(kind Kind, key uint64) []byte {
	if at, found := tx.book.shelves[kind].places[key]; found {
		return tx.book.ledger.memory.value(at)
	}
	return nil
}

// Put is a change of its own.
func (b *Book) Put(kind Kind, key uint64, parts ...[]byte) {
	b.Change(func(tx Tx) { tx.Put(kind, key, parts...) })
}

// Delete is a change of its own.
func (b *Book) Delete(kind Kind, key uint64) { b.Change(func(tx Tx) { tx.Delete(kind, key) }) }

// Get returns a copy of a record, or nil.
func (b *Book) Get(kind Kind, key uint64) (value []byte) {
	b.Change(func(tx Tx) { value = bytes.Clone(tx.Get(kind, key)) })
	return value
}

// Keys returns those of one kind, in order.
func (b *Book) Keys(kind Kind) (keys []uint64) {
	b.Change(func(Tx) { keys = slices.Sorted(maps.Keys(b.shelves[kind].places)) })
	return keys
}

// Inherited returns the descriptors of earlier servers.
func (b *Book) Inherited() Descriptors { return b.ledger.Inherited }

// Close removes the book with all its records.
func (b *Book) Close() {
	if b == nil {
		return
	}
	for _, in := range b.Inboxes() {
		in.Close()
	}
	b.Change(func(tx Tx) {
		for kind := range kinds {
			for _, key := range slices.Collect(maps.Keys(b.shelves[kind].places)) {
				tx.Delete(kind, key)
			}
		}
		b.closed = true
		delete(b.ledger.books, b.volume)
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
