// Package statelog is what a mount's server leaves to its successor: records in shared memory that
// outlives it, and the descriptors that they name.
//
// A record has a [Kind], a key and a value, and belongs to a [Bucket]. The records are stored as a
// log. A change appends, and then commits with one store. When half of the log is out of date, the
// live records of its oldest segment move to its end. An index in the server's own memory says
// where each record is, and a successor rebuilds that by reading the log.
//
// Invariant: a server may be killed at any instruction, and its successor finds each change done or
// undone.
//
// Log.mu is the only mutex. It is held while the function given to [Bucket.Update] runs.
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

// Log is the state of one server's mounts.
type Log struct {
	// Inherited has the descriptors of earlier servers.
	Inherited Descriptors

	mu       sync.Mutex // guards what follows, and every bucket
	memory   memory
	segments []*block // oldest first
	live     int      // bytes of the records that count
	buckets  map[uint16]*Bucket
}

// Open reads the log in a file, or starts one if the file is empty.
func Open(fd int, inherited Descriptors) (*Log, error) {
	l := &Log{Inherited: inherited, buckets: map[uint16]*Bucket{}}
	if err := l.memory.open(fd, inherited); err != nil {
		return nil, fmt.Errorf("the mount's state: %w", err)
	}
	last := l.memory.header.End >> offsetBits
	length := l.memory.header.End & (1<<offsetBits - 1)
	for _, b := range l.memory.blocks {
		if b.Use == segment && b.Number <= last {
			l.segments = append(l.segments, b)
		} else if b.Use != requestBuffer {
			l.memory.release(b)
		}
	}
	slices.SortFunc(l.segments, func(a, b *block) int { return cmp.Compare(a.Number, b.Number) })
	if last != 0 && (len(l.segments) == 0 || l.tail().Number != last) {
		return nil, errors.New("the mount's state is damaged")
	}
	if last != 0 {
		l.tail().Length = length
	}
	for _, b := range l.segments {
		for at := range b.entries {
			e := l.memory.entry(at)
			l.bucket(e.Volume).addToIndex(e, at)
		}
	}
	return l, nil
}

func (l *Log) tail() *block { return l.segments[len(l.segments)-1] }

// OnFull says what to do when the log cannot grow. exit must end the process. It has to be set before the first change.
func (l *Log) OnFull(exit func(error)) { l.memory.onFull = exit }

// Counters returns words that last from server to server.
func (l *Log) Counters() unsafe.Pointer { return unsafe.Pointer(&l.memory.header.Counters) }

// bucket returns the bucket with a number, which it makes if need be.
func (l *Log) bucket(volume uint16) *Bucket {
	if l.buckets[volume] == nil {
		l.buckets[volume] = &Bucket{log: l, volume: volume}
	}
	return l.buckets[volume]
}

// NewBucket returns an empty bucket, or from a nil Log a nil one.
func (l *Log) NewBucket() *Bucket {
	if l == nil {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	volume := uint16(0)
	for l.buckets[volume] != nil {
		volume++
	}
	return l.bucket(volume)
}

// Buckets returns the buckets, the first one first.
func (l *Log) Buckets() (buckets []*Bucket) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, b := range l.buckets {
		buckets = append(buckets, b)
	}
	slices.SortFunc(buckets, func(a, b *Bucket) int { return cmp.Compare(a.volume, b.volume) })
	return buckets
}

// append adds an entry after the committed end of the log. It needs mu.
func (l *Log) append(e entry, parts ...[]byte) position {
	for _, part := range parts {
		e.Size += uint32(len(part))
	}
	if len(l.segments) == 0 || int(l.tail().Length)+e.span() > segmentSize {
		b := l.memory.take()
		b.Number = 1
		b.Length = blockStart
		if len(l.segments) > 0 {
			b.Number = l.tail().Number + 1
		}
		b.setUse(segment)
		l.segments = append(l.segments, b)
	}
	b := l.tail()
	at := b.positionOf(b.Length)
	*l.memory.entry(at) = e
	value := l.memory.value(at)
	for _, part := range parts {
		value = value[copy(value, part):]
	}
	b.Length += uint64(e.span())
	return at
}

// commit makes all that has been appended count. It needs mu.
func (l *Log) commit() {
	if len(l.segments) == 0 {
		return
	}
	if end := l.tail().Number<<offsetBits | l.tail().Length; end != l.memory.header.End {
		crash.Point("state log")
		atomic.StoreUint64(&l.memory.header.End, end)
	}
}

// compact frees the oldest segment, if half of the log is out of date. It needs mu. A deletion in
// that segment can be dropped, since nothing older is left for it to hide.
func (l *Log) compact() {
	if (len(l.segments)-2)*segmentSize <= 2*l.live {
		return
	}
	oldest := l.segments[0]
	for at := range oldest.entries {
		e := l.memory.entry(at)
		if b := l.buckets[e.Volume]; b != nil && b.indexes[e.Kind].positions[e.Key] == at {
			b.indexes[e.Kind].positions[e.Key] = l.append(entry{Key: e.Key, Volume: e.Volume, Kind: e.Kind}, l.memory.value(at))
		}
	}
	l.commit()
	l.segments = l.segments[1:]
	l.memory.release(oldest)
}

// Freeze stops all changes for good, before an upgrade. It waits a moment for there to be no
// intent, so that the successor has no request of which it must work out how far it got.
func (l *Log) Freeze() {
	for began := time.Now(); ; time.Sleep(50 * time.Microsecond) {
		l.mu.Lock()
		intents := 0
		for _, b := range l.buckets {
			intents += len(b.indexes[KindIntent].positions)
		}
		if intents == 0 || time.Since(began) > 200*time.Millisecond {
			return
		}
		l.mu.Unlock()
	}
}
