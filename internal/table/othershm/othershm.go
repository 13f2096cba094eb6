// Package othershm keeps processes that share a file, and not /dev/shm, from both holding its lock.
// Such processes, as in two containers with one volume, each have a table of their own.
//
// So each marks the file as in use, with kernel read locks whose offsets say which file, which
// /dev/shm, and whether the process mirrors its locks in the kernel. A process that finds a marker
// from another /dev/shm has to mirror too, or is refused if the other does not.
//
// A marker on the file itself would keep out every program that locks the whole of it. So the
// markers are in two other places:
//
//   - The file's directory (directory.go) is quick to search for any number of files. A mount has one
//     marker there, on its source, for all the files below that.
//   - An inode that the whole machine shares (machine.go) serves users that reach the file through
//     different directories, as when it has been moved or is mounted by itself.
//
// Invariant: a process sets its markers before it looks for others, and keeps them for as long as it
// may hold a lock. So of two that race, at least one sees the other.
//
// The mutex of a registry.Cache is never held together with that of descriptions.
package othershm

import (
	"context"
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
	// ErrOthersMirror says that a process with another /dev/shm uses the file, and mirrors its locks.
	ErrOthersMirror = fmt.Errorf("a program with another /dev/shm, as in another container, locks this file: give both the same /dev/shm, or mirror this one's locks too: %w", unix.ENOLCK)

	// errOthersDoNotMirror says that such a process keeps its locks in its own table alone.
	errOthersDoNotMirror = fmt.Errorf("a program with another /dev/shm, as in another container, locks this file or many beside it, and its locks cannot be seen from here: give both the same /dev/shm, or have that program mirror its locks: %w", unix.ENOLCK)
)

// File is one to be marked. Without a Path, its directory is neither marked nor searched.
type File struct {
	backing.File
	// Name is the path by which it was opened. Opens by one name share a Marker.
	Name string
}

// cacheKey returns what tells the file's Marker from others. A file that is opened by another name
// may have moved to another directory.
func (f *File) cacheKey() *backing.File {
	return &backing.File{Prefix: f.Name, Dev: f.Dev, Ino: f.Ino, Generation: f.Generation}
}

// A Marker says that this process uses one file's table, for as long as it has references. It stands
// for all of the file's markers, which are the kernel locks in each place.
type Marker struct {
	file    File
	zone    zone
	entries []entry
	refs    refcount.Count
}

// markers has this process's Markers, by whether they say that it mirrors.
var markers = map[bool]*registry.Cache[*Marker]{
	false: registry.NewCache[*Marker](lingerFor),
	true:  registry.NewCache[*Marker](lingerFor),
}

// Set marks a file, and looks for other users whose locks this process would not meet. Its errors
// match unix.ENOLCK, or are the cause of ctx.
func Set(ctx context.Context, file File, mirrored bool) (*Marker, error) {
	if m, found := markers[mirrored].Get(file.cacheKey()); found {
		return m, nil
	}
	m, err := setAndSearch(ctx, file, zoneOf(ownShm(), mirrored))
	if err != nil {
		return nil, err
	}
	return m.share()
}

// Resume is Set for a process that has inherited a marker of the file, and so need not look for others.
func Resume(file File, mirrored bool) (*Marker, error) {
	m, err := newMarker(file, zoneOf(ownShm(), mirrored))
	if err != nil {
		return nil, err
	}
	return m.share()
}

// setAndSearch returns a new Marker that has met no other in its way. It tries again for a while if
// it meets one that may soon go.
func setAndSearch(ctx context.Context, file File, z zone) (*Marker, error) {
	for began := time.Now(); ctx.Err() == nil; {
		m, err := newMarker(file, z)
		if err != nil {
			return nil, err
		}
		err = m.search()
		if err == nil {
			return m, nil
		}
		m.Release()

		waited := time.Since(began)
		if err != errOthersDoNotMirror || waited > refuseAfter {
			return nil, err
		}
		// Two that have seen each other must not come back at the same moment.
		time.Sleep(rand.N(time.Millisecond + waited/4))
	}
	return nil, context.Cause(ctx)
}

func newMarker(file File, z zone) (*Marker, error) {
	m := &Marker{file: file, zone: z}
	m.refs.Start()
	err := m.markDirectory()
	if err == nil {
		err = m.markMachine()
	}
	if err != nil {
		m.Release()
		return nil, err
	}
	return m, nil
}

// search looks for the markers of the file's users that have another /dev/shm.
func (m *Marker) search() error {
	err := m.searchDirectory()
	if err == errOthersDoNotMirror {
		return err
	}
	return moreSevere(err, m.searchMachine())
}

// descriptionOn returns the one that has m's entry in a place, or nil.
func (m *Marker) descriptionOn(p place) *description {
	for _, e := range m.entries {
		if e.on.place == p {
			return e.on
		}
	}
	return nil
}

// share enters a new Marker in the cache. If another goroutine was quicker, it returns that one's.
func (m *Marker) share() (*Marker, error) {
	kept, err := markers[m.zone.mirrored()].Put(m.file.cacheKey(), m)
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
	markers[m.zone.mirrored()].Remove(m.file.cacheKey(), m)
	for _, e := range m.entries {
		e.remove()
	}
}
