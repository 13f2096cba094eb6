package mirror

import (
	"errors"
	"fmt"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/table"
)

// ErrNoLocks says that a filesystem has no locks at all, and that this is not to be overlooked.
var ErrNoLocks = errors.New("its filesystem has no locks")

// Support is what has been learnt of whether a filesystem has locks. It is learnt once, at the first
// call. So a filesystem that has had locks and then fails them gives an error, and is never served
// without. The zero value is ready.
type Support struct{ state atomic.Uint32 }

const (
	untried = iota
	hasLocks
	lacksLocks
)

// LacksLocks reports whether the filesystem is served without kernel locks.
func (s *Support) LacksLocks() bool { return s.state.Load() == lacksLocks }

// Source describes the filesystem on which a file's kernel locks are taken. The zero Source is a
// local one whose locks have to work.
type Source struct {
	// Mounted says that the file is on an rlfs mount whose table has the locks already. The mount is
	// then asked to take them on its own backing file.
	Mounted bool
	// Network says that other hosts share the file.
	Network bool
	// Support, unless nil, allows for a filesystem without locks. Every call then succeeds, since
	// there is no kernel lock to exclude.
	Support *Support
	// OnNoLocks, unless nil, is called when that is first found.
	OnNoLocks func()
}

// SourceOf returns the Source of a file. support is as in Source.
func SourceOf(file *locate.Location, support *Support) Source {
	// NFS fails locks in the same way while its server's lock service is away.
	if file.Filesystem == unix.NFS_SUPER_MAGIC {
		support = nil
	}
	return Source{
		Mounted: file.Route == locate.MountTable,
		Network: file.Route == locate.NoMount && backing.Remote(file.Filesystem),
		Support: support,
	}
}

// CanWait reports whether a request can wait in the kernel's queue.
func (s *Source) CanWait(typ table.Type, flock bool) bool {
	if s.Mounted {
		return typ == table.Write && !flock // the only wait that ioctl.WaitRange offers
	}
	// On a network filesystem no signal is sure to end a wait, and a thread that outlasted a
	// mount's server would hold up the next.
	return !s.Network
}

// interpret turns the result of a lock call into this package's errors. conclusive says that a
// success shows that the filesystem has locks, which that of an unlock does not.
func (s *Source) interpret(err error, conclusive bool) error {
	if err == unix.ENOSYS || err == unix.EOPNOTSUPP || err == unix.ENOLCK {
		return s.withoutLocks()
	}
	if s.Support != nil && conclusive {
		s.Support.state.CompareAndSwap(untried, hasLocks)
	}
	switch err {
	case nil:
		return nil
	case unix.EAGAIN, unix.EACCES:
		return table.ErrKernelConflict
	}
	return fmt.Errorf("lock the file in the kernel: %w", err)
}

// withoutLocks returns nil if a filesystem that has just refused to lock may be served without.
func (s *Source) withoutLocks() error {
	if s.Support != nil {
		isFirst := s.Support.state.CompareAndSwap(untried, lacksLocks)
		if isFirst && s.OnNoLocks != nil {
			s.OnNoLocks()
		}
		if s.Support.LacksLocks() {
			return nil
		}
	}
	return fmt.Errorf("lock the file in the kernel: %w: %w", ErrNoLocks, unix.ENOLCK)
}
