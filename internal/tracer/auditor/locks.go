package auditor

import (
	"errors"
	"io"
	"os"
	"path"
	"strconv"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/rules/audit"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/internal/tracer/stack/capture"
)

// Fcntl precedes a call of F_SETLK, F_SETLKW or F_GETLK, or one of the first two for an OFD lock.
func (t *Thread) Fcntl(fd, command int, address uint64) OnReturn {
	d := t.lockingDescription(fd)
	if d == nil {
		return nil
	}
	request, isValid := t.readRequest(fd, address)
	if !isValid {
		return nil
	}
	f := d.file
	isOFD := command == unix.F_OFD_SETLK || command == unix.F_OFD_SETLKW
	call := &audit.Call{Node: f.node, Description: d.id, Process: audit.Process{ID: t.table.id}, PID: t.process.pid, Request: request}
	if isOFD {
		call.Process.ID = d.id
	} else {
		t.confirmByCall(d)
	}

	switch {
	case command == unix.F_GETLK:
		return nil
	case request.Type == table.Unlock:
		t.a.databases.Unlocking(call)
		if !isOFD {
			t.table.setHeld(f, t.table.held[f].set(span{request.Range, table.Unlock, d}))
		}
		return nil
	}
	t.confirmByContention(f, request)
	t.judgeRequest(call, f, t.table.slots[fd].forked)
	return func(result int64) {
		// Another thread may have closed the descriptor during a wait.
		if result != 0 || t.table.slots[fd].description != d {
			return
		}
		if isOFD {
			t.shareWithAncestors(fd)
		} else {
			t.table.setHeld(f, t.table.held[f].set(span{request.Range, request.Type, d}))
		}
		t.a.databases.Granted(call, func() string { return f.path })
		t.granted(d, table.Lock{Range: request.Range, Type: request.Type})
	}
}

// Flock precedes a call of flock(2).
func (t *Thread) Flock(fd, operation int) OnReturn {
	if operation&(unix.LOCK_SH|unix.LOCK_EX) == 0 {
		return nil
	}
	d := t.lockingDescription(fd)
	if d == nil {
		return nil
	}
	t.shareWithAncestors(fd)
	lock := table.Lock{Range: table.Everything, Type: table.Write, Identity: table.Identity{Flock: true}}
	if operation&unix.LOCK_SH != 0 {
		lock.Type = table.Read
	}
	return func(result int64) {
		if result == 0 && t.table.slots[fd].description == d {
			t.granted(d, lock)
		}
	}
}

// lockingDescription returns nil for a file that is not watched, or cannot be.
func (t *Thread) lockingDescription(fd int) *description {
	d, err := t.identify(fd)
	if errors.Is(err, os.ErrPermission) {
		t.a.noteUnwatched(proc.Command(t.process.pid) + ", which locks files and hides them from /proc, as after setuid: give the audit CAP_SYS_PTRACE")
	}
	if d == nil {
		return nil
	}
	if f, a := d.file, t.a; !f.isLocked {
		f.isLocked = true
		a.addName(f)
		a.locked.Add(f.path)
		if f.isNameless {
			a.removals.Removed(audit.Removal{Node: f.node, Path: f.path}) // before anyone asked for a lock
		}
	}
	return d
}

// shareWithAncestors is for a lock that belongs to its description. flock(1) takes one through a descriptor
// that its shell has opened unnoticed, and the lock lasts for as long as the shell has that.
func (t *Thread) shareWithAncestors(fd int) {
	s := t.table.slots[fd]
	if s.isLocker || s.openedAt != 0 && len(s.fds) == 1 {
		return
	}
	for dt := t.table.parent.Value(); dt != nil && len(dt.threads) > 0; dt = dt.parent.Value() {
		if _, isKnown := dt.slots[fd]; isKnown {
			return
		}
		if st, err := dt.stat(fd); err != nil || inodeOf(&st) != s.file.inode {
			return
		}
		dt.put(fd, slot{description: s.description})
	}
}

// readRequest reads a struct flock. A request that the kernel will refuse as malformed is not valid.
func (t *Thread) readRequest(fd int, address uint64) (request table.Request, isValid bool) {
	var lock unix.Flock_t
	raw := unsafe.Slice((*byte)(unsafe.Pointer(&lock)), unsafe.Sizeof(lock))
	if len(t.Memory().Read(address, raw)) < len(raw) {
		return request, false
	}
	switch lock.Whence {
	case io.SeekCurrent:
		position, _ := strconv.ParseInt(proc.Field(t.table.info(fd), "pos"), 10, 64)
		lock.Start += position
	case io.SeekEnd:
		st, _ := t.table.stat(fd) // if that fails, so does the call
		lock.Start += int64(st.Size)
	}
	request.Type = table.Type(lock.Type)
	switch {
	case lock.Len == 0:
		request.Range = table.Range{Start: lock.Start, End: table.Everything.End}
	case lock.Len > 0:
		request.Range = table.Range{Start: lock.Start, End: lock.Start + lock.Len - 1}
	default:
		request.Range = table.Range{Start: lock.Start + lock.Len, End: lock.Start - 1}
	}
	isKnownType := request.Type == table.Read || request.Type == table.Write || request.Type == table.Unlock
	return request, isKnownType && 0 <= request.Start && request.Start <= request.End
}

// judgeRequest reports what a request for a lock shows of a database. forked is nil unless the descriptor was inherited.
func (t *Thread) judgeRequest(call *audit.Call, f *file, forked *fork) {
	if forked != nil && t.a.databases.LacksConnection(call, func() string { return f.path }) {
		finding := findings.OfCall(findings.Forked, call, f.path)
		finding.HolderPID = forked.parent
		t.publish(finding, traces{cause: forked.trace})
	}
	switch fault, loss := t.a.databases.Asking(call); fault {
	case audit.NoFault:
	case audit.WritesAfterLoss:
		t.publish(findings.OfFault(fault, loss, call, f.path), loss.Remover.Details.(traces))
	default:
		finding := findings.OfFault(fault, nil, call, f.path)
		if fault == audit.SecondCopy && !t.process.hasNamedCopies {
			t.process.hasNamedCopies = true // only the first of repeats is shown
			finding.Libraries = t.sqliteLibraries()
		}
		t.publish(finding, t.tracesIf(capture.Certain, ""))
	}
}

// granted follows each grant, of any kind of lock.
func (t *Thread) granted(d *description, lock table.Lock) {
	a, f := t.a, d.file
	if !d.isLocker {
		d.isLocker = true
		a.stacks.NameIsLocked(path.Base(f.path))
	}
	if !a.removals.Any() {
		return
	}
	lock.PID, lock.DescriptionID = t.process.pid, d.id
	for _, overlap := range a.removals.Granted(f.path, audit.Grant{Node: f.node, Lock: lock, Thread: t.ID}) {
		finding := findings.OfOverlap(&overlap)
		finding.Command, finding.At = proc.Command(finding.PID), proc.Uptime()
		removed, _ := overlap.Remover.Details.(traces)
		if !overlap.MustLast {
			a.publish(finding, removed)
			continue
		}
		a.afterPatience(func() {
			if a.removals.Stands(&overlap) {
				a.publish(finding, removed)
			}
		})
	}
}

func (a *Auditor) afterPatience(do func()) *time.Timer {
	return time.AfterFunc(audit.Patience, func() { a.Do(do) })
}
