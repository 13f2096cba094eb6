package passthrough

import (
	"container/list"
	"strconv"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/shortage"
)

// A node keeps no descriptor of its own unless it is open, a directory that was
// used lately, or pinned. It is found again by a name, or else by its file handle.

// A ref is a descriptor that stays open while anyone uses it.
type ref struct {
	fd     int
	users  atomic.Int32
	shared atomic.Bool // more than one handle has it; see shareOpen
}

func newRef(fd int) *ref { return (&ref{fd: fd}).share() }

func (r *ref) share() *ref { r.users.Add(1); return r }

func (r *ref) drop() {
	if r != nil && r.users.Add(-1) == 0 {
		_ = unix.Close(r.fd)
	}
}

func statAt(dir int, name string, flags int) (st unix.Statx_t, err error) {
	err = orAsOwner(dir, func() error {
		return unix.Statx(dir, name, flags|unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT, unix.STATX_BASIC_STATS|unix.STATX_BTIME, &st)
	})
	return st, err
}

func statFD(fd int) (unix.Statx_t, error) { return statAt(fd, "", unix.AT_EMPTY_PATH) }

// reopen opens the very file that a descriptor has. If that breaks another process's
// lease, it fails with EWOULDBLOCK: a thread that waited could not be interrupted.
func (fs *FS) reopen(fd, flags int) (int, error) {
	return unix.Openat(fs.procFD, strconv.Itoa(fd), flags|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
}

// reopenOwn is reopen for a descriptor that the daemon needs for itself, and that no program is to get.
func (fs *FS) reopenOwn(fd, flags int) (own int, err error) {
	err = orAsOwner(fd, func() (err error) {
		own, err = fs.reopen(fd, flags)
		return err
	})
	return own, err
}

func openPath(dir int, name string) (*ref, unix.Statx_t, error) {
	var fd int
	err := orAsOwner(dir, func() (err error) {
		fd, err = unix.Openat(dir, name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		return err
	})
	if err != nil {
		return nil, unix.Statx_t{}, err
	}
	st, err := statFD(fd)
	if err != nil {
		_ = unix.Close(fd)
		return nil, st, err
	}
	return newRef(fd), st, nil
}

// identify resolves a name only once: between two calls, a rename could give one file's attributes another's handle.
func (fs *FS) identify(dir int, name string) (unix.Statx_t, *unix.FileHandle, error) {
	if fs.mountFD < 0 {
		st, err := statAt(dir, name, 0)
		return st, nil, err
	}
	file, st, err := openPath(dir, name)
	if shortage.Is(err) { // the file will have no handle, which is better than no answer
		st, err = statAt(dir, name, 0)
		return st, nil, err
	}
	if err != nil {
		return st, nil, err
	}
	defer file.drop()
	return st, fs.handleOf(file.fd), nil
}

// handleOf returns nil unless this daemon can open files by handle.
func (fs *FS) handleOf(fd int) *unix.FileHandle {
	if fs.mountFD < 0 {
		return nil
	}
	handle, _, err := unix.NameToHandleAt(fd, "", unix.AT_EMPTY_PATH)
	if err != nil {
		return nil
	}
	return new(unix.NewFileHandle(handle.Type(), handle.Bytes())) // without the room to spare
}

// hold returns a descriptor of the node's file, which the caller drops, or fails with ESTALE.
func (fs *FS) hold(n *node) (*ref, error) {
	file, err := fs.find(n, 0)
	if err == unix.ESTALE {
		fs.renaming.Lock()
		file, err = fs.find(n, 0)
		fs.renaming.Unlock()
	}
	if err != nil {
		return nil, err
	}
	// The kernel would have looked its name up again by now. So it has come another
	// way, as through a bind mount or a working directory, which outlasts the name.
	fs.mu.Lock()
	nameless := n.open == nil && uptime()-n.lookedUp > cacheFor+cacheFor/4
	fs.mu.Unlock()
	if nameless {
		fs.keep(&fs.pins, n, file)
	}
	return file, nil
}

func (fs *FS) find(n *node, depth int) (*ref, error) {
	fs.mu.Lock()
	file := n.file
	links := n.links
	birth := n.birth
	if n.place != nil {
		fs.dirs.MoveToFront(n.place) // each ignores the other's elements
		fs.pins.MoveToFront(n.place)
	} else if file == nil && n.open != nil {
		file = n.open.handles[0].ref
	}
	if file != nil {
		defer fs.mu.Unlock()
		return file.share(), nil
	}
	fs.mu.Unlock()
	err := error(unix.ESTALE)
	for i := 0; i < len(links) && err == unix.ESTALE && depth < maxDepth; i++ {
		file, err = fs.follow(links[i], n.inode, birth, depth)
	}
	if err == unix.ESTALE && n.handle != nil {
		if fd, failure := unix.OpenByHandleAt(fs.mountFD, *n.handle, unix.O_PATH|unix.O_CLOEXEC); failure == nil {
			file = newRef(fd)
			err = nil
		}
	}
	if err == nil && n.dir {
		fs.keep(&fs.dirs, n, file)
	}
	return file, err
}

// follow opens what a name leads to, if that is still the same file.
func (fs *FS) follow(l link, want inode, birth int64, depth int) (*ref, error) {
	dir, err := fs.find(l.parent, depth+1)
	if err != nil {
		return nil, err
	}
	defer dir.drop()
	file, st, err := openPath(dir.fd, l.name)
	if err == unix.ENOENT || err == nil && (inodeOf(&st) != want || nanos(st.Btime) != birth) {
		file.drop()
		return nil, unix.ESTALE
	}
	return file, err
}

// holders is a bounded list of nodes that have a descriptor, the most recently used first.
type holders struct {
	list.List
	limit int
}

// keep gives a node a descriptor until the kernel forgets it, or newer ones push it out. A pin outranks the other list.
func (fs *FS) keep(in *holders, n *node, file *ref) {
	var old, evicted *ref
	fs.mu.Lock()
	if n.lookups > 0 && (n.file == nil || in == &fs.pins && n.place != nil) {
		old = fs.letGo(n)
		n.file, n.place = file.share(), in.PushFront(n)
		if in.Len() > in.limit {
			evicted = fs.letGo(in.Back().Value.(*node))
		}
	}
	fs.mu.Unlock()
	old.drop()
	evicted.drop()
}

// letGo needs mu. It returns the node's descriptor, to be dropped without that.
func (fs *FS) letGo(n *node) *ref {
	file := n.file
	if n.place != nil {
		fs.dirs.Remove(n.place)
		fs.pins.Remove(n.place)
	}
	n.file = nil
	n.place = nil
	return file
}

// Pin keeps the file with that number on the mount reachable, whatever becomes of its names.
func (fs *FS) Pin(ino uint64) {
	fs.mu.Lock()
	n := fs.byInode[inode{fs.rootDev, ino}]
	fs.mu.Unlock()
	if n != nil {
		fs.pin(n)
	}
}

func (fs *FS) pin(n *node) {
	if file, err := fs.find(n, 0); err == nil {
		defer file.drop()
		// The descriptor of an open file would keep it busy.
		if fd, err := fs.reopen(file.fd, unix.O_PATH); err == nil {
			own := newRef(fd)
			defer own.drop()
			fs.keep(&fs.pins, n, own)
		}
	}
}
