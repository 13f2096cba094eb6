package cache

import (
	"crypto/rand"
	"path"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/daemon/selfclient"
)

// This file has the ways in which the daemon uses its own mount.

// requestWait bounds how long a request waits for a client thread. The request's own caller may be
// holding that thread up, by the kernel's lock on a file or directory.
const requestWait = 100 * time.Millisecond

// Dir returns the mount point, as it was last found.
func (c *Cache) Dir() string { return c.mount.Load().Dir }

// onClientThread runs work with the path of the mount point, which a rename above it may have
// changed. It reports whether it could: the mount may have been detached.
func (c *Cache) onClientThread(work func(dir string)) bool {
	mount, found := c.mount.Load().Locate()
	if !found {
		return false
	}
	c.mount.Store(&mount)
	return selfclient.Do(func() { work(mount.Dir) })
}

// aliases are secret names in the mount's root. A node may have no name, or one that the daemon's
// user cannot reach, so it gets an alias for as long as a client thread works on it.
type aliases struct {
	mu    sync.Mutex // guards nodes
	nodes map[string]*inodes.Node
}

func (a *aliases) add(name string, n *inodes.Node) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.nodes == nil {
		a.nodes = map[string]*inodes.Node{}
	}
	a.nodes[name] = n
}

func (a *aliases) remove(name string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.nodes, name)
}

// Alias returns the node that a lookup is for, if that comes from a client thread and names an
// alias. Otherwise it returns nil.
func (c *Cache) Alias(thread uint32, name string) *inodes.Node {
	if !selfclient.Is(thread) {
		return nil
	}
	c.aliases.mu.Lock()
	defer c.aliases.mu.Unlock()
	return c.aliases.nodes[name]
}

// withPathTo runs work on a client thread, with a path that leads to a node.
func (c *Cache) withPathTo(n *inodes.Node, work func(path string)) {
	alias := ""
	if !n.IsRoot() {
		alias = rand.Text()
		c.aliases.add(alias, n)
		defer c.aliases.remove(alias)
	}
	c.onClientThread(func(dir string) { work(path.Join(dir, alias)) })
}

// openToDropPages opens a file on the mount. A client thread never gets FOPEN_KEEP_CACHE, so at
// its open the kernel writes back and drops the file's pages.
func openToDropPages(path string) (int, error) {
	return unix.Open(path, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
}

// runBriefly runs work for a request. It returns when the work has ended or has called enough, or
// else after requestWait, and the work then goes on in the background.
func (c *Cache) runBriefly(work func(enough func())) {
	c.kernel.Yield() // the client thread's own requests have to be read meanwhile
	done := make(chan struct{})
	enough := sync.OnceFunc(func() { close(done) })
	c.background.Go(func() {
		defer enough()
		work(enough)
	})
	select {
	case <-done:
	case <-time.After(requestWait):
	}
}

// Yield is the yield of a request that is not for a lock.
func (c *Cache) Yield() { c.kernel.Yield() }

// NoYield is the yield of a caller that holds up no other request.
func NoYield() {}
