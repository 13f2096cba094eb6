package passthrough

import (
	"maps"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/statelog"
)

// Resume takes up the nodes and handles of an earlier server. No request may be under way.
func (fs *FS) Resume() {
	book := fs.config.Book
	if record := book.Get(statelog.KindFiles, 0); record != nil {
		saved, _ := statelog.Cut[statelog.Files](record)
		fs.generation = saved.Generation
		fs.lastID = saved.Ceiling
	}
	for _, key := range book.Keys(statelog.KindEnforced) {
		saved, _ := statelog.Cut[statelog.Enforced](book.Get(statelog.KindEnforced, key))
		fs.enforced[inode{saved.Dev, saved.Ino}] = saved.Birth
	}
	ids := book.Keys(statelog.KindNode)
	book.Update(func(tx statelog.Tx) { fs.resumeNodes(tx, ids) })
	backings := map[int32]bool{}
	fs.mu.Lock() // against the sweep that this starts
	for _, id := range book.Keys(statelog.KindHandle) {
		backings[fs.resumeHandle(id)] = true
	}
	fs.mu.Unlock()
	fs.resumeUnwritten()
	if fs.config.Passthrough {
		fs.config.Kernel.CloseStrayBackings(backings)
	}
}

func (fs *FS) resumeNodes(tx statelog.Tx, ids []uint64) {
	root := fs.nodes[fuse.FUSE_ROOT_ID]
	now := uptime()
	fs.nodes = make(map[uint64]*node, len(ids))
	fs.byInode = make(map[inode]*node, len(ids))
	fs.nodes[root.id] = root
	fs.byInode[root.inode] = root
	fs.peak = len(ids)
	names := make([][]byte, len(ids))
	for i, id := range ids {
		saved, rest := statelog.Cut[statelog.Node](tx.Get(statelog.KindNode, id))
		n := root
		if id != root.id && saved.Lookups == 0 { // the kernel never heard of it
			tx.Delete(statelog.KindNode, id)
			continue
		}
		if id != root.id {
			n = &node{id: id, inode: inode{saved.Dev, saved.Ino}, lookups: saved.Lookups, dir: saved.Mode&unix.S_IFMT == unix.S_IFDIR}
		}
		n.counted = saved.Lookups
		n.birth = saved.Birth
		n.enforced = saved.Enforced
		n.lookedUp = now
		n.told = told{rights: rights{saved.Mode, saved.UID, saved.GID}, acl: saved.ACL, doubtful: time.Duration(saved.StaleUntil) - bootAtStart}
		if saved.HandleSize > 0 {
			n.handle = new(unix.NewFileHandle(saved.HandleType, rest[:saved.HandleSize]))
		}
		// The ids rise, so of two files with one inode number the later stands.
		fs.nodes[id] = n
		fs.byInode[n.inode] = n
		names[i] = rest[saved.HandleSize:]
	}
	for i, rest := range names {
		for n := fs.nodes[ids[i]]; len(rest) > 0; {
			var saved statelog.Dentry
			var name string
			saved, rest = statelog.Cut[statelog.Dentry](rest)
			name, rest = statelog.CutText(rest)
			if parent := fs.nodes[saved.Parent]; parent != nil {
				n.links = append(n.links, link{parent, name, fate(saved.State)})
			}
		}
	}
}

// resumeHandle returns the handle's backing id.
func (fs *FS) resumeHandle(id uint64) int32 {
	book := fs.config.Book
	saved, _ := statelog.Cut[statelog.Handle](book.Get(statelog.KindHandle, id))
	n := fs.nodes[saved.Node]
	if n == nil { // the kernel forgot the node while its release was under way
		book.Delete(statelog.KindHandle, id)
		return 0
	}
	if n.open == nil {
		n.open = fs.newOpenState(n)
		n.open.decide.Do(func() {})
	}
	h := &Handle{ID: id, node: n, state: n.open, index: len(n.open.handles), flags: int(saved.Flags), writable: saved.Writable, bypasses: saved.Bypasses}
	if book.Inherited().Take(int(saved.FD)) {
		h.ref = newRef(int(saved.FD))
	} else { // see shareOpen
		h.ref = n.open.handles[slices.IndexFunc(n.open.handles, func(other *Handle) bool { return other.FD() == int(saved.FD) })].ref.share()
		h.ref.shared.Store(true)
	}
	h.resumeAccess()
	h.chosen = true
	h.splices = h.bypasses && h.Mode() == unix.O_RDWR
	n.open.backing = saved.Backing
	n.open.handles = append(n.open.handles, h)
	fs.handles[id] = h
	if !n.dir && (saved.Backing == 0 || saved.Bypasses) {
		fs.addPages(n, &pages{})
	}
	if n.dir {
		h.listing.resume(h.FD(), book.Get(statelog.KindListing, id))
	}
	return saved.Backing
}

// resume takes up the last batch of entries, unless the descriptor has moved since. The next request then seeks.
func (l *listing) resume(fd int, record []byte) {
	offset, batch := statelog.Cut[uint64](record)
	l.parse(batch)
	end := offset
	if len(l.entries) > 0 {
		end = l.entries[len(l.entries)-1].Off
	}
	if at, err := unix.Seek(fd, 0, unix.SEEK_CUR); err == nil && uint64(at) == end {
		l.offset = offset
	} else {
		l.entries = nil
	}
}

// Handles returns those of a node.
func (fs *FS) Handles(id uint64) []*Handle {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if n := fs.nodes[id]; n != nil && n.open != nil {
		return slices.Clone(n.open.handles)
	}
	return nil
}

// Adopt claims those of an earlier server's descriptors that no record names and that are still
// of use: pins, and what unanswered requests had opened. It returns the function that closes the latter.
// With sameMount it leaves those of other mounts, which have volumes of their own.
func (fs *FS) Adopt(sameMount bool) (done func()) {
	inherited := fs.config.Book.Inherited()
	root := placeOf(fs.config.Root)
	fs.leftovers = map[int]inode{}
	for _, fd := range slices.Sorted(maps.Keys(inherited)) {
		st := placeOf(fd)
		flags, _ := unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0)
		switch n := fs.byInode[inodeOf(&st)]; {
		case st.Mnt_id != root.Mnt_id && sameMount:
		case flags&unix.O_PATH == 0 && (st.Mode&unix.S_IFMT == unix.S_IFREG || isDir(&st) && n != nil):
			// It may be a table's, or a mirror's that was on its way out, and nobody must wait for those.
			_ = unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
			_ = unix.Flock(fd, unix.LOCK_UN)
			inherited.Take(fd)
			fs.leftovers[fd] = inodeOf(&st)
		case flags&unix.O_PATH != 0 && n != nil:
			inherited.Take(fd)
			file := newRef(fd)
			fs.keep(&fs.pins, n, file)
			file.drop()
		}
	}
	return func() {
		for {
			fd, found := fs.claimLeftover(func(int, inode) bool { return true })
			if !found {
				return
			}
			_ = unix.Close(fd)
		}
	}
}

func placeOf(fd int) (st unix.Statx_t) {
	_ = unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE|unix.STATX_INO|unix.STATX_MNT_ID, &st)
	return st
}

func (fs *FS) claimLeftover(wanted func(fd int, file inode) bool) (fd int, found bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for fd, file := range fs.leftovers {
		if wanted(fd, file) {
			delete(fs.leftovers, fd)
			return fd, true
		}
	}
	return -1, false
}
