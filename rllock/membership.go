package rllock

import (
	"context"
	"errors"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/internal/table/othershm"
)

// A membership is how a File reaches its locks. It always has an owner in a table. That is the
// file's own table, or else an anonymous one whose locks are mirrored through a mount.
type membership struct {
	file     *File
	location locate.Location
	table    *table.Table
	self     *table.Owner     // the File as an owner
	mirrored bool             // each lock is a kernel lock too
	viaMount *mountLocker     // nil unless the table is anonymous
	marker   *othershm.Marker // nil if the file is on a mount whose table cannot be joined
	ended    sync.Once
	guards   atomic.Pointer[table.Pool]
	// passthrough says that the mount is known to have no pages of its own to write back.
	passthrough atomic.Bool
}

// own returns the File's own locker.
func (m *membership) own() locker { return locker{m, m.self} }

// mayTakeFastPath reports whether a request that meets nothing needs no system call.
func (m *membership) mayTakeFastPath() bool { return !m.mirrored && m.location.Route == locate.NoMount }

var pid = os.Getpid()

// control runs work on the descriptor. Meanwhile no Close lets its number, or its file's inode number, pass to another.
func (f *File) control(work func(fd int) error) (result error) {
	raw, err := f.file.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) { result = work(int(fd)) })
	}
	if err != nil {
		return os.ErrClosed
	}
	return result
}

type opener func(context.Context, backing.File) (*table.Table, error)

// join returns f's membership, which it gets by table.OpenFile or table.FindFile if it has none.
func (f *File) join(ctx context.Context, open opener) (*membership, error) {
	if m := f.joined.Load(); m != nil {
		return m, nil
	}
	m := &membership{file: f, mirrored: f.mirrored.Load()}
	if err := f.control(func(fd int) error { return m.begin(ctx, fd, open) }); err != nil {
		return nil, err
	}
	if !f.joined.CompareAndSwap(nil, m) {
		m.end()
		return f.join(ctx, open)
	}
	if f.isClosed() {
		m.end()
	}
	f.watchCoOwners()
	return m, nil
}

// begin chooses how a File reaches its locks, and gives it an owner.
func (m *membership) begin(ctx context.Context, fd int, open opener) (err error) {
	if m.location, err = locate.Of(fd, m.file.prefix); err != nil {
		return err
	}
	if err := m.mark(ctx); err != nil {
		return err
	}
	if m.mirrored {
		open = table.OpenFile // the kernel may have locks on a file that has no table
	}
	if err := m.openTable(ctx, fd, open); err != nil {
		m.marker.Release()
		return err
	}
	defer m.table.Close() // the owner keeps it open
	who := table.Identity{PID: pid, UID: uint32(os.Geteuid()), Handle: uint32(fd), DescriptionID: m.location.DescriptionID}
	if m.mirrored {
		// The description's kernel locks are those of its group, so a copy that is not mirrored stays out of it.
		who.LockOwner = m.file.description.lockOwner
	}
	m.self = m.table.NewOwner(who)
	return nil
}

// mark shows the file to be in use to processes with another /dev/shm. If those mirror, the File does
// so too, and the kernel keeps the two apart.
func (m *membership) mark(ctx context.Context) (err error) {
	if m.location.Route == locate.ThroughMount {
		return nil // the mount marks it
	}
	m.marker, err = othershm.Set(ctx, m.markedFile(), m.mirrored)
	// Others have the description of a File from FromFile, and their own kernel locks on it.
	canMirror := !m.file.description.borrowed
	if err == othershm.ErrOthersMirror && canMirror {
		m.mirrored = true
		m.marker, err = othershm.Set(ctx, m.markedFile(), true)
	}
	return err
}

func (m *membership) markedFile() othershm.File {
	file := othershm.File{File: m.location.File, Name: m.file.name}
	if m.location.Route != locate.NoMount {
		file.Path = nil // it leads to the mount's directory, and others have the source's
	}
	return file
}

// openTable opens the file's table if it can, and else an anonymous one in front of a mount.
func (m *membership) openTable(ctx context.Context, fd int, open opener) (err error) {
	if m.location.Route == locate.ThroughMount {
		m.viaMount, err = m.file.newMountLocker(fd)
	} else {
		m.table, err = open(ctx, m.location.File)
		if errors.Is(err, unix.EACCES) || errors.Is(err, table.ErrVersion) || errors.Is(err, backing.ErrDeleted) {
			// The table may be that of a mount that shows the file.
			m.viaMount = m.file.findMountLocker(&m.location)
		}
	}
	if m.viaMount == nil {
		return err
	}
	m.mirrored = true
	if m.table, err = table.NewAnonymous(); err != nil {
		m.viaMount.close()
	}
	return err
}

// end closes the File's owners, with their waits and their locks in the table. It may be repeated.
func (m *membership) end() {
	m.closeGuards()
	m.self.Close()
	if m.viaMount != nil {
		m.viaMount.close()
	}
	m.ended.Do(m.marker.Release)
}

// release ends f's waits and locks, and its Guards. Its descriptor must still be open.
func (f *File) release() {
	m := f.joined.Load()
	if m == nil {
		return
	}
	// An unlock through a mount is a round trip, and so is only made if there is a lock.
	hasKernelLocks := m.mirrored && (m.viaMount == nil || !m.table.Empty())
	m.writeBack(table.Everything)
	m.closeGuards()
	if hasKernelLocks {
		// This gives up the Guards' kernel locks too. To close the descriptor would not be enough,
		// since a child may have the description.
		_ = m.own().unlockMirrored(context.Background(), table.Everything) // end releases what is left
	}
	m.end()
}

// share prepares for a copy of f. It returns the membership whose locks the copy is to co-own, or nil.
func (f *File) share() (*membership, error) {
	m := f.joined.Load()
	if m != nil && m.viaMount != nil {
		if !m.table.Empty() {
			return nil, errNoCoOwners
		}
		m = nil // only f will lock through that description
	}
	f.description.copied.Store(true)
	return m, nil
}
