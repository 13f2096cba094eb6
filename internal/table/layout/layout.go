// Package layout is the byte format of a lock table, and the only code that
// turns mapped memory into Go values. docs/format.md describes the same format.
//
// Invariant: a change to any struct here needs a new Version.
package layout

import "unsafe"

const (
	// Magic is "rlfslock" as a little-endian word.
	Magic uint64 = 0x6b636f6c73666c72
	// Version is the format version. Magic and Version never move.
	Version uint32 = 2
	// HeaderSize is the offset of record 0.
	HeaderSize = 2048
	// RecordSize is the size of every kind of record.
	RecordSize = 96
	// MaxRecords bounds a table. It has room for a change that rewrites every
	// range of a full table.
	MaxRecords = 5_000_000
	// Slots is how many locks the header itself can hold.
	Slots = 16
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
	// NeedsRecovery is 1 from when the mutex is taken from a dead holder until recovery is done.
	NeedsRecovery uint32
	_             [16]byte

	Mutex     uint64
	Begun     uint64 // the latest transaction
	Committed uint64 // equals Begun unless that transaction is unfinished
	Top       ID     // records from here on have never been used

	// These are derived from the records, and rebuilt by recovery.
	Free    ID     // head of the free list
	Used    uint32 // live records
	Ranges  uint32
	Waiters uint32
	Owners  uint32
	Roots   [Spaces * Roles]ID

	SweepAt uint32 // count of owners at which dead ones are looked for
	_       [36]byte
	// Filled has a bit for each slot in use and, above those, the value of
	// Committed for which they hold. So the next commit empties every slot.
	Filled uint64
	Slots  [Slots]Slot
	Path   [1280]byte
}

// Slot is a lock that has no record yet.
type Slot struct {
	Start, End, Since int64
	Owner             ID
	Flags             uint8
}

// Space is a set of locks that can meet each other.
type Space uint8

// The spaces.
const (
	Ranges    Space = 0
	Flocks    Space = 1 // flock(2) locks
	Accesses  Space = 2 // reads and writes under way, and waits for locks outside the table
	WaitEdges Space = 3 // who waits where; in a file's own table, the mutexes of shared descriptions
	Spaces          = 4
)

// Role is what a record does in its space. Each role but Following has a tree.
type Role uint8

// The roles of locks, and then those of waiters.
const (
	HeldRead     Role = 0
	HeldWrite    Role = 1
	Waiting      Role = 2
	OfferedRead  Role = 3
	OfferedWrite Role = 4
	Following    Role = 5 // in line behind a waiter that asks for the same
	Roles             = 6
)

// Tree returns the index in Header.Roots.
func (s Space) Tree(role Role) uint8 { return uint8(s)*Roles + uint8(role) }

// A Tag is the first word of each record. It says what kind of record that is, which transaction
// added it, and whether the latest one has deleted it. So it also gives a waiter its age, and tells
// a record from a later one with its ID.
type Tag uint64

// The kinds of record, and the mark of one that the latest transaction deletes.
const (
	KindFree   Tag = 0
	KindOwner  Tag = 1
	KindLock   Tag = 2
	KindWaiter Tag = 3
	Deleted    Tag = 4
)

// NewTag returns the Tag of a record that transaction txn creates.
func NewTag(kind Tag, txn uint64) Tag { return Tag(txn<<3) | kind }

// Kind returns one of the Kind constants.
func (l Tag) Kind() Tag { return l & 3 }

// Is reports whether the record is of that kind, and not deleted.
func (l Tag) Is(kind Tag) bool { return l&(Deleted|3) == kind }

// Txn returns the transaction that created the record.
func (l Tag) Txn() uint64 { return uint64(l >> 3) }

// Link is a record's place in one tree.
type Link struct {
	Child  [2]ID
	Parent ID
}

// Span is a lock, and the start of a Waiter and of a WaitEdge.
type Span struct {
	Tag        Tag
	Start, End int64   // inclusive
	MaxEnd     int64   // greatest End in the subtree of Links[0]
	Links      [2]Link // in Header.Roots[Tree], and in an Owner.Root
	Owner      ID
	SoleOwner  ID // the owner of the whole subtree of Links[0], or 0
	Height     [2]uint8
	Tree       uint8
	Flags      uint8
	Epoch      uint32 // its owner's, when it was taken
	Since      int64  // CLOCK_BOOTTIME, in nanoseconds
	Label      uint32 // the taker's own
	_          [12]byte
}

// Bits of Span.Flags. Above them lies the request's scope.
const (
	Write      uint8 = 1 << 0
	Notified   uint8 = 1 << 1 // a waiter that is listed in its inbox
	Fair       uint8 = 1 << 2 // a waiter that lets older ones go first
	Detect     uint8 = 1 << 3 // a waiter that counts towards deadlocks
	ScopeShift       = 4
)

// Writes reports whether it is, or asks for, a write lock.
func (s *Span) Writes() bool { return s.Flags&Write != 0 }

// Space returns the space that the record is in.
func (s *Span) Space() Space { return Space(s.Tree / Roles) }

// Role returns what the record does there.
func (s *Span) Role() Role { return Role(s.Tree % Roles) }

// Waiter is the rest of a waiter's record.
type Waiter struct {
	_     [80]byte
	Inbox ID // the owner through which its process is notified
	// Front and Behind link a line of waiters into a ring. Alone, both are the waiter itself.
	Front, Behind ID
	Watch         uint32 // the low bits of the session whose end it would notice
}

// WaitEdge is the rest of a lock in the space WaitEdges. It points at a waiter in another table.
type WaitEdge struct {
	_        [68]byte
	Waiter   ID
	Dev, Ino uint64
	Age      uint32 // the low bits of the transaction that queued the waiter
	Name     uint32 // which of the file's names its table has
}

// Free is a record on the free list.
type Free struct {
	Tag  Tag
	Next ID
}

// Owner is whoever holds locks or waits for them. Session says who keeps it alive in the table. For
// the library that is the owner's own process. For a mount it is the daemon, and PID is the
// taker's.
type Owner struct {
	Tag           Tag
	Session       uint64
	Birth         uint64 // tells the process from any other with its pid
	LockOwner     uint64
	DescriptionID uint64
	PID           int32
	PIDNS         uint32
	SessionPID    int32 // pid of the process that keeps Session
	UID           uint32
	Handle        uint32
	Mount         uint32 // device of the mount it locks through, or 0
	MountBirth    uint32 // tells that mount from a later one
	Epoch         uint32 // its locks of earlier epochs are open to the other takers of its description
	Root          ID     // the records that it lists: locks, or for an inbox, notified waiters
	Futex         uint32 // of an inbox; bit 0 says that a listener sleeps
	Command       [15]byte
	Flags         uint8
}

// Bits of Owner.Flags.
const (
	Closing     uint8 = 1 << 0 // a descriptor of its open file has just been closed
	TakerClosed uint8 = 1 << 1 // its own process has closed one; of a recipient, that its locks outlast its process
	Classic     uint8 = 1 << 2 // it stands for a process, as in a classic fcntl call
	Internal    uint8 = 1 << 3 // an inbox, or the owner of a session's accesses and wait edges
	Flock       uint8 = 1 << 4 // its locks are in the space Flocks
	Stalled     uint8 = 1 << 5 // an inbox whose process does not run
	OFD         uint8 = 1 << 6 // it is known to make F_OFD_* calls
)

// The build fails if a struct drifts from its size.
var (
	_ [HeaderSize]byte = [unsafe.Sizeof(Header{})]byte{}
	_ [RecordSize]byte = [unsafe.Sizeof(Span{})]byte{}
	_ [RecordSize]byte = [unsafe.Sizeof(Waiter{})]byte{}
	_ [RecordSize]byte = [unsafe.Sizeof(WaitEdge{})]byte{}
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

// As reads a record, which must be of that kind, as another type.
func As[T Owner | Waiter | WaitEdge | Free](s *Span, kind Tag) *T {
	if s.Tag.Kind() != kind {
		panic(Damage("a reference leads to the wrong kind of record"))
	}
	return (*T)(unsafe.Pointer(s))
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
