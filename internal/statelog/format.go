package statelog

// Version is that of everything that one release hands to the next at a restart:
// these structs, and the messages and state of package keeper. A change to any needs a new one.
//
// Version 2 adds KindUnwritten, and version 3 KindGuard. Version 4 adds KindOriginal, KindGuardExceptions,
// KindConnection and further files. A log has FirstVersion until it gets such a thing, so that a mount which has needed
// none can go back to a release that reads only that.
const (
	Version      = 4
	FirstVersion = 1
)

// version returns the first that has a kind.
func (k Kind) version() uint32 {
	switch k {
	case KindUnwritten:
		return 2
	case KindGuard:
		return 3
	case KindOriginal, KindGuardExceptions, KindConnection:
		return 4
	}
	return FirstVersion
}

// Kind is a kind of record. Each has its own keys.
type Kind uint8

// The kinds, each with its key and its value. Texts are ended by NUL.
const (
	KindServer          Kind = 0  // 0: Server, then the source, the mount point and that as it was given
	KindVolume          Kind = 1  // 0: Volume, then its path below the outermost one
	KindInit            Kind = 2  // 0: the kernel's INIT request
	KindRequest         Kind = 3  // unique: Request, then its bytes unless a request buffer has them
	KindIntent          Kind = 4  // unique: a uint64 that says how things stood before the request
	KindAnswer          Kind = 5  // unique: the reply, which the records of nodes and handles already count
	KindFiles           Kind = 6  // 0: Files
	KindNode            Kind = 7  // node: Node, its file handle, and a Dentry and a name for each of its names
	KindEnforced        Kind = 8  // inode number on the mount: Enforced
	KindHandle          Kind = 9  // handle: Handle
	KindListing         Kind = 10 // handle: a uint64 offset, and the directory entries from there
	KindDescriptionBase Kind = 11 // 0: a uint64 to which a handle is added to give its description's ID
	KindFile            Kind = 12 // node: File, then the prefix of its table
	KindBackingLocks    Kind = 13 // handle: BackingLocks
	KindUnwritten       Kind = 14 // any: a uint64 node, and a writeback.Unwritten
	KindGuard           Kind = 15 // node: an int64 offset of SQLite's lock page, and a Doubt and its uint64 handles for each process
	KindOriginal        Kind = 16 // any: a uint64 node, and a writeback.Original
	KindGuardExceptions Kind = 17 // node: a uint64 count of handles, those, and then lock owners
	KindConnection      Kind = 18 // handle of a WAL index: Connection
	kinds               Kind = 19
)

// KindRegistration has a backing id as its key, which is never 0, and no value. Earlier releases read only key 0
// of this kind, and lose nothing by that but the registrations. So it needs no version.
const KindRegistration = KindDescriptionBase

// Server is what all volumes share.
type Server struct {
	Flags  uint64
	Source int64 // a descriptor
}

// Volume is one FUSE mount.
type Volume struct {
	Dev, OriginDev, MountedDev uint64
	Filesystem                 int64
	Limits, Atime              uint64
	OriginID                   int32
	Device, Root, Private      int32 // descriptors, or -1
	Birth                      uint32
	AtimeKnown, Remote         bool
	MapsDirect                 bool // release 0.2.0 leaves it false, which is always safe
	_                          [1]byte
}

// Request is one that has been read and not yet answered.
type Request struct {
	Replays uint64 // how many servers had died of a bug under it when the last one began it
}

// Files is what a volume's nodes and handles share.
type Files struct {
	Generation uint64
	Ceiling    uint64 // no node or handle has had a greater number
}

// Node is a file that the kernel knows.
type Node struct {
	Dev, Ino, Lookups uint64
	Birth             int64
	ACL               uint64
	StaleUntil        int64 // on CLOCK_BOOTTIME
	UID, GID          uint32
	HandleType        int32
	Mode              uint16
	HandleSize        uint8
	Enforced          bool
}

// Dentry is a name of a node.
type Dentry struct {
	Parent uint64
	State  uint64
}

// Enforced is a file that has had an enforced name.
type Enforced struct {
	Dev, Ino uint64
	Birth    int64
}

// Handle is an open file.
type Handle struct {
	Node               uint64
	FD, Flags, Backing int32
	Writable, Bypasses bool
	_                  [2]byte
}

// File is a file that has a lock table.
type File struct {
	Dev, Ino, Session  uint64
	Filesystem         int64
	Generation         uint32
	Table              int32    // a descriptor, or -1
	Mirrors            [2]int32 // the descriptors that hold its kernel locks, for ranges and for flock, or -1
	Modes              [2]uint8 // their access modes
	Route, Name, Owner uint8
	Shared             bool // only release 0.2.0 uses it
	_                  [2]byte
}

// BackingLocks has the descriptors that hold one description's own kernel locks, or -1.
type BackingLocks struct{ FDs [2]int32 }

// Connection has the handle of the database, and the node of the WAL.
type Connection struct{ Database, WAL uint64 }

// Doubt is an ownership.Doubt.
type Doubt struct {
	LockOwner      uint64
	Holds, Handles uint32
}

// The memory is a header's page and then blocks. A block is free, a segment of the log, or a request buffer.
const (
	magic       = 0x7267646c73666c72 // "rlfsldgr"
	headerSize  = 64 << 10           // a whole number of pages on every architecture
	blockSize   = 1<<20 + 64<<10
	blockStart  = 64
	segmentSize = 256 << 10 // of a block, the part that a segment uses
	offsetBits  = 20
)

type header struct {
	Magic   uint64
	Version uint32 // these two never move
	_       uint32
	// End is the number of the last segment, and below that in offsetBits its length. A store to it commits.
	End      uint64
	_        [40]byte
	Counters [8]uint64
}

// furtherFiles lies at furtherFilesAt in the header's page. Under a limit on the size of files, the blocks
// go on in these. Each has as many as its size says, and no header.
type furtherFiles struct {
	Count uint32
	FDs   [8191]int32
}

const (
	furtherFilesAt      = 4096
	furtherFilesVersion = 4
)

type blockUse uint32

const (
	free          blockUse = 0
	segment       blockUse = 1
	requestBuffer blockUse = 2
)

type blockHeader struct {
	Use    blockUse
	Volume uint32 // of a request buffer
	Number uint64 // of a segment, in the order of the log
	Length uint64 // of a segment that is not the last
}

// An entry begins each record in the log. The value follows, padded to 8 bytes.
type entry struct {
	Key     uint64
	Size    uint32
	Volume  uint16
	Kind    Kind
	Deleted bool
}
