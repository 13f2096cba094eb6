package segment

import "golang.org/x/sys/unix"

// Metadata is what even a user who may not open a table can learn of it. It lies
// in the access time, far enough in the future that no access moves it.
type Metadata struct {
	// Generation is that of the table's file, or 0.
	Generation uint32
	// UsedByMount says that a mount has joined, whose locks can outlive every user.
	UsedByMount bool
}

const (
	metadataSeconds = 1 << 33
	plainNanos      = 1
	mountNanos      = 2
)

// Info describes an object.
type Info struct {
	Size, UID, GID int
	// Metadata is nil if the object has none.
	Metadata *Metadata

	dev   uint64
	mode  uint32
	plain bool
}

func infoOf(st *unix.Stat_t) Info {
	info := Info{
		Size: int(st.Size), UID: int(st.Uid), GID: int(st.Gid), dev: st.Dev, mode: st.Mode,
		plain: st.Mode&unix.S_IFMT == unix.S_IFREG && st.Nlink <= 1,
	}
	if seconds, nanos := st.Atim.Unix(); seconds>>32 == metadataSeconds>>32 && (nanos == plainNanos || nanos == mountNanos) {
		info.Metadata = &Metadata{uint32(seconds), nanos == mountNanos}
	}
	return info
}

// Stat describes the object of that name, whoever owns it.
func Stat(name string) (Info, error) {
	var st unix.Stat_t
	err := unix.Lstat(pathOf(name), &st)
	return infoOf(&st), err
}

// SetMetadata stores the metadata. It does nothing unless this user owns the object, or is root.
func (s *Segment) SetMetadata(metadata Metadata) {
	at := unix.Timespec{Sec: metadataSeconds + int64(metadata.Generation), Nsec: plainNanos}
	if metadata.UsedByMount {
		at.Nsec = mountNanos
	}
	_ = s.withFD(func(fd int) error {
		return unix.UtimesNanoAt(fd, "", []unix.Timespec{at, {Nsec: unix.UTIME_OMIT}}, unix.AT_EMPTY_PATH)
	})
}
