package passthrough

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/selfclient"
)

// Without passthrough the kernel keeps pages of an open file. Left to itself it would drop
// them whenever the file's time changes, and so after each of the mount's own writes.
// The daemon decides instead. Besides a grant or an unlock (see fresh.go) and an open, they go
//
//   - before the kernel hears of a change that is not the mount's own, and
//   - within cacheFor of any change, since an outsider's can hide behind one of the mount's.
//
// A file that the mount has to itself (see SetExclusive) keeps its pages.
//
// On a source that other hosts share, the kernel's way stands (Config.Remote). It ends reads
// from the cache when the daemon has died, and with it the locks that kept those hosts out.

const (
	sweepEvery = cacheFor * 3 / 4
	// dropPatience bounds a wait that the request's own caller may be holding up, with a directory locked.
	dropPatience = 100 * time.Millisecond
	// After so many writes with no question about the file's times, they are no longer told from an outsider's.
	maxUnasked = 1024
)

// pages is what is known of a node's pages in the mount's own cache. FS.mu guards it.
type pages struct {
	first   version // the file's before the oldest of them, or zero if it could have changed unseen
	latest  version // the file's after the mount's last write
	writers int
	unasked int // writes since the kernel last heard the file's times
}

// notePages precedes a read or write that leaves pages.
func (fs *FS) notePages(h *Handle) {
	fs.mu.Lock()
	known := fs.paged[h.node] != nil
	fs.mu.Unlock()
	if known {
		return
	}
	p := &pages{}
	if !fs.config.Remote {
		st, _ := statFD(h.FD())
		p.latest = versionOf(&st)
	}
	if !p.latest.fresh() {
		p.first = p.latest
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.addPages(h.node, p)
}

// addPages needs mu.
func (fs *FS) addPages(n *node, p *pages) {
	if fs.paged[n] == nil {
		fs.paged[n] = p
	}
	if !fs.config.Remote {
		fs.startSweepLocked()
	}
}

func (fs *FS) startSweep() {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.startSweepLocked()
}

func (fs *FS) startSweepLocked() {
	if fs.sweeper == nil {
		fs.sweeper = time.AfterFunc(sweepEvery, fs.sweep)
	}
}

// SetExclusive says whether programs outside the mount are kept from a file. While
// they are, the mount's pages are the only copy in use, and nothing needs to drop them.
func (fs *FS) SetExclusive(id uint64, exclusive bool) {
	state := fs.openStateOf(fs.node(id))
	if state == nil {
		return
	}
	state.exclusive.Store(exclusive)
	if exclusive {
		state.writeback.SetMerging(false)
	}
}

// exclusiveLocked reports whether SetExclusive holds for a node.
func (n *node) exclusiveLocked() bool { return n.open != nil && n.open.exclusive.Load() }

// writing keeps a write of the mount's own from being taken for an outsider's.
func (fs *FS) writing(h *Handle) (done func()) {
	fs.mu.Lock()
	p := fs.paged[h.node]
	worthwhile := p != nil && p.unasked < maxUnasked && !fs.config.Remote
	fs.mu.Unlock()
	if !worthwhile {
		return func() {}
	}
	before, _ := statFD(h.FD())
	fs.mu.Lock()
	defer fs.mu.Unlock()
	overtaken := p.writers == 0 && versionOf(&before).ctime > p.latest.ctime
	p.writers++
	p.unasked++
	return func() {
		after, _ := statFD(h.FD())
		fs.mu.Lock()
		defer fs.mu.Unlock()
		p.writers--
		if !overtaken && versionOf(&after).ctime >= p.latest.ctime {
			p.latest = versionOf(&after)
		}
	}
}

// catchUp precedes a reply with a file's attributes. Whoever sees a new time must not then read old data.
func (fs *FS) catchUp(in *fuse.InHeader, st *unix.Statx_t) {
	now := versionOf(st)
	fs.mu.Lock()
	n := fs.byInode[inodeOf(st)]
	p := fs.paged[n]
	changedOutside := p != nil && p.writers == 0 && now.mtime != p.latest.mtime && now.ctime > p.latest.ctime
	behind := fs.dropping[n] || changedOutside && !n.exclusiveLocked()
	if p != nil {
		p.unasked = 0
	}
	fs.mu.Unlock()
	if !behind || fs.config.Remote || selfclient.Is(in.Pid) {
		return
	}
	fs.briefly(func(func()) { fs.renew(n, func() {}) })
}

// briefly runs a client's work for a request whose own caller may be holding that up, with a file or directory
// locked. It returns when the work has ended or has called enough, or else after dropPatience.
func (fs *FS) briefly(work func(enough func())) {
	fs.config.Kernel.Yield()
	done := make(chan struct{})
	enough := sync.OnceFunc(func() { close(done) })
	fs.background.Go(func() {
		defer enough()
		work(enough)
	})
	select {
	case <-done:
	case <-time.After(dropPatience):
	}
}

// dropRacingPages follows a write that has bypassed the cache. Linux drops the pages in its range
// first, and from 6.19 on again afterwards. Before that, a page that was read in between would stay.
func (fs *FS) dropRacingPages(h *Handle) {
	fs.mu.Lock()
	paged := fs.paged[h.node] != nil
	fs.mu.Unlock()
	if !paged || linuxAtLeast(6, 19) {
		return
	}
	fs.briefly(func(enough func()) {
		fs.byAlias(h.node, func(name string) {
			fd, _ := unix.Open(name, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
			enough() // the close may need the inode's lock, which the writer has
			_ = unix.Close(fd)
		})
	})
}

// renew drops a node's pages, in turn with Refresh. It calls yield before it waits.
func (fs *FS) renew(n *node, yield func()) {
	if state := fs.openStateOf(n); state != nil {
		state.refreshing.Lock()
		defer state.refreshing.Unlock()
		fs.dropPages(n, state, yield)
	}
}

func (fs *FS) sweep() {
	fs.mu.Lock()
	if fs.sweeper == nil { // closed
		fs.mu.Unlock()
		return
	}
	fs.background.Add(1)
	defer fs.background.Done()
	nodes := slices.Collect(maps.Keys(fs.paged))
	fs.mu.Unlock()
	for _, n := range nodes {
		if !fs.config.Remote && fs.hasChanged(n) {
			fs.renew(n, func() {})
		}
	}
	fs.retryAllUnwritten()
	fs.mu.Lock()
	defer fs.mu.Unlock()
	due := len(fs.paged) > 0 && !fs.config.Remote || fs.writebacks.AnyUnwritten()
	if fs.sweeper != nil && due {
		fs.sweeper.Reset(sweepEvery)
	} else {
		fs.sweeper = nil
	}
}

func (fs *FS) hasChanged(n *node) bool {
	fs.mu.Lock()
	p := fs.paged[n]
	if p == nil || n.open == nil || n.exclusiveLocked() {
		fs.mu.Unlock()
		return false
	}
	file := n.open.handles[0].ref.share()
	fs.mu.Unlock()
	defer file.drop()
	st, err := statFD(file.fd)
	return err == nil && versionOf(&st) != p.first
}

// dropPages needs the state's refreshing mutex. It opens the file as a client, at which the kernel writes back and drops its pages.
func (fs *FS) dropPages(n *node, state *openState, yield func()) {
	fs.mu.Lock()
	paged := fs.paged[n] != nil
	if paged {
		delete(fs.paged, n)
		fs.dropping[n] = true
	}
	fs.mu.Unlock()
	if !paged {
		return
	}

	yield()
	endDrop := state.writeback.BeginDrop()
	opened := false
	fs.byAlias(n, func(name string) {
		if fd, err := unix.Open(name, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0); err == nil {
			opened = true
			_ = unix.Close(fd)
		}
	})
	if !opened {
		fs.config.Kernel.DropPages(n.id)
	}
	endDrop()

	fs.mu.Lock()
	defer fs.mu.Unlock()
	delete(fs.dropping, n)
}

// StopSweeping returns when nothing uses the kernel's descriptor any more.
func (fs *FS) StopSweeping() {
	fs.mu.Lock()
	if fs.sweeper != nil {
		fs.sweeper.Stop()
	}
	fs.sweeper = nil
	fs.mu.Unlock()
	fs.background.Wait()
}
