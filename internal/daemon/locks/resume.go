package locks

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks/ownership"
	"github.com/rlfs/rlfs/internal/daemon/passthrough"
	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/statelog"
	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/shortage"
	"github.com/rlfs/rlfs/internal/table"
)

// The tables have the takers and their locks. The ledger has the little else that a
// successor needs: where the tables are, and which descriptors hold the kernel's locks.

func familiesOf(book *statelog.Bucket) uint64 {
	families := rand.Uint64()
	if record := book.Get(statelog.KindDescriptionBase, 0); record != nil {
		families, _ = statelog.Cut[uint64](record)
	}
	book.Put(statelog.KindDescriptionBase, 0, statelog.Bytes(&families))
	return families
}

func (m *Manager) save(f *file, change func(*statelog.File)) {
	m.Book.Update(func(tx statelog.Tx) {
		change(&f.saved)
		tx.Put(statelog.KindFile, f.node, statelog.Bytes(&f.saved), []byte(f.place.Prefix))
	})
}

func (m *Manager) saveSeat(f *file, seat table.SessionState) {
	m.save(f, func(r *statelog.File) {
		if p := &f.place; r.Session == 0 {
			*r = statelog.File{
				Dev: p.Dev, Ino: p.Ino, Generation: p.Generation, Filesystem: p.Filesystem, Route: uint8(p.Route),
				Session: seat.Session, Table: int32(seat.FD), Name: uint8(seat.Name), Mirrors: [2]int32{-1, -1},
			}
		}
	})
}

func (m *Manager) saveMirror(f *file, r *fileMirror, l loan) {
	kind := 0
	if r == &f.mirrors[1] {
		kind = 1
	}
	m.save(f, func(r *statelog.File) { r.Mirrors[kind], r.Modes[kind] = int32(l.fd), uint8(l.mode) })
}

// saveBeneath needs beneath.mu.
func (m *Manager) saveBeneath(d *description) {
	record := statelog.BackingLocks{FDs: [2]int32{-1, -1}}
	for i, k := range d.beneath.kernels {
		if k != nil {
			record.FDs[i] = int32(k.FD)
		}
	}
	m.Book.Put(statelog.KindBackingLocks, d.handle.ID, statelog.Bytes(&record))
}

// Resume takes up an earlier server's locks, after its files. No request may be under way.
// It fails only in a shortage, and then leaves everything for another server to try.
func (m *Manager) Resume() error {
	for _, node := range m.Book.Keys(statelog.KindFile) {
		if err := m.resumeFile(node); err != nil {
			return err
		}
	}
	for _, fh := range m.Book.Keys(statelog.KindBackingLocks) {
		record, _ := statelog.Cut[statelog.BackingLocks](m.Book.Get(statelog.KindBackingLocks, fh))
		d, err := m.describe(fh)
		for i, fd := range record.FDs {
			if err == nil && m.Book.Inherited().Take(int(fd)) {
				d.beneath.kernels[i] = &mirror.Kernel{FD: int(fd), Flock: i == 1, Mounted: d.file.place.Route == locate.MountTable}
			}
		}
	}
	return nil
}

func (m *Manager) resumeFile(node uint64) error {
	saved, prefix := statelog.Cut[statelog.File](m.Book.Get(statelog.KindFile, node))
	f := newFile(node)
	f.users = 1
	f.mode = ownership.Mode(saved.Owner)
	f.saved = saved
	f.place = locate.Location{
		File:  backing.File{Prefix: string(prefix), Dev: saved.Dev, Ino: saved.Ino, Generation: saved.Generation, Private: unix.Geteuid() == 0},
		Route: locate.Route(saved.Route), Filesystem: saved.Filesystem,
	}
	m.mu.Lock()
	m.files[node] = f
	m.mu.Unlock()
	handles := m.Files.Handles(node)
	for _, h := range handles {
		_, _ = m.describe(h.ID)
	}
	for kind := range f.mirrors {
		m.resumeMirror(f, kind, handles)
	}
	m.Book.Inherited().Take(int(saved.Table))
	tbl, err := table.ResumeFile(f.place.File, table.SessionState{Session: saved.Session, FD: int(saved.Table), Name: uint32(saved.Name)})
	if shortage.Is(err) {
		return err
	}
	defer m.leaveFile(f)
	var takers []*table.ResumedTaker
	if err == nil {
		if takers, err = tbl.ForMount(m.Mount).ResumeTakers(); err != nil {
			tbl.Close()
		}
	}
	if err != nil {
		f.lost = err
		m.Log.Error("a file's locks could not be taken up: it refuses new ones until it has been closed", "path", m.pathOf(f), "error", err.Error())
		return nil
	}
	f.table.Store(tbl)
	for _, t := range takers {
		m.resumeTaker(t)
	}
	m.matchMirrors(f)
	return nil
}

func (m *Manager) resumeMirror(f *file, kind int, handles []*passthrough.Handle) {
	l := loan{fd: int(f.saved.Mirrors[kind]), mode: int(f.saved.Modes[kind])}
	other := &f.mirrors[0]
	switch at := slices.IndexFunc(handles, func(h *passthrough.Handle) bool { return h.FD() == l.fd }); {
	case at >= 0:
		l.lender = m.known(handles[at].ID)
		l.drop = handles[at].Keep()
	case m.Book.Inherited().Take(l.fd):
		l.drop = closer(l.fd)
	case other.drop != nil && other.FD == l.fd: // both had borrowed a handle that has gone
		var users atomic.Int32
		users.Store(2)
		last := other.drop
		l.drop = func() {
			if users.Add(-1) == 0 {
				last()
			}
		}
		other.drop = l.drop
	default:
		return
	}
	r := &f.mirrors[kind]
	r.Kernel = l.kernel(f, kind == 1)
	r.lender = l.lender
	r.mode = l.mode
	r.drop = l.drop
	if !r.flock {
		m.Files.SetLockedDescriptor(f.node, l.fd, l.mode)
	}
}

func (m *Manager) resumeTaker(was *table.ResumedTaker) {
	d := m.known(was.DescriptionID - m.families)
	if d == nil { // its release was finishing in the background
		was.Owner.Close()
		return
	}
	t := &taker{Owner: was.Owner, caller: caller{was.Call, was.UID}, lockOwner: was.LockOwner, pid: was.PID, asked: new(mirror.Everything)}
	f := d.file
	f.mu.Lock()
	d.takers = append(d.takers, t)
	f.countOpens(t, 1)
	if t.kind == table.FlockCall && was.Holds == table.Read {
		d.shared = true
	}
	if was.TakerClosed && t.kind != table.FlockCall && t.kind != table.OFDCall {
		f.become(t, stray)
	} else if was.TakerClosed {
		f.become(t, retired)
	}
	f.mu.Unlock()
	if was.Closing {
		t.closing.mu.Lock()
		defer t.closing.mu.Unlock()
		m.closings.mark(t, 0)
	}
}

// matchMirrors mends what a request in mid-change has left. If a stopped process has the table, that finishes in the background.
func (m *Manager) matchMirrors(f *file) {
	descriptions := m.descriptionsOf(f)
	if len(descriptions) == 0 {
		return // leaveFile ends the kernel's locks
	}
	for kind := range f.mirrors {
		r := &f.mirrors[kind]
		if r.drop == nil {
			continue
		}
		locks := m.locksOf(context.Background(), f, r)
		dropHandle := descriptions[0].handle.Keep()
		r.mustLock()
		match := func() {
			defer dropHandle()
			defer r.unlock()
			m.resumeDatabaseLocked(descriptions[0], r, locks)
			m.resumeWithheldLocked(f, r)
			r.Resume(locks)
			m.settleMirrorLocked(f, r, locks)
		}
		if locks.Table().MutexIsHeld() {
			go match()
		} else {
			match()
		}
	}
}

// resumeWithheldLocked keeps the write locks that an earlier server had withheld, which only the kernel still knows.
func (m *Manager) resumeWithheldLocked(f *file, r *fileMirror) {
	if !m.Files.HasUnwritten(f.node) {
		return
	}
	for _, l := range proc.OwnLocks(r.FD) {
		if l.Write && l.Flock == r.flock {
			r.withheld = append(r.withheld, table.Range{Start: l.Start, End: l.End})
		}
	}
	r.repinLocked()
}
