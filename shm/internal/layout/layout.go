// Package layout is the byte format of a lock table, and the only code that
// turns mapped memory into Go values. docs/format.md describes the same format.
// A change to any struct here needs a new Version.
package layout

import "unsafe"

const (
	// Magic is "rlfslock" as a little-endian word.
	Magic uint64 = 0x6b636f6c73666c72
	// Version is the format version. Magic and Version never move.
	Version uint32 = 1
	// HeaderSize is the offset of record 0.
	HeaderSize = 1536
	// RecordSize is the size of a Span and of an Owner.
	RecordSize = 96
	// MaxRecords bounds a table. It has room for a change that rewrites every
	// range of a full table.
	MaxRecords = 5_000_000
)

// ID numbers a record. Record 0 is never used, so 0 means none.
type ID uint32

// Damage is the panic value for a table that breaks its own format.
type Damage string

// Header starts every table.
type Header struct {
	Magic    uint64
	Version  uint32
	Ready    uint32 // 1 once the creator has made sure that this is the file's only table
	Dev, Ino uint64
	Broken   uint32 // 1 once anyone has found damage; never cleared
	PathLen  uint32
	Capacity uint32 // records for which pages are reserved
	// Unsettled is 1 from when the mutex is taken from a dead holder until recovery is done.
	Unsettled uint32
	_         [16]byte

	Mutex     uint64
	Begun     uint64 // the latest transaction
	Committed uint64 // equals Begun unless that transaction is unfinished
	Top       ID     // records from here on have never been used

	// The rest, up to Path, is derived from the records and rebuilt by recovery.
	Free    ID     // head of the free list
	Used    uint32 // live records
	Ranges  uint32
	Waiters uint32
	Owners  uint32
	Roots   [Trees]ID
	SweepAt uint32 // count of owners at which dead ones are looked for
	_       [76]byte

	Path [1280]byte
}

// A table has one tree for each space and role; Span.Tree is space*Roles+role.
const (
	RoleRead = iota
	RoleWrite
	RoleWaiting
	RoleOffered
	Roles
	Trees = 4 * Roles
)

// Life says what a record is, and since which transaction.
type Life uint64

// The kinds of record, and the mark of one that the latest transaction deletes.
const (
	KindFree Life = iota
	KindOwner
	KindLock
	KindWaiter
	Dying Life = 4
)

// Born returns the Life of a record that transaction txn creates.
func Born(kind Life, txn uint64) Life { return Life(txn<<3) | kind }

// Kind returns one of the Kind constants.
func (l Life) Kind() Life { return l & 3 }

// Txn returns the transaction that created the record.
func (l Life) Txn() uint64 { return uint64(l >> 3) }

// Link is a record's place in one tree.
type Link struct {
	Kid [2]ID
	Up  ID
}

// Span is a lock or a waiter. A free record keeps its successor in Owner.
type Span struct {
	Life       Life
	Start, End int64   // inclusive
	Reach      int64   // greatest End in the subtree of Links[0]
	Links      [2]Link // in Header.Roots[Tree], and in an Owner.Root
	Owner      ID
	Sole       ID // the owner of the whole subtree of Links[0], or 0
	Height     [2]uint8
	Tree       uint8
	Flags      uint8
	Thread     int32
	Since      int64  // CLOCK_BOOTTIME, in nanoseconds
	Mark       uint32 // lock: the last pid allocated before it; waiter: the waiter it follows
	Bell       ID     // waiter: the owner whose bell announces its signals
	Watch      uint64 // waiter: the session whose end it would notice
}

// Bits of Span.Flags. All but Write are for waiters.
const (
	Write uint8 = 1 << iota
	Signalled
	Fair
	Loose
	Detect
	ScopeShift = 5
)

// Owner is whoever holds locks or waits for them.
type Owner struct {
	Life     Life
	Session  uint64
	Birth    uint64 // tells the process from any other with its pid
	Group    uint64
	Family   uint64
	ClosedAt int64 // its locks up to this time are open to its family
	PID      int32
	PIDNS    uint32
	Host     int32 // pid of the process that keeps Session
	UID      uint32
	Handle   uint32
	Mount    uint32 // device of the mount it locks through, or 0
	Root     ID     // its locks; for a bell, the signalled waiters
	Bell     uint32 // futex: bit 0 says that a listener sleeps
	Command  [15]byte
	Flags    uint8
}

// Bits of Owner.Flags.
const (
	Closing  uint8 = 1 << iota // some descriptor of its description was closed
	Left                       // its taker closed one
	Internal                   // it holds the table's own bookkeeping, not locks
)

// The build fails if a struct drifts from its size.
var (
	_ [HeaderSize]byte = [unsafe.Sizeof(Header{})]byte{}
	_ [RecordSize]byte = [unsafe.Sizeof(Span{})]byte{}
	_ [RecordSize]byte = [unsafe.Sizeof(Owner{})]byte{}
)

// Size returns the bytes that a table of so many records takes.
func Size(records uint32) int { return HeaderSize + int(records)*RecordSize }

// Fit returns how many records fit in a table of so many bytes.
func Fit(size int) uint32 { return uint32((size - HeaderSize) / RecordSize) }

// View overlays a header and records on mem. It panics if mem is too short.
func View(mem []byte, records uint32) (*Header, []Span) {
	_ = mem[Size(records)-1]
	base := unsafe.Pointer(unsafe.SliceData(mem))
	if records == 0 {
		return (*Header)(base), nil
	}
	return (*Header)(base), unsafe.Slice((*Span)(unsafe.Add(base, HeaderSize)), records)
}

// AsOwner reads a record as an Owner.
func AsOwner(s *Span) *Owner {
	if s.Life.Kind() != KindOwner {
		panic(Damage("a reference to an owner leads to another kind of record"))
	}
	return (*Owner)(unsafe.Pointer(s))
}

// LowHalf returns the low 32 bits of a word, which is what a futex can watch.
func LowHalf(word *uint64) *uint32 {
	halves := (*[2]uint32)(unsafe.Pointer(word))
	one := uint16(1)
	if *(*byte)(unsafe.Pointer(&one)) == 1 {
		return &halves[0]
	}
	return &halves[1]
}
