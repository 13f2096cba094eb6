package rllock

import (
	"context"
	"errors"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/locate/holders"
	"github.com/rlfs/rlfs/internal/locate/recheck"
	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/table"
)

// A membership is how a File reaches its locks: as an owner in a table, or else through a mount.
type membership struct {
	location locate.Location
	table    *table.Table
	owner    *table.Owner
	viaMount *mountLocker
	// passthrough says that the mount is known to have no pages of its own to write back.
	passthrough atomic.Bool
}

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
	m := &membership{}
	if err := f.control(func(fd int) error { return m.begin(ctx, f, fd, open) }); err != nil {
		return nil, err
	}
	if !f.joined.CompareAndSwap(nil, m) {
		m.end()
		return f.join(ctx, open)
	}
	if f.isClosed() {
		m.end()
	}
	return m, nil
}

// begin chooses how a File reaches its locks, and joins its table if it can.
func (m *membership) begin(ctx context.Context, f *File, fd int, open opener) (err error) {
	if m.location, err = locate.Of(fd, f.prefix); err != nil {
		return err
	}
	if m.location.Route == locate.ThroughMount {
		m.viaMount, err = f.newMountLocker(fd)
		return err
	}
	tbl, err := open(ctx, m.location.File)
	if errors.Is(err, unix.EACCES) || errors.Is(err, table.ErrVersion) || errors.Is(err, backing.ErrDeleted) {
		// The table may be that of a mount that shows the file.
		if m.viaMount = f.findMountLocker(&m.location); m.viaMount != nil {
			return nil
		}
	}
	if err != nil {
		return err
	}
	defer tbl.Close()
	m.table = tbl
	who := table.Identity{PID: pid, UID: uint32(os.Geteuid()), Handle: uint32(fd), DescriptionID: m.location.DescriptionID}
	if f.mirrored.Load() {
		// The description's kernel locks are those of its group, so a copy that is not mirrored stays out of it.
		who.LockOwner = f.description.lockOwner
	}
	m.owner = tbl.NewOwner(who)
	return nil
}

// tryFastPath carries out a request that meets nothing and needs no system call, and reports whether this was one.
func (m *membership) tryFastPath(f *File, at table.Range, typ table.Type) bool {
	return m.viaMount == nil && m.location.Route != locate.MountTable && !f.mirrored.Load() && m.owner.TryFastPath(at, typ)
}

// set carries out a request that is known to be valid.
func (m *membership) set(ctx context.Context, f *File, r table.Request) error {
	switch {
	case m.viaMount != nil:
		return m.viaMount.set(ctx, r)
	case f.mirrored.Load():
		return mirroring{m, f}.set(ctx, r)
	}
	if m.location.Route == locate.MountTable && r.Type != table.Write {
		m.writeBack(f, r.Range)
	}
	err := recheck.Lock(ctx, func() error { return m.owner.LockWith(ctx, r, table.LockOptions{}) })
	if m.location.Route == locate.MountTable && r.Type != table.Unlock && err == nil {
		// The last holder may have written past the mount's caches.
		m.table.RefreshIfUsedByOthers(func() { _ = f.tellMount(ioctl.Refresh, r.Range) })
	}
	return err
}

// writeBack precedes an unlock or downgrade on a mount. What mappings have changed must be in the source before the lock goes.
func (m *membership) writeBack(f *File, at table.Range) {
	if m.passthrough.Load() {
		return
	}
	// A mount of release 0.2.0 does not know the request.
	if err := f.tellMount(ioctl.WriteBack, at); err == unix.ENOTSUP || err == unix.EINVAL {
		m.passthrough.Store(true)
	}
}

func (f *File) tellMount(what uint32, at table.Range) error {
	return f.control(func(fd int) error {
		return ioctl.Send(fd, ioctl.Backing, &ioctl.BackingRequest{Op: what, Start: at.Start, End: at.End})
	})
}

func (m *membership) query(ctx context.Context, f *File, r table.Request) (*table.Lock, error) {
	if m.viaMount != nil {
		return m.viaMount.query(r)
	}
	blocker, err := recheck.Query(ctx, func() (*table.Lock, error) { return m.owner.Query(ctx, r) })
	if blocker != nil && blocker.Exited && blocker.Mount != 0 {
		search := holders.Search{Lock: blocker, Ino: m.location.Ino, Unrelated: []int{pid}}
		blocker.PID = search.Find()
	}
	if err == nil && f.mirrored.Load() {
		return mirroring{m, f}.query(r, blocker)
	}
	return blocker, err
}

func (m *membership) end() {
	if m.viaMount != nil {
		m.viaMount.close()
	} else {
		m.owner.Close()
	}
}

// release ends f's waits and locks. Its descriptor must still be open.
func (f *File) release() {
	m := f.joined.Load()
	if m == nil {
		return
	}
	switch {
	case m.viaMount != nil: // the mount does the rest
	case f.mirrored.Load():
		_ = mirroring{m, f}.unlock(context.Background(), table.Everything) // end releases what is left
	case m.location.Route == locate.MountTable:
		m.writeBack(f, table.Everything)
	}
	m.end()
}

// share prepares for a copy of f. It returns the membership whose locks the copy is to co-own, or nil.
func (f *File) share() (*membership, error) {
	m := f.joined.Load()
	if m != nil && m.viaMount != nil {
		if m.viaMount.holds() {
			return nil, errNoCoOwners
		}
		m = nil // only f will lock through that description
	}
	f.description.copied.Store(true)
	return m, nil
}
