package othershm

import "github.com/rlfs/rlfs/internal/table/live"

// otherShms returns each /dev/shm, other than that of zone own, that has markers on an inode. hidden
// says that some other program has a lock there, behind which there may be more.
func otherShms(fd int, own zone) (shms []uint64, hidden bool) {
	spanOf := func(first, end uint64) live.Span {
		start := uint64(zoneOf(0, false))
		return live.Span{From: start + first*shmSize, To: start + end*shmSize}
	}
	shm := shmAt(uint64(own))
	live.SearchLocks(fd, []live.Span{spanOf(0, shm), spanOf(shm+1, shmCount)}, func(lock, within live.Span) (done live.Span) {
		if lock.From < within.From || lock.To-lock.From > zoneSize {
			hidden = true
			return within
		}
		other := shmAt(lock.From)
		shms = append(shms, other)
		return spanOf(other, other+1)
	})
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
