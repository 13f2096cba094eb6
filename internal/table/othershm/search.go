package othershm

import "github.com/rlfs/rlfs/internal/table/live"

// otherShms returns each /dev/shm, other than that of zone own, that has markers on an inode. hidden
// says that some other program has a lock there, behind which there may be more.
func otherShms(fd int, own zone) (shms []uint64, hidden bool) {
	// The kernel names one lock in a range at a time, so the search goes on at both sides of each
	// /dev/shm that it finds. Usually there is none.
	shm := shmAt(uint64(own))
	for todo := [][2]uint64{{0, shm}, {shm + 1, shmCount}}; len(todo) > 0; todo = todo[1:] {
		from := todo[0][0]
		to := todo[0][1]
		if from == to {
			continue
		}
		start, length := live.Probe(fd, uint64(zoneOf(from, false)), (to-from)*shmSize)
		if length == 0 {
			continue
		}
		other := shmAt(start)
		if other < from || other >= to || length > zoneSize {
			hidden = true
			continue
		}
		shms = append(shms, other)
		todo = append(todo, [2]uint64{from, other}, [2]uint64{other + 1, to})
	}
	return shms, hidden
}

// verdict returns what the markers of other /dev/shm mean for a process of zone own. isMarked says
// whether a zone has the marker in question.
func verdict(own zone, shms []uint64, isMarked func(zone) bool) (err error) {
	for _, shm := range shms {
		if isMarked(zoneOf(shm, false)) {
			return errOthersDoNotMirror
		}
		if !own.mirrored() && isMarked(zoneOf(shm, true)) {
			err = ErrOthersMirror
		}
	}
	return err
}

// moreSevere combines the results of two searches. Any error outweighs none. ErrOthersMirror is the
// mildest, since the caller can go on by mirroring too.
func moreSevere(a, b error) error {
	if a == nil || a == ErrOthersMirror && b != nil {
		return b
	}
	return a
}
