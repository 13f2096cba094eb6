package auditor

import (
	"path"
	"slices"
	"strings"
	"time"
	"weak"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/rules/audit"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/tracer/stack"
	"github.com/rlfs/rlfs/internal/tracer/stack/capture"
)

// Only descriptors that may come to matter are known: those that have locked, those with a duplicate, and
// those of a file that is locked or has a database's name.

// A descriptorTable is that of some threads, usually of one process. It is what owns classic locks.
type descriptorTable struct {
	id      uint64
	threads []*Thread
	slots   map[int]slot
	held    map[*file]spans
	// parent is the table of which this was a copy.
	parent weak.Pointer[descriptorTable]
}

type slot struct {
	*description
	// forked is set if the descriptor has been inherited, with no exec since.
	forked *fork
}

type fork struct {
	parent int
	trace  *stack.Trace
}

// A description is an open file description.
type description struct {
	id uint64
	// file is nil until it has been looked up.
	file *file
	// fds has its descriptors in each table.
	fds map[*descriptorTable][]int
	// openedAt is 0 if the open was not noted.
	openedAt time.Duration
	opened   *stack.Trace
	isLocker bool
	// timers has those of its takers; see audit.Patience.
	timers map[*descriptorTable]*time.Timer
}

// A file is one that a known description has open.
type file struct {
	node  uint64
	inode proc.Inode
	// path is the one that it had when it was first seen.
	path         string
	isWatched    bool
	isLocked     bool // at some time
	isNameless   bool // when it was first seen
	descriptions map[*description]bool
	// holders has the tables with classic locks on it.
	holders map[*descriptorTable]bool
	closes  audit.Closes[taker]
}

func (a *Auditor) newTable() *descriptorTable {
	return &descriptorTable{id: a.newID(), slots: map[int]slot{}, held: map[*file]spans{}}
}

func (dt *descriptorTable) clone(a *Auditor) *descriptorTable {
	other := a.newTable()
	for fd, s := range dt.slots {
		other.put(fd, s)
	}
	return other
}

func (dt *descriptorTable) put(fd int, s slot) {
	dt.slots[fd] = s
	s.fds[dt] = append(s.fds[dt], fd)
}

func (dt *descriptorTable) remove(t *Thread) {
	dt.threads = slices.DeleteFunc(dt.threads, func(other *Thread) bool { return other == t })
}

// descriptionOf returns that of a descriptor, which is known from now on.
func (t *Thread) descriptionOf(fd int) *description {
	if s, found := t.table.slots[fd]; found {
		return s.description
	}
	d := &description{id: t.a.newID(), fds: map[*descriptorTable][]int{}}
	t.table.put(fd, slot{description: d})
	return d
}

// identify is descriptionOf with the file looked up. It returns nil unless that is a regular file which is watched.
func (t *Thread) identify(fd int) (*description, error) {
	d := t.table.slots[fd].description
	if d == nil || d.file == nil || t.process.usesRing {
		st, err := t.table.stat(fd)
		if err != nil || st.Mode&unix.S_IFMT != unix.S_IFREG {
			return nil, err
		}
		if d != nil && d.file != nil && d.file.inode != inodeOf(&st) {
			t.forget(fd) // it has been closed unseen
		}
		d = t.descriptionOf(fd)
		d.file = t.fileOf(fd, &st)
		d.file.descriptions[d] = true
	}
	if !d.file.isWatched {
		return nil, nil
	}
	return d, nil
}

func (t *Thread) fileOf(fd int, st *unix.Statx_t) *file {
	a := t.a
	if f := a.byInode[inodeOf(st)]; f != nil {
		return f
	}
	f := &file{node: a.newID(), inode: inodeOf(st), path: t.table.pathOf(fd), descriptions: map[*description]bool{}, holders: map[*descriptorTable]bool{}}
	if st.Nlink == 0 {
		f.path, f.isNameless = strings.TrimSuffix(f.path, proc.DeletedMark), true
	}
	f.isWatched = len(a.options.Dirs) == 0 || slices.ContainsFunc(a.options.Dirs, func(dir string) bool {
		_, below := mounts.Below(f.path, dir)
		return below
	})
	a.byInode[f.inode], a.byNode[f.node] = f, f
	return f
}

// forget follows the close of a descriptor. If it was the table's last of its description, the locks taken through that end.
func (t *Thread) forget(fd int) {
	dt := t.table
	d := dt.slots[fd].description
	if d == nil {
		return
	}
	delete(dt.slots, fd)
	d.fds[dt] = slices.DeleteFunc(d.fds[dt], func(other int) bool { return other == fd })
	if len(d.fds[dt]) > 0 {
		return
	}
	delete(d.fds, dt)
	f := d.file
	if f == nil {
		return
	}
	dt.setHeld(f, dt.held[f].without(d))
	f.closes.Ended(taker{dt, d})
	if timer := d.timers[dt]; timer != nil {
		timer.Stop()
		delete(d.timers, dt)
	}
	t.a.databases.Closed(f.node, audit.Process{ID: dt.id}, d.id)
	if len(d.fds) == 0 {
		t.a.databases.Closed(f.node, audit.Process{ID: d.id}, d.id) // its OFD locks
		delete(f.descriptions, d)
	}
	if len(f.descriptions) == 0 {
		t.a.release(f)
	}
}

func (a *Auditor) release(f *file) {
	delete(a.byInode, f.inode)
	delete(a.byNode, f.node)
	a.removeName(f)
	a.removals.Released(f.node)
}

// Open precedes an open of something that may be a regular file.
func (t *Thread) Open(name Name, flags int) OnReturn {
	given := t.Memory().String(name.Address, capture.MaxNote)
	if t.process.program.TakeNote(given) {
		return nil
	}
	base := path.Base(given)
	isLocked := t.holdsFileCalled(base)
	// SQLite opens with these flags (unixOpen in os_unix.c), and knows when it may close.
	const asSQLite = unix.O_NOFOLLOW | unix.O_CLOEXEC
	mayBeStray := isLocked || stack.DatabaseName.MatchString(base) && t.a.stacks.MayGuess()
	mayBeStray = mayBeStray && (flags&asSQLite != asSQLite || flags&unix.O_ACCMODE != unix.O_RDWR)
	mayOverwrite := flags&unix.O_TRUNC != 0 && t.a.databases.Any()
	if !mayBeStray && !mayOverwrite {
		return nil
	}
	return func(result int64) {
		if result < 0 {
			return
		}
		fd := int(result)
		t.forget(fd) // in case it has been closed unseen
		if mayOverwrite {
			t.truncatedThrough(fd, false)
		}
		if !mayBeStray {
			return
		}
		d := t.descriptionOf(fd)
		d.openedAt = proc.Uptime()
		if isLocked {
			d.opened = t.traceIf(capture.Suspected, base)
		} else {
			d.opened = t.traceIf(capture.Guessed, base)
		}
	}
}

func (t *Thread) holdsFileCalled(name string) bool {
	for f := range t.a.byName[name] {
		if f.holders[t.table] {
			return true
		}
	}
	return false
}

// Dup precedes a call that returns a duplicate of a descriptor.
func (t *Thread) Dup(fd int) OnReturn {
	return func(result int64) {
		if result >= 0 {
			t.forget(int(result))
			t.descriptionOf(fd)
			t.table.put(int(result), t.table.slots[fd])
		}
	}
}

// DupOnto precedes dup2 and dup3, which close what the target was.
func (t *Thread) DupOnto(fd, target int) OnReturn {
	if fd == target {
		return nil
	}
	if len(t.table.held) > 0 && !t.table.isClosed(fd) {
		t.Close(target)
	}
	return t.Dup(fd)
}
