// Package segment finds, creates, maps, grows and removes the shared memory
// objects that hold tables. It keeps no descriptor open.
//
// An object's flock is its gate. Joining takes it shared and removal takes it
// exclusive, so nobody joins an object that is being removed. A user anchors
// the name (see package live), so nobody makes a second object while a deleted
// one is still in use.
package segment

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/proc"
	"github.com/rlfs/rlfs/shm/internal/crash"
	"github.com/rlfs/rlfs/shm/internal/layout"
	"github.com/rlfs/rlfs/shm/internal/live"
)

const (
	// InitialSize is the size of a new object.
	InitialSize = 4096
	// minMapping leaves a new object room to grow in place.
	minMapping = 64 << 10
)

// The ways in which an object can be unusable.
var (
	ErrDeleted   = errors.New("deleted while in use: it works again once its present users have closed the file")
	ErrTruncated = errors.New("truncated: run 'rlfs gc' once its users have closed the file")
	ErrBusy      = errors.New("a stopped process is in the middle of using it: continue or kill that process")
)

// Access says whose objects may be trusted.
type Access struct {
	Group  int  // the group that shares tables, or -1
	Anyone bool // for looking only: trust any owner
}

// Segment is one mapped object.
type Segment struct {
	Name string
	// Group is the group that shares the object, or -1.
	Group int
	ino   uint64

	mem atomic.Pointer[[]byte] // the largest mapping
	mu  sync.Mutex             // guards all
	all [][]byte               // earlier mappings stay: other goroutines still point into them
}

// Gate is an open object whose flock is held.
type Gate struct {
	*Segment
	fd int
	// Size is the object's size when the gate was taken.
	Size int
}

func pathOf(name string) string { return live.Dir + "/" + name }

func open(name string) (int, error) {
	return unix.Open(pathOf(name), unix.O_RDWR|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
}

// Open maps an existing object and takes its gate with unix.LOCK_SH or
// unix.LOCK_EX, or with 0 not at all. A missing object gives unix.ENOENT.
func Open(ctx context.Context, name string, access Access, how int) (*Gate, error) {
	for {
		fd, err := open(name)
		switch err {
		case nil:
		case unix.ELOOP:
			return nil, errors.New("it is a symbolic link: remove it")
		case unix.EACCES:
			return nil, fmt.Errorf("%w: another user's table: to share locks, give both users the same RL_SHM_GROUP", err)
		default:
			return nil, err
		}
		g := &Gate{Segment: &Segment{Name: name}, fd: fd}
		if err = g.enter(ctx, access, how); err == nil {
			return g, nil
		}
		g.Leave()
		if err != errRemoved {
			return nil, err
		}
	}
}

var errRemoved = errors.New("removed meanwhile")

func (g *Gate) enter(ctx context.Context, access Access, how int) error {
	if err := g.vet(access); err != nil {
		return err
	}
	for pause := 20 * time.Microsecond; how != 0; pause = min(2*pause, 10*time.Millisecond) {
		err := unix.Flock(g.fd, how|unix.LOCK_NB)
		if err == nil {
			break
		} else if err != unix.EWOULDBLOCK {
			return err
		} else if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		time.Sleep(pause)
	}
	if !g.Linked() {
		return errRemoved
	}
	return g.mapFirst()
}

func (g *Gate) vet(access Access) error {
	var st unix.Stat_t
	if err := unix.Fstat(g.fd, &st); err != nil {
		return err
	}
	g.ino, g.Size, g.Group = st.Ino, int(st.Size), -1
	if st.Mode&0o060 != 0 {
		g.Group = int(st.Gid)
	}
	switch {
	case st.Mode&unix.S_IFMT != unix.S_IFREG || st.Nlink > 1:
		return errors.New("it is not a plain shared memory object: remove it")
	case access.Anyone:
	case st.Mode&0o006 != 0:
		return fmt.Errorf("%w: anyone may change it: remove it", unix.EACCES)
	case int(st.Uid) != os.Geteuid() && (g.Group < 0 || g.Group != access.Group):
		return fmt.Errorf("%w: it belongs to user %d: to share locks, give both users the same RL_SHM_GROUP", unix.EACCES, st.Uid)
	}
	return nil
}

// Create makes an object, lets fill write its header, and only then gives it
// its name. The gate is held exclusively. A name in use gives unix.EEXIST.
func Create(name string, access Access, fill func(mem []byte)) (*Gate, error) {
	fd, err := unix.Open(live.Dir, unix.O_TMPFILE|unix.O_RDWR|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return nil, err
	}
	g := &Gate{Segment: &Segment{Name: name}, fd: fd}
	if err = g.build(access, fill); err != nil {
		g.Leave()
		g.Unmap()
		return nil, err
	}
	return g, nil
}

func (g *Gate) build(access Access, fill func(mem []byte)) error {
	mode := uint32(0o600)
	if access.Group >= 0 {
		if err := unix.Fchown(g.fd, -1, access.Group); err != nil {
			return fmt.Errorf("give it to group %d of RL_SHM_GROUP: %w", access.Group, err)
		}
		mode = 0o660
	}
	if err := errors.Join(unix.Fchmod(g.fd, mode), unix.Flock(g.fd, unix.LOCK_EX), reserve(g.fd, 0, InitialSize)); err != nil {
		return err
	}
	if err := g.vet(access); err != nil {
		return err
	}
	if err := g.mapFirst(); err != nil {
		return err
	}
	fill(g.Memory(0))
	crash.Point("create")
	return unix.Linkat(unix.AT_FDCWD, proc.FD(g.fd), unix.AT_FDCWD, pathOf(g.Name), unix.AT_SYMLINK_FOLLOW)
}

// reserve allocates pages now: on a full tmpfs a first touch would be SIGBUS.
func reserve(fd, from, to int) error {
	for {
		switch err := unix.Fallocate(fd, 0, int64(from), int64(to-from)); err {
		case unix.EINTR:
		case unix.ENOSPC:
			return fmt.Errorf("%s is full: %w", live.Dir, err)
		default:
			return err
		}
	}
}

func (g *Gate) mapFirst() error {
	mem, err := unix.Mmap(g.fd, 0, minMapping, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return fmt.Errorf("map it: %w", err)
	}
	g.mem.Store(&mem)
	return nil
}

// Linked reports whether the object still has its name, and refreshes Size.
func (g *Gate) Linked() bool {
	var st unix.Stat_t
	err := unix.Fstat(g.fd, &st)
	g.Size = int(st.Size)
	return err == nil && st.Nlink > 0
}

// Unlink removes the object's name.
func (g *Gate) Unlink() error {
	crash.Point("remove")
	if !g.Linked() {
		return nil
	}
	return unix.Unlink(pathOf(g.Name))
}

// Leave gives the gate up. The mapping stays.
func (g *Gate) Leave() {
	// The mapping keeps the description open, and so would keep its flock.
	_ = unix.Flock(g.fd, unix.LOCK_UN)
	_ = unix.Close(g.fd)
}

// Grow extends the object from one size to another.
func (s *Segment) Grow(from, to int) error {
	fd, err := open(s.Name)
	if err == unix.ENOENT {
		return ErrDeleted
	} else if err != nil {
		return err
	}
	defer unix.Close(fd)
	var st unix.Stat_t
	switch err := unix.Fstat(fd, &st); {
	case err != nil:
		return err
	case st.Ino != s.ino:
		return ErrDeleted
	case int(st.Size) < from:
		panic(layout.Damage("it has been truncated"))
	}
	return reserve(fd, from, to)
}
