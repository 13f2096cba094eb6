package passthrough

import (
	"crypto/rand"
	"path"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/selfclient"
	"github.com/rlfs/rlfs/internal/mounts"
)

// Refresh makes the kernel's view of an open file current: its attributes, its size, its pages and its names.
// The pages go even if the file seems unchanged, since a write through a mapping may leave its times alone.
// It calls yield before it waits.
func (fs *FS) Refresh(h *Handle, yield func()) {
	st, checked, err := fs.statByName(h)
	if err != nil {
		return
	}
	n := h.node
	now := versionOf(&st)
	sum := fs.summaryOf(h.node, &st)
	// Whoever finds no change relies on the one who did.
	h.state.refreshing.Lock()
	defer h.state.refreshing.Unlock()
	fs.mu.Lock()
	changed := n.seen != now
	// The daemon does not see the writes that pass through, so the kernel's size may be greater than it knows.
	resized := st.Size != n.sized || changed && h.PassesThrough() && n.bypassedLocked()
	described := sum != summary{} && sum == n.described
	n.seen = now
	if changed {
		n.described = sum
	}
	if now.fresh() {
		n.seen = version{}
	}
	fs.mu.Unlock()
	if changed && !described {
		fs.config.Kernel.DropAttributes(n.id)
	}
	if !h.state.exclusive.Load() {
		fs.dropPages(n, h.state, yield)
	}
	if resized {
		yield()
		fs.resize(n, st.Size)
	}
	fs.checkNames(n, checked, yield)
}

// statByName is statFD. Where it can, it goes by the file's latest name, which the one call then checks too.
func (fs *FS) statByName(h *Handle) (st unix.Statx_t, checked link, err error) {
	if links := fs.linksOf(h.node); len(links) > 0 && links[0].fate == leads && fs.isLocal(h.node) {
		if dir, err := fs.find(links[0].parent, 0); err == nil {
			st, err = statAt(dir.fd, links[0].name, 0)
			dir.drop()
			if err == nil && inodeOf(&st) == h.node.inode {
				return st, links[0], nil
			}
		}
	}
	st, err = statFD(h.FD())
	return st, link{}, err
}

// Doubt makes the next Refresh take the file's attributes as changed.
func (fs *FS) Doubt(h *Handle) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	h.node.seen = version{}
	h.node.described = summary{}
}

// WriteBack sends what has been written through mappings of the mount's own cache to the backing file.
// What that refuses is kept and logged; see HasUnwritten.
func (fs *FS) WriteBack(h *Handle, yield func()) {
	fs.mu.Lock()
	due := (fs.paged[h.node] != nil || fs.dropping[h.node]) && h.node.mappableLocked()
	fs.mu.Unlock()
	if due {
		fs.renew(h.node, yield)
	}
	_ = fs.retryUnwritten(h)
}

// mappableLocked reports whether a mapping can change the node's pages.
func (n *node) mappableLocked() bool {
	return n.open != nil && slices.ContainsFunc(n.open.handles, func(h *Handle) bool { return h.Mode() == unix.O_RDWR })
}

// WriteBackOthers is WriteBack for the mount's other files, which a lock on this one may be guarding.
// A file that it has dealt with costs nothing more until its pages are used again.
func (fs *FS) WriteBackOthers(h *Handle, yield func()) {
	for _, other := range fs.otherCachedFiles(h.node) {
		if other.mappable {
			fs.renew(other.node, yield)
		}
	}
}

// RefreshOthers drops those pages of the mount's other files that the last holder of a lock on this one may have outdated.
func (fs *FS) RefreshOthers(h *Handle, yield func()) {
	for _, other := range fs.otherCachedFiles(h.node) {
		if other.mappable || other.dropping || fs.hasChanged(other.node) {
			fs.renew(other.node, yield)
		}
	}
}

// A cachedFile is one that has pages in the mount's own cache.
type cachedFile struct {
	node               *node
	mappable, dropping bool
}

// otherCachedFiles leaves out one node, and those that the mount has to itself.
func (fs *FS) otherCachedFiles(except *node) (others []cachedFile) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	add := func(n *node) {
		if n != except && !n.exclusiveLocked() {
			others = append(others, cachedFile{n, n.mappableLocked(), fs.dropping[n]})
		}
	}
	for n := range fs.paged {
		add(n)
	}
	for n := range fs.dropping {
		if fs.paged[n] == nil {
			add(n)
		}
	}
	return others
}

// asClient runs work on a client thread, with the path of the mount point. It reports whether it could: there may be none any more.
func (fs *FS) asClient(work func(dir string)) bool {
	mount, found := mounts.Mount{Dir: fs.Dir(), Dev: fs.config.Dev}.Locate()
	if !found {
		return false
	}
	fs.dir.Store(&mount.Dir)
	return selfclient.Do(func() { work(mount.Dir) })
}

// Dir returns the mount point, as it was last found.
func (fs *FS) Dir() string { return *fs.dir.Load() }

// byAlias is asClient for work on a node. That may have no name, so it gets a secret one for the moment.
func (fs *FS) byAlias(n *node, work func(name string)) {
	alias := rand.Text()
	if n.id == fuse.FUSE_ROOT_ID {
		alias = ""
	}
	fs.mu.Lock()
	fs.aliases[alias] = n
	fs.mu.Unlock()
	fs.asClient(func(dir string) { work(path.Join(dir, alias)) })
	fs.mu.Lock()
	defer fs.mu.Unlock()
	delete(fs.aliases, alias)
}

// bypassedLocked reports whether any handle of the node bypasses.
func (n *node) bypassedLocked() bool {
	return n.open != nil && slices.ContainsFunc(n.open.handles, func(h *Handle) bool { return h.bypasses })
}

// resize has a client look the file up. sendfile, copy_file_range and an append trust the size that the kernel has, however old.
func (fs *FS) resize(n *node, size uint64) {
	var st unix.Statx_t
	err := error(unix.ENOENT)
	fs.byAlias(n, func(name string) {
		// The kernel discards an answer that races with a write.
		for tries := 0; tries < 3 && (err != nil || st.Size != size); tries++ {
			err = unix.Statx(unix.AT_FDCWD, name, 0, unix.STATX_SIZE, &st)
		}
	})
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if err == nil {
		n.sized = min(size, st.Size)
	}
}

// resizeAtOpen is for a handle whose calls go by the kernel's size. It lets that one see what an outsider did before the open.
func (fs *FS) resizeAtOpen(h *Handle) {
	if h.PassesThrough() && !h.bypasses {
		return
	}
	st, err := statFD(h.FD())
	fs.mu.Lock()
	differs := err == nil && (st.Size != h.node.sized || st.Size < h.node.told.size)
	fs.mu.Unlock()
	if differs {
		fs.briefly(func(func()) { fs.resize(h.node, st.Size) })
	}
}

// lookUpAlias answers the lookup of a secret name, and reports whether this is one.
func (fs *FS) lookUpAlias(in *fuse.InHeader, name string, out *fuse.EntryOut) bool {
	fs.mu.Lock()
	n := fs.aliases[name]
	fs.mu.Unlock()
	return n != nil && selfclient.Is(in.Pid) && fs.on(in, n.id, func(n *node, fd int) error {
		st, err := statFD(fd)
		if err == nil {
			fs.mu.Lock()
			defer fs.mu.Unlock()
			fs.entry(n, &st, out)
			out.SetEntryTimeout(0)
		}
		return err
	}).Ok()
}

// checkNames makes the kernel look up again each name on the way to the node that leads elsewhere now.
func (fs *FS) checkNames(n *node, checked link, yield func()) {
	for _, l := range fs.linksOf(n) {
		for at, step, depth := n, l, 0; depth < maxDepth; depth++ {
			if step != checked && fs.unheardLoss(at, step) {
				yield()
				fs.lookAgain(step)
				fs.unlink(at, step, gone)
			}
			above := fs.linksOf(step.parent)
			if len(above) == 0 {
				break
			}
			at = step.parent
			step = above[0]
		}
	}
}

// unheardLoss reports whether a name has stopped leading to the node, and the kernel may not know.
func (fs *FS) unheardLoss(n *node, l link) bool {
	if l.fate != leads {
		return l.fate == strayed
	}
	dir, err := fs.find(l.parent, 0)
	if err != nil {
		return err == unix.ESTALE
	}
	defer dir.drop()
	return fs.lost(n, l, dir.fd)
}

// lookAgain has a client call statfs on a path. StatFs answers ESTALE, and the kernel then checks each name of it.
func (fs *FS) lookAgain(lost link) {
	fs.mu.Lock()
	name := pathOf(lost)
	fs.mu.Unlock()
	var err error
	ran := fs.asClient(func(dir string) { err = unix.Statfs(path.Join(dir, name), new(unix.Statfs_t)) })
	if !ran || err == unix.ENAMETOOLONG {
		fs.config.Kernel.DropName(lost.parent.id, lost.name)
	}
}
