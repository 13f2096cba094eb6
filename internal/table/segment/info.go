package segment

import "golang.org/x/sys/unix"

// Stamp is what even a user who may not open a table can learn of it. It lies
// in the access time, far enough in the future that no access moves it.
type Stamp struct {
	// Generation is that of the table's file, or 0.
	Generation uint32
	// Hosted says that a mount has joined, whose locks can outlive every user.
	Hosted bool
}

const (
	stampSeconds = 1 << 33
	plainNanos   = 1
	hostedNanos  = 2
)

// Info describes an object.
type Info struct {
	Size, UID, GID int
	// Stamp is nil if the object has none.
	Stamp *Stamp

	dev   uint64
	mode  uint32
	plain bool
}

func infoOf(st *unix.Stat_t) Info {
	info := Info{
		Size: int(st.Size), UID: int(st.Uid), GID: int(st.Gid), dev: st.Dev, mode: st.Mode,
		plain: st.Mode&unix.S_IFMT == unix.S_IFREG && st.Nlink <= 1,
	}
	if seconds, nanos := st.Atim.Unix(); seconds>>32 == stampSeconds>>32 && (nanos == plainNanos || nanos == hostedNanos) {
		info.Stamp = &Stamp{uint32(seconds), nanos == hostedNanos}
	}
	return info
}

// Stat describes the object of that name, whoever owns it.
func Stat(name string) (Info, error) {
	var st unix.Stat_t
	err := unix.Lstat(pathOf(name), &st)
	return infoOf(&st), err
}

// SetStamp does nothing unless this user owns the object, or is root.
func (s *Segment) SetStamp(stamp Stamp) {
	at := unix.Timespec{Sec: stampSeconds + int64(stamp.Generation), Nsec: plainNanos}
	if stamp.Hosted {
		at.Nsec = hostedNanos
	}
	_ = s.withFD(func(fd int) error {
		return unix.UtimesNanoAt(fd, "", []unix.Timespec{at, {Nsec: unix.UTIME_OMIT}}, unix.AT_EMPTY_PATH)
	})
}
