package locks

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/shm"
)

// errRemote says that the backing filesystem has a conflicting lock.
var errRemote = errors.New("locked on the backing filesystem")

// A mirror holds, as kernel locks on the backing file, the union of this
// mount's locks on one file. The kernel's side is strengthened before the table
// grants and weakened after it releases, so it never covers less than the table.
type mirror struct {
	mu sync.Mutex
	// Descriptions of its own, for ranges and for flock, or -1: a handle's
	// descriptor closes too early, and NFS would mix the two kinds on one.
	fds [2]int
}

func newMirror() *mirror { return &mirror{fds: [2]int{-1, -1}} }

func (r *mirror) fd(flock bool) *int {
	if flock {
		return &r.fds[1]
	}
	return &r.fds[0]
}

func (r *mirror) close() {
	if r == nil {
		return
	}
	for _, fd := range r.fds {
		if fd >= 0 {
			_ = unix.Close(fd)
		}
	}
}

// openMirror needs mirror.mu.
func (m *Manager) openMirror(d *description, flock bool) (err error) {
	fd := d.file.mirror.fd(flock)
	for _, mode := range []int{unix.O_RDWR, unix.O_RDONLY, unix.O_WRONLY} {
		if *fd < 0 {
			*fd, err = m.Files.Reopen(d.handle, mode)
		}
	}
	return err
}

func (r *mirror) set(typ shm.Type, at shm.Range, flock bool) (err error) {
	for err = unix.EINTR; err == unix.EINTR; {
		if flock {
			how := map[shm.Type]int{shm.Read: unix.LOCK_SH, shm.Write: unix.LOCK_EX, shm.Unlock: unix.LOCK_UN}[typ]
			err = unix.Flock(*r.fd(flock), how|unix.LOCK_NB)
		} else {
			err = unix.FcntlFlock(uintptr(*r.fd(flock)), unix.F_OFD_SETLK, &unix.Flock_t{Type: int16(typ), Start: at.Start, Len: at.Len()})
		}
	}
	if err == unix.EAGAIN || err == unix.EACCES {
		return errRemote
	} else if err != nil {
		return fmt.Errorf("lock the backing file: %w", err)
	}
	return nil
}

// uncovered returns the parts of a range that no lock covers, or with
// writesOnly, no write lock. locks are sorted by start.
func uncovered(at shm.Range, locks []shm.Lock, writesOnly bool) (gaps []shm.Range) {
	for i := range locks {
		l := &locks[i]
		if writesOnly && l.Type != shm.Write || l.End < at.Start || l.Start > at.End {
			continue
		}
		if l.Start > at.Start {
			gaps = append(gaps, shm.Range{Start: at.Start, End: l.Start - 1})
		}
		if l.End >= at.End {
			return gaps
		}
		at.Start = l.End + 1
	}
	return append(gaps, at)
}

func heldIn(table *shm.Table, at shm.Range, flock bool) ([]shm.Lock, error) {
	locks, err := table.Held(context.Background(), at, flock)
	slices.SortFunc(locks, func(a, b shm.Lock) int { return cmp.Compare(a.Start, b.Start) })
	return locks, err
}

// strengthen needs mu. It never turns a write lock into a read lock.
func (r *mirror) strengthen(table *shm.Table, request *shm.Request, flock bool) error {
	if request.Type == shm.Write {
		return r.set(shm.Write, request.Range, flock)
	}
	held, err := heldIn(table, request.Range, flock)
	for _, gap := range uncovered(request.Range, held, false) {
		if err == nil {
			err = r.set(shm.Read, gap, flock)
		}
	}
	return err
}

// weaken gives up what the table no longer needs in a range.
func (r *mirror) weaken(table *shm.Table, at shm.Range, flock bool) {
	if r != nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.match(table, at, flock)
	}
}

// match needs mu. If the table cannot be read, the kernel's locks stay.
func (r *mirror) match(table *shm.Table, at shm.Range, flock bool) {
	if *r.fd(flock) < 0 {
		return
	}
	held, err := heldIn(table, at, flock)
	if err != nil {
		return
	}
	for _, weak := range uncovered(at, held, true) {
		free := uncovered(weak, held, false)
		unlocked := make([]shm.Lock, len(free))
		for i, gap := range free {
			unlocked[i].Range = gap
			_ = r.set(shm.Unlock, gap, flock)
		}
		for _, read := range uncovered(weak, unlocked, false) {
			_ = r.set(shm.Read, read, flock)
		}
	}
}

// lockMirrored waits for a remote holder by asking again and again: a blocking
// call into a network filesystem could not be interrupted.
func (c *call) lockMirrored(ctx context.Context) error {
	r, flock := c.file.mirror, c.taker.flock
	if c.request.Type != shm.Write {
		// Pages that a mapping has changed must be on their way before the lock goes.
		c.m.Invalidate(c.file.node, true)
	}
	if c.request.Type == shm.Unlock {
		defer r.weaken(c.table, c.request.Range, flock)
		return c.lockTable(ctx)
	}
	c.hooks.Admit = func(grant func() error) error {
		r.mu.Lock()
		defer r.mu.Unlock()
		if err := c.m.openMirror(c.description, flock); err != nil {
			return err
		}
		defer r.match(c.table, c.request.Range, flock)
		if err := r.strengthen(c.table, &c.request, flock); err != nil {
			return err
		}
		return grant()
	}
	for pause := 200 * time.Microsecond; ; pause = min(2*pause, 20*time.Millisecond) {
		if err := c.lockTable(ctx); err == nil {
			refresh(c.handle.FD())
			return nil
		} else if err != errRemote || !c.request.Wait {
			return err
		}
		c.sleeps()
		select {
		case <-time.After(pause/2 + rand.N(pause)):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// refresh does for a backing FUSE filesystem what NFS and CephFS do themselves
// when they grant a lock: it drops what this host has cached of the file.
func refresh(fd int) {
	var fs unix.Statfs_t
	if unix.Fstatfs(fd, &fs) == nil && fs.Type == unix.FUSE_SUPER_MAGIC {
		_ = unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, new(unix.Statx_t))
		_ = unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED)
	}
}

// queryMirror returns the lower of a local blocker and the backing filesystem's.
func (m *Manager) queryMirror(d *description, in *fuse.LkIn, local *shm.Lock) (*shm.Lock, error) {
	r := d.file.mirror
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := m.openMirror(d, false); err != nil {
		return nil, err
	}
	at := shm.Range{Start: int64(in.Lk.Start), End: int64(in.Lk.End)}
	lock := unix.Flock_t{Type: int16(in.Lk.Typ), Start: at.Start, Len: at.Len()}
	if err := unix.FcntlFlock(uintptr(*r.fd(false)), unix.F_OFD_GETLK, &lock); err != nil {
		return nil, fmt.Errorf("query the backing file: %w", err)
	}
	if lock.Type == unix.F_UNLCK || local != nil && local.Start <= lock.Start {
		return local, nil
	}
	remote := &shm.Lock{Range: shm.Range{Start: lock.Start, End: shm.Infinity}, Type: shm.Type(lock.Type)}
	if remote.PID = max(int(lock.Pid), 0); lock.Len > 0 {
		remote.End = lock.Start + lock.Len - 1
	}
	return remote, nil
}
