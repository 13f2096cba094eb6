// Package statelog is what a mount's server leaves to its successor: records in
// memory that outlives it, and the descriptors that they name.
//
// The records are a log. A change appends, and then commits with one store. When
// half of the log is out of date, the live records of its oldest segment move to its end.
//
// Invariant: a server may be killed at any instruction, and its successor finds each change done or undone.
package statelog

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/rlfs/rlfs/internal/sys/crash"
)

// Ledger is the state of one server's mounts.
type Ledger struct {
	// Inherited has the descriptors of earlier servers.
	Inherited Descriptors

	mu     sync.Mutex // guards what follows, and every book
	memory memory
	log    []*block // oldest first
	live   int      // bytes of the records that count
	books  map[uint16]*Book
}

// Open reads the ledger in a file, or starts one if the file is empty.
func Open(fd int, inherited Descriptors) (*Ledger, error) {
	l := &Ledger{Inherited: inherited, books: map[uint16]*Book{}}
	if err := l.memory.open(fd); err != nil {
		return nil, fmt.Errorf("the mount's state: %w", err)
	}
	last, length := l.memory.header.End>>offsetBits, l.memory.header.End&(1<<offsetBits-1)
	for _, b := range l.memory.blocks {
		if b.Use == segment && b.Number <= last {
			l.log = append(l.log, b)
		} else if b.Use != inbox {
			l.memory.release(b)
		}
	}
	slices.SortFunc(l.log, func(a, b *block) int { return cmp.Compare(a.Number, b.Number) })
	if last != 0 && (len(l.log) == 0 || l.tail().Number != last) {
		return nil, errors.New("the mount's state is damaged")
	} else if last != 0 {
		l.tail().Length = length
	}
	for _, b := range l.log {
		for at := range b.entries {
			e := l.memory.entry(at)
			l.book(e.Volume).index(e, at)
		}
	}
	return l, nil
}

func (l *Ledger) tail() *block { return l.log[len(l.log)-1] }

// OnFull says what to do when the ledger cannot grow. exit must end the process. It has to be set before the first change.
func (l *Ledger) OnFull(exit func(error)) { l.memory.onFull = exit }

// Counters returns words that last from server to server.
func (l *Ledger) Counters() unsafe.Pointer { return unsafe.Pointer(&l.memory.header.Counters) }

func (l *Ledger) book(volume uint16) *Book {
	if l.books[volume] == nil {
		l.books[volume] = &Book{ledger: l, volume: volume}
	}
	return l.books[volume]
}

// NewBook returns an empty book, or from a nil ledger a nil one.
func (l *Ledger) NewBook() *Book {
	if l == nil {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	volume := uint16(0)
	for l.books[volume] != nil {
		volume++
	}
	return l.book(volume)
}

// Books returns the books, the first one first.
func (l *Ledger) Books() (books []*Book) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, b := range l.books {
		books = append(books, b)
	}
	slices.SortFunc(books, func(a, b *Book) int { return cmp.Compare(a.volume, b.volume) })
	return books
}

// append needs mu.
func (l *Ledger) append(e entry, parts ...[]byte) place {
	for _, part := range parts {
		e.Size += uint32(len(part))
	}
	if len(l.log) == 0 || int(l.tail().Length)+e.span() > segmentSize {
		b := l.memory.take()
		b.Number, b.Length = 1, blockStart
		if len(l.log) > 0 {
			b.Number = l.tail().Number + 1
		}
		b.become(segment)
		l.log = append(l.log, b)
	}
	b := l.tail()
	at := b.placeOf(b.Length)
	*l.memory.entry(at) = e
	value := l.memory.value(at)
	for _, part := range parts {
		value = value[copy(value, part):]
	}
	b.Length += uint64(e.span())
	return at
}

// commit needs mu.
func (l *Ledger) commit() {
	if len(l.log) == 0 {
		return
	}
	if end := l.tail().Number<<offsetBits | l.tail().Length; end != l.memory.header.End {
		crash.Point("ledger")
		atomic.StoreUint64(&l.memory.header.End, end)
	}
}

// clean needs mu. A deletion in the oldest segment can be dropped, since nothing older is left for it to hide.
func (l *Ledger) clean() {
	if (len(l.log)-2)*segmentSize <= 2*l.live {
		return
	}
	oldest := l.log[0]
	for at := range oldest.entries {
		e := l.memory.entry(at)
		if b := l.books[e.Volume]; b != nil && b.shelves[e.Kind].places[e.Key] == at {
			b.shelves[e.Kind].places[e.Key] = l.append(entry{Key: e.Key, Volume: e.Volume, Kind: e.Kind}, l.memory.value(at))
		}
	}
	l.commit()
	l.log = l.log[1:]
	l.memory.release(oldest)
}

// Freeze stops all changes for good, if it can at a moment when no step is under way.
func (l *Ledger) Freeze() {
	for began := time.Now(); ; time.Sleep(50 * time.Microsecond) {
		l.mu.Lock()
		steps := 0
		for _, b := range l.books {
			steps += len(b.shelves[KindStep].places)
		}
		if steps == 0 || time.Since(began) > 200*time.Millisecond {
			return
		}
		l.mu.Unlock()
	}
}
