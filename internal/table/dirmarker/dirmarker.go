// Package dirmarker keeps processes that share a file, and not /dev/shm, from both holding its lock.
// Such processes, as in two containers with one volume, each have a table of their own.
//
// So each marks the file as in use, with a kernel read lock on the file's directory. The lock's
// offset says which file, which /dev/shm, and whether the process mirrors its locks in the kernel.
// A lock on the file itself would keep out every program that locks the whole of it. A process that
// finds a marker from another /dev/shm has to mirror too, or is refused if the other does not. A
// mount has one marker, on its source, for all the files below that.
//
// Invariant: a process sets its marker before it looks for others, and keeps it for as long as it
// may hold a lock. So of two that race, at least one sees the other.
//
// The mutex of a registry.Cache is never held together with that of directories.
package dirmarker

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/refcount"
	"github.com/rlfs/rlfs/internal/table/registry"
)

const (
	// lingerFor spares a loop that opens, locks and closes most of the cost of its markers. It is short,
	// since the open directory keeps its filesystem from being unmounted.
	lingerFor = 10 * time.Millisecond
	// refuseAfter outlasts a marker that lingers, or that is itself about to be refused.
	refuseAfter = 200 * time.Millisecond
)

var (
	// errUnmarkable says that the file's other users would not find a marker.
	errUnmarkable = errors.New("the file's directory cannot be marked")
	// ErrOthersMirror says that a process with another /dev/shm uses the file, and mirrors its locks.
	ErrOthersMirror = fmt.Errorf("a program with another /dev/shm, as in another container, locks this file: give both the same /dev/shm, or call Mirror: %w", unix.ENOLCK)

	// errOthersDoNotMirror says that such a process keeps its locks in its own table alone.
	errOthersDoNotMirror = fmt.Errorf("a program with another /dev/shm, as in another container, locks this file or many beside it, and its locks cannot be seen from here: give both the same /dev/shm, or have that program mirror its locks: %w", unix.ENOLCK)
)

// File is one to be marked.
type File struct {
	backing.File
	// Name is the path by which it was opened. Opens by one name share a marker.
	Name string
	// Linked says that it has other names, perhaps in other directories.
	Linked bool
}

// cacheKey returns what tells the file's marker from others. A file that is opened by another name
// may have moved to another directory.
func (f *File) cacheKey() *backing.File {
	return &backing.File{Prefix: f.Name, Dev: f.Dev, Ino: f.Ino, Generation: f.Generation}
}

// A Marker says that this process uses one file's table, for as long as it has references.
type Marker struct {
	file     File
	mirrored bool
	dir      *directory // nil if the file is unmarkable
	refs     refcount.Count
}

// markers has this process's markers, by whether they say that it mirrors.
var markers = map[bool]*registry.Cache[*Marker]{
	false: registry.NewCache[*Marker](lingerFor),
	true:  registry.NewCache[*Marker](lingerFor),
}

// Set marks a file if it can, and looks for other users whose locks this process would not meet. Its
// errors match unix.ENOLCK, or are the cause of ctx.
func Set(ctx context.Context, file File, mirrored bool) (m *Marker, err error) {
	if m, found := markers[mirrored].Get(file.cacheKey()); found {
		return m, nil
	}
	err = untilAlone(ctx, func() error {
		if m, err = newMarker(file, mirrored); err != nil {
			return err
		}
		if err = m.checkOthers(); err != nil {
			m.Release()
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return m.share()
}

// checkOthers is the search of Set, for a marker that is not yet shared.
func (m *Marker) checkOthers() (err error) {
	if m.IsSet() {
		err = m.dir.checkOthers(&m.file.File)
	}
	if err == errUnmarkable {
		m.dir.remove(m.file.Ino)
		m.dir = nil
		err = nil
	}
	if err == nil && (m.file.Linked || !m.IsSet()) {
		err = searchEverywhere(&m.file.File, ownShm())
	}
	return err
}

// IsSet reports whether the marker is on the file's directory. It is not for a file that is
// mounted by itself, or whose directory cannot be read. Later users then do not find this process.
func (m *Marker) IsSet() bool { return m != nil && m.dir != nil }

// Resume is Set for a process that has inherited a marker of the file, and so need not look for others.
func Resume(file File, mirrored bool) (*Marker, error) {
	m, err := newMarker(file, mirrored)
	if err != nil {
		return nil, err
	}
	return m.share()
}

// untilAlone repeats an attempt for a while, for as long as it meets a marker that may soon go.
func untilAlone(ctx context.Context, attempt func() error) error {
	for began := time.Now(); ctx.Err() == nil; {
		err := attempt()
		waited := time.Since(began)
		if err != errOthersDoNotMirror || waited > refuseAfter {
			return err
		}
		// Two that have seen each other must not come back at the same moment.
		time.Sleep(rand.N(time.Millisecond + waited/4))
	}
	return context.Cause(ctx)
}

func newMarker(file File, mirrored bool) (*Marker, error) {
	dir, err := addToDirectory(&file.File, zoneOf(ownShm(), mirrored))
	if err != nil && err != errUnmarkable {
		return nil, err
	}
	m := &Marker{file: file, mirrored: mirrored, dir: dir}
	m.refs.Start()
	return m, nil
}

// share enters a new marker in the cache. If another goroutine was quicker, it returns that one's.
func (m *Marker) share() (*Marker, error) {
	kept, err := markers[m.mirrored].Put(m.file.cacheKey(), m)
	if kept != m {
		m.Release()
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", err, unix.ENOLCK)
	}
	return kept, nil
}

// Retain adds a reference. It reports false if the last one has gone.
func (m *Marker) Retain() bool { return m.refs.Retain() }

// Release undoes Set, Resume or Retain. It does nothing on a nil Marker.
func (m *Marker) Release() {
	if m == nil {
		return
	}
	wasLast := m.refs.Release()
	if !wasLast {
		return
	}
	markers[m.mirrored].Remove(m.file.cacheKey(), m)
	if m.IsSet() {
		m.dir.remove(m.file.Ino)
	}
}
