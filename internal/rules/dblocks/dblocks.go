// Package dblocks knows the locks by which SQLite and LMDB say that a database is in use.
//
// Both keep state in a shared mapping, and change it under no file lock. That works only while every
// user has the same pages. A mount without passthrough has pages of its own, so its programs
// must not use such a database together with any others. The functions here say which request
// begins a use, and which byte, locked for writing in the kernel, keeps the others out.
//
// The package is pure: all that it knows of a file is in its arguments.
package dblocks

import (
	"bytes"
	"encoding/binary"
	"path"
	"strings"

	"github.com/rlfs/rlfs/internal/table"
)

// A Use is how the users of one kind of file show themselves.
type Use struct {
	// What names the file in the log.
	What string
	// Held is the range on which each user holds a lock throughout.
	Held table.Range
	// Entry is a byte that each newcomer has to lock.
	Entry table.Range
	// SharedMemory says that the file is the mapped one itself.
	SharedMemory bool
}

var (
	// sqliteIndex is what keeps two sides apart. A newcomer that it refuses tries again for ten seconds, though.
	sqliteIndex = &Use{What: "SQLite's WAL index", Held: ConnectionByte, Entry: ConnectionByte, SharedMemory: true}
	// sqliteWAL comes before that, and gives a newcomer "database is locked" at once.
	sqliteWAL = &Use{What: "a SQLite database in WAL mode", Held: UsualLockPage.Shared(), Entry: UsualLockPage.Pending()}
	lmdb      = &Use{What: "LMDB's lock file", Held: LMDBUserByte, Entry: LMDBUserByte, SharedMemory: true}
)

// LMDBUserByte is read-locked in LMDB's lock file by each user (mdb_env_share_locks in mdb.c).
var LMDBUserByte = table.Range{Start: 0, End: 0}

// HeaderSize is how much of a file tells its kind.
const HeaderSize = 20

// File is what can be asked of a file. Each is called only for a range that makes it matter.
type File struct {
	Name   func() string
	Header func() []byte
}

// Candidates has the ranges for which UseOf can return anything.
var Candidates = []table.Range{sqliteIndex.Held, sqliteWAL.Held, lmdb.Held}

// UseOf returns the use that a lock on a range stands for, or nil.
func UseOf(at table.Range, file File) *Use {
	switch {
	case at == sqliteIndex.Held && strings.HasSuffix(file.Name(), IndexSuffix):
		return sqliteIndex
	case at == sqliteWAL.Held && InWALMode(file.Header()):
		return sqliteWAL
	case at == lmdb.Held && isLMDB(file.Header()):
		return lmdb
	}
	return nil
}

// InWALMode reports whether a file's first HeaderSize bytes are those of a SQLite database in WAL mode.
func InWALMode(header []byte) bool {
	const readVersion, wal = 19, 2
	return len(header) > readVersion && bytes.HasPrefix(header, []byte(Magic)) && header[readVersion] == wal
}

func isLMDB(header []byte) bool {
	const magic = 0xbeefc0de
	return len(header) >= 4 && binary.NativeEndian.Uint32(header) == magic
}

// IsLMDBUser reports whether a lock is the one that each user of an LMDB environment holds.
func IsLMDBUser(at table.Range, name func() string) bool {
	return at == lmdb.Held && IsLMDBLockName(name())
}

// IsLMDBLockName reports whether a path has one of the names that LMDB gives its lock file (mdb_suffixes in mdb.c).
func IsLMDBLockName(name string) bool {
	return path.Base(name) == "lock.mdb" || strings.HasSuffix(name, "-lock")
}

// GuardsAgainstSecondOpen reports whether a path is that of a lock file whose database must not be open
// twice in one process. Description ownership keeps those opens apart, and process ownership would not.
// LevelDB and RocksDB call theirs LOCK, and Lucene write.lock.
func GuardsAgainstSecondOpen(name string) bool {
	return IsLMDBLockName(name) || path.Base(name) == "LOCK" || path.Base(name) == "write.lock"
}
