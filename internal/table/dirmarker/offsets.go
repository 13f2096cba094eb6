package dirmarker

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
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
	sum := sha256.Sum256(fmt.Append(nil, dir.Dev, dir.Ino))
	return 1 + binary.LittleEndian.Uint64(sum[:])%(shmCount-1)
})

// IsMarker reports whether a kernel lock is one of this package's.
func IsMarker(l proc.Lock) bool {
	return l.OFD && !l.Write && l.Start >= firstOffset && l.End < endOffset
}

// checkOthers looks on a directory for markers of a file from another /dev/shm than that of zone own.
func checkOthers(dir int, own zone, ino uint64) (err error) {
	// The kernel names one lock in a range at a time, so the search goes on at both sides of each
	// /dev/shm that it finds. Usually there is none.
	shm := shmAt(uint64(own))
	for todo := [][2]uint64{{0, shm}, {shm + 1, shmCount}}; len(todo) > 0; todo = todo[1:] {
		from := todo[0][0]
		to := todo[0][1]
		if from == to {
			continue
		}
		start, length := live.Probe(dir, uint64(zoneOf(from, false)), (to-from)*shmSize)
		if length == 0 {
			continue
		}
		other := shmAt(start)
		if other < from || other >= to || length > shmSize {
			return ErrUnmarkable // it is another program's lock, which hides the markers
		}
		if live.Held(dir, zoneOf(other, false).offsetOf(ino), 1) {
			return errOthersHidden
		}
		if !own.mirrored() && live.Held(dir, zoneOf(other, true).offsetOf(ino), 1) {
			err = ErrOthersMirror
		}
		todo = append(todo, [2]uint64{from, other}, [2]uint64{other + 1, to})
	}
	return err
}
