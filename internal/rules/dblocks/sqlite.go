package dblocks

import (
	"fmt"
	"strings"

	"github.com/rlfs/rlfs/internal/table"
)

// A LockPage is the offset of the 512 bytes of a SQLite database that are locked and never hold data.
type LockPage int64

// UsualLockPage is that of every build but those for SQLite's own tests.
const UsualLockPage LockPage = 0x40000000

const lockPageSize = 512

// Pending is read-locked while a reader takes SHARED, and write-locked to keep new readers out.
func (p LockPage) Pending() table.Range { return table.Range{Start: int64(p), End: int64(p)} }

// Reserved is write-locked by the one connection that means to write.
func (p LockPage) Reserved() table.Range { return table.Range{Start: int64(p) + 1, End: int64(p) + 1} }

// Shared is read-locked for SHARED, and write-locked for EXCLUSIVE.
func (p LockPage) Shared() table.Range { return table.Range{Start: int64(p) + 2, End: p.All().End} }

// All is the whole lock page.
func (p LockPage) All() table.Range {
	return table.Range{Start: int64(p), End: int64(p) + lockPageSize - 1}
}

// LockPageOf returns the lock page of which a range would be the SHARED bytes, or 0.
func LockPageOf(shared table.Range) LockPage {
	page := LockPage(shared.Start - 2)
	if page <= 0 || page%lockPageSize != 0 || shared != page.Shared() {
		return 0
	}
	return page
}

// IsSQLite reports whether a lock on a range may be one of SQLite's, on a database or on its WAL index.
func IsSQLite(at table.Range, name func() string) bool {
	return UsualLockPage.All().Covers(at) || IsInWALIndex(at, name)
}

// The locks of a WAL index (WAL_WRITE_LOCK and the following in wal.c, and UNIX_SHM_DMS in os_unix.c).
var (
	// IndexBytes has eight for its users' roles, and then ConnectionByte.
	IndexBytes       = table.Range{Start: 120, End: 128}
	WriterByte       = table.Range{Start: 120, End: 120}
	CheckpointerByte = table.Range{Start: 121, End: 121}
	// ConnectionByte is read-locked by each process that has the index open.
	ConnectionByte = table.Range{Start: 128, End: 128}
)

// IsInWALIndex reports whether a range is within SQLite's lock bytes in a WAL index.
func IsInWALIndex(at table.Range, name func() string) bool {
	return IndexBytes.Covers(at) && strings.HasSuffix(name(), IndexSuffix)
}

// SQLiteName returns SQLite's own term for a lock on a file of that name, or "" if it is none of SQLite's.
func SQLiteName(at table.Range, typ table.Type, name string) string {
	if IsInWALIndex(at, func() string { return name }) {
		return walIndexName(at)
	}
	// Neighbouring locks merge, so the range's end tells the strongest.
	page := UsualLockPage
	switch {
	case !page.All().Covers(at) || at.Start > page.Shared().Start:
		return ""
	case at.End == page.Shared().End && typ == table.Write:
		return "EXCLUSIVE"
	case at.End == page.Shared().End:
		return "SHARED"
	case at == page.Reserved():
		return "RESERVED"
	case at.End <= page.Reserved().End:
		return "PENDING"
	}
	return ""
}

func walIndexName(at table.Range) string {
	const firstReader, lastReader, connection = 123, 127, 128
	var roles []string
	for i, role := range []string{"writer", "checkpointer", "recovery"} {
		if offset := IndexBytes.Start + int64(i); at.Start <= offset && offset <= at.End {
			roles = append(roles, role)
		}
	}
	first := max(at.Start, firstReader) - firstReader
	last := min(at.End, lastReader) - firstReader
	if first == last {
		roles = append(roles, fmt.Sprint("reader ", first))
	} else if first < last {
		roles = append(roles, fmt.Sprintf("readers %d-%d", first, last))
	}
	if at.End == connection {
		roles = append(roles, "connection")
	}
	return "WAL " + strings.Join(roles, ", ")
}

// The suffixes of the files beside a database.
const (
	WALSuffix     = "-wal"
	IndexSuffix   = "-shm"
	JournalSuffix = "-journal"
)

// Magic begins each database.
const Magic = "SQLite format 3\x00"

// LibraryMark is in every file that has a copy of SQLite: it is the name of a VFS (sqlite3_os_init in os_unix.c).
const LibraryMark = "unix-dotfile\x00"
