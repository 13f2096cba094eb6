package othershm

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"sync"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table/live"
)

// A marker's offset is firstOffset, plus 28 bits for the /dev/shm, one that says that the process
// mirrors, and 32 for the file. The locks that other packages keep on /dev/shm itself lie elsewhere.
const (
	firstOffset, endOffset = 1 << 61, 1 << 62
	zoneSize               = 1 << 32
	shmSize                = 2 * zoneSize
	shmCount               = (endOffset - firstOffset) / shmSize

	// noShm stands for the processes that use no table, and only kernel locks.
	noShm = 0
	// wholeTree stands in a mount's marker for all the files below the directory. No inode has that number.
	wholeTree = 0
)

// A zone is the first offset of the markers of one /dev/shm that mirror, or of those that do not.
type zone uint64

func zoneOf(shm uint64, mirrored bool) zone {
	z := zone(firstOffset + shm*shmSize)
	if mirrored {
		z += zoneSize
	}
	return z
}

func shmAt(offset uint64) uint64 { return (offset - firstOffset) / shmSize }

func (z zone) mirrored() bool { return z&zoneSize != 0 }

// offsetOf keeps consecutive inode numbers adjacent, so that the kernel merges their locks.
func (z zone) offsetOf(ino uint64) uint64 { return uint64(z) + (ino^ino>>32)%zoneSize }

// ownShm returns the number of this process's /dev/shm. The device alone would not do, since two
// containers may each have a directory of one filesystem there.
var ownShm = sync.OnceValue(func() uint64 {
	dir, _ := proc.InodeAt(live.Dir) // without one, no table can be made either
	return 1 + hashOf(dir.Dev, dir.Ino)%(shmCount-1)
})

// hashOf hashes a line of text with those fields.
func hashOf(fields ...any) uint64 {
	sum := sha256.Sum256(fmt.Appendln(nil, fields...))
	return binary.LittleEndian.Uint64(sum[:])
}

// IsMarker reports whether a kernel lock is one of this package's.
func IsMarker(l proc.Lock) bool {
	return l.OFD && !l.Write && l.Start >= firstOffset && l.End < endOffset
}

// OnlyMarkers reports whether there is no other lock than markers among some.
func OnlyMarkers(locks []proc.Lock) bool {
	return !slices.ContainsFunc(locks, func(l proc.Lock) bool { return !IsMarker(l) })
}
