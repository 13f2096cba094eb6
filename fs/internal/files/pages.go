package files

import (
	"maps"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/fs/internal/client"
)

// Without passthrough the kernel keeps pages of an open file. Left to itself it would drop
// them whenever the file's time changes, and so after each of the mount's own writes.
// The daemon decides instead. Besides a grant (see Refresh) and an open, they go
//
//   - before the kernel hears of a change that is not the mount's own, and
//   - within cacheFor of any change, since an outsider's can hide behind one of the mount's.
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
	misses  int // see refill.go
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
	if fs.sweeper == nil && !fs.config.Remote {
		fs.sweeper = time.AfterFunc(sweepEvery, fs.sweep)
	}
}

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
	behind := n != nil && n.dropping || p != nil && p.writers == 0 && now.mtime != p.latest.mtime && now.ctime > p.latest.ctime
	if p != nil {
		p.unasked = 0
	}
	fs.mu.Unlock()
	if !behind || fs.config.Remote || client.Is(in.Pid) {
		return
	}
	fs.config.Kernel.Yield()
	dropped := make(chan struct{})
	fs.background.Go(func() { fs.renew(n); close(dropped) })
	select {
	case <-dropped:
	case <-time.After(dropPatience):
	}
}

// renew drops a node's pages, in turn with Refresh.
func (fs *FS) renew(n *node) {
	fs.mu.Lock()
	state := n.open
	fs.mu.Unlock()
	if state != nil {
		state.refreshing.Lock()
		defer state.refreshing.Unlock()
		state.renewed.Store(true)
		fs.dropPages(n, func() {})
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
		if fs.hasChanged(n) {
			fs.renew(n)
		}
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.sweeper != nil && len(fs.paged) > 0 {
		fs.sweeper.Reset(sweepEvery)
	} else {
		fs.sweeper = nil
	}
}

func (fs *FS) hasChanged(n *node) bool {
	fs.mu.Lock()
	p := fs.paged[n]
	if p == nil || n.open == nil {
		fs.mu.Unlock()
		return false
	}
	file := n.open.handles[0].ref.share()
	fs.mu.Unlock()
	defer file.drop()
	st, err := statFD(file.fd)
	return err == nil && versionOf(&st) != p.first
}

// dropPages needs the node's refreshing mutex. It opens the file as a client, at which the kernel writes back and drops its pages.
func (fs *FS) dropPages(n *node, yield func()) {
	fs.mu.Lock()
	paged, opened := fs.paged[n] != nil, false
	delete(fs.paged, n)
	n.dropping = paged
	fs.mu.Unlock()
	if !paged {
		return
	}
	defer func() {
		fs.mu.Lock()
		defer fs.mu.Unlock()
		n.dropping = false
	}()
	yield()
	fs.byAlias(n, func(name string) {
		if fd, err := unix.Open(name, unix.O_RDONLY|unix.O_CLOEXEC, 0); err == nil {
			opened = true
			_ = unix.Close(fd)
		}
	})
	if !opened {
		fs.config.Kernel.DropPages(n.id)
	}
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
