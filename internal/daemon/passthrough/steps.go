package passthrough

import (
	"bytes"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/statelog"
	"github.com/rlfs/rlfs/internal/sys/crash"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// A step is the one system call of a request that must not be made twice. Just
// before it, the ledger gets a mark of how things stand. A server that finds a mark
// looks at the file, to learn whether its predecessor got any further. Meanwhile the
// kernel has kept the file or its directory locked, so only an outsider can have interfered.
type step struct {
	book   *statelog.Bucket
	unique uint64
	taken  bool // by an earlier server
}

// stepOf returns a request's step. taken judges a mark.
func (fs *FS) stepOf(in *fuse.InHeader, taken func(mark uint64) bool) step {
	s := step{book: fs.config.Book, unique: in.Unique}
	if record := s.book.Get(statelog.KindIntent, s.unique); record != nil {
		mark, _ := statelog.Cut[uint64](record)
		s.taken = taken(mark) && !crash.Planted("forget steps")
	}
	return s
}

// unlessTaken runs the step with its checks, which would now judge its result.
func (s step) unlessTaken(work func() error) error {
	if s.taken {
		return nil
	}
	return work()
}

func (s step) take(mark uint64, call func() error) error {
	s.book.Put(statelog.KindIntent, s.unique, statelog.Bytes(&mark))
	crash.Point("step marked")
	err := call()
	if err != nil {
		s.book.Delete(statelog.KindIntent, s.unique)
	}
	crash.Point("step taken")
	return err
}

func (s step) sizeOf(fd int) uint64 {
	if s.book == nil {
		return 0
	}
	st, _ := statFD(fd)
	return st.Size
}

// markOf tells a file from others, and is never 0.
func markOf(st *unix.Statx_t) uint64 {
	return (st.Ino*0x9e3779b97f4a7c15+uint64(nanos(st.Btime)))<<1 | 1
}

// markAt returns 0 if there is no such file.
func markAt(dir int, name string) uint64 {
	st, err := statAt(dir, name, unix.AT_EMPTY_PATH)
	if err != nil {
		return 0
	}
	return markOf(&st)
}

// takeName takes a step that makes a name. The kernel has just found none. Where
// it is cheap this looks again, so that an outsider's file is not taken for the step's.
func (fs *FS) takeName(s step, parent *node, dir int, name string, call func() error) error {
	if s.book != nil && fs.isLocal(parent) && markAt(dir, name) != 0 {
		return unix.EEXIST
	}
	return s.take(0, call)
}

// takeXAttr takes a step that changes an attribute. Only one that makes or removes it could fail for having been taken.
func (fs *FS) takeXAttr(in *fuse.InHeader, fd int, name string, call func() error) error {
	if fs.config.Book == nil {
		return call()
	}
	var has uint64
	if _, err := unix.Getxattr(proc.FDPath(fd), name, nil); err == nil {
		has = 1
	}
	s := fs.stepOf(in, func(had uint64) bool { return has != had })
	return s.unlessTaken(func() error { return s.take(has, call) })
}

// made reports whether a name leads to a file that a request could have made.
func (fs *FS) made(parent *node, dir int, name string, kind, uid uint32) bool {
	st, err := statAt(dir, name, 0)
	if !fs.privileged {
		uid = uint32(unix.Geteuid())
	}
	// Other filesystems may give a file any owner.
	return err == nil && uint32(st.Mode&unix.S_IFMT) == kind && (st.Uid == uid || !fs.isLocal(parent))
}

// created returns the descriptor with which an earlier server made a file. Having one proves that it did.
func (fs *FS) created(dir int, name string) (fd int, found bool) {
	st, err := statAt(dir, name, 0)
	if err != nil {
		return -1, false
	}
	return fs.claimLeftover(func(_ int, file inode) bool { return file == inodeOf(&st) })
}

// appended returns how much of some data an earlier server has added to a file that had that size.
func (fs *FS) appended(h *Handle, size uint64, data []byte) int {
	const page, amongOthers = 4096, 64 << 20
	st, err := statFD(h.FD())
	if err != nil || st.Size <= size {
		return 0
	}
	added := make([]byte, min(st.Size-size, amongOthers))
	fd, err := fs.reopenOwn(h.FD(), unix.O_RDONLY)
	if err != nil {
		return min(len(added), len(data))
	}
	defer unix.Close(fd)
	n, _ := unix.Pread(fd, added, int64(size))
	added = added[:max(n, 0)]
	if bytes.Contains(added, data) {
		return len(data)
	}
	// A kill cuts a write short at the end of a page.
	same := 0
	for same < min(len(added), len(data)) && added[same] == data[same] {
		same++
	}
	if same == len(added) {
		return same
	}
	return max(same-int((size+uint64(same))%page), 0)
}

// witnessed runs a sync. The kernel reports a failed write-back once to each description,
// and the report could die with this server. So a second description stands by, for a successor to ask.
func (fs *FS) witnessed(in *fuse.InHeader, h *Handle, sync func(fd int) error) error {
	if fs.config.Book == nil {
		return sync(h.FD())
	}
	witness := -1
	s := fs.stepOf(in, func(mark uint64) (found bool) {
		witness, found = fs.claimLeftover(func(fd int, file inode) bool { return fd == int(mark) && file == h.node.inode })
		return found
	})
	if !s.taken && fs.isLocal(h.node) {
		witness, _ = fs.reopen(h.FD(), unix.O_RDONLY)
	}
	if witness < 0 {
		return sync(h.FD())
	}
	var result error
	_ = s.take(uint64(witness), func() error {
		if result = sync(h.FD()); s.taken && result == nil {
			result = sync(witness)
		}
		return nil
	})
	// A failure needs its witness until it has been answered.
	if result == nil {
		_ = unix.Close(witness)
	} else {
		time.AfterFunc(time.Second, func() { _ = unix.Close(witness) })
	}
	return result
}
