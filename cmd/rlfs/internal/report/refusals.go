package report

import (
	"fmt"
	"slices"

	"github.com/rlfs/rlfs/internal/refusals"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/shm"
)

// A refusal is a lock that a process has lately asked for on a mount, and been refused.
type refusal struct {
	// entry has the lock that was asked for. Its age is that of the latest refusal.
	entry
	count   int
	polled  float64  // seconds that the latest run of refusals has lasted
	by      *process // nil if the holder is not known
	granted bool
}

// addRefusals asks the mounts' servers. It follows the tables, whose files it adds to.
func (s *Survey) addRefusals(filter *Filter) {
	for _, prefix := range slices.Compact(slices.Sorted(slices.Values(filter.prefixes))) {
		for _, e := range refusals.Fetch(prefix) {
			if filter.wantsPID(e.PID) {
				s.addRefusal(&e, filter)
			}
		}
	}
}

func (s *Survey) addRefusal(e *refusals.Entry, filter *Filter) {
	inode := proc.Inode{Dev: e.Dev, Ino: e.Ino}
	exited := e.PID != 0 && proc.CanNoLongerAct(e.PID)
	// Once the holder has gone too, this is of no more interest. A live process that has polled still is.
	isOver := exited || e.Granted && e.Count == 1
	holderStays := slices.ContainsFunc(s.holders[inode], func(pid int) bool { return pid == e.BlockerPID || e.BlockerPID == 0 })
	if isOver && !holderStays {
		return
	}

	f := &file{path: e.Path, paths: []string{e.Path, s.inSource(e.Path)}, inodes: []proc.Inode{inode}}
	if at := slices.IndexFunc(s.files, func(f *file) bool { return f.inodes[0] == inode }); at >= 0 {
		f = s.files[at]
	} else if filter.wantsFile(f) {
		s.files = append(s.files, f)
	} else {
		return
	}

	r := refusal{count: e.Count, polled: e.Duration().Seconds(), granted: e.Granted}
	r.Range = shm.Range(e.Range)
	r.Type = shm.Type(e.Type)
	r.Identity = shm.Identity{PID: e.PID, UID: e.UID, Flock: e.Flock}
	r.Command = e.Command
	r.Exited = exited
	r.user = s.userName(e.UID)
	r.age = max(proc.BootClock()-e.Last, 0).Seconds()
	r.sqlite = sqliteName(&r.Lock, f.path)
	r.by = f.refuserOf(e)
	f.refusals = append(f.refusals, r)
}

// refuserOf returns who has refused a request. If the server could not tell, that is an outsider, and
// it returns the one who is in the way now.
func (f *file) refuserOf(e *refusals.Entry) *process {
	if e.BlockerPID != 0 {
		return &process{e.BlockerPID, e.BlockerCommand}
	}
	for i := range f.entries {
		l := &f.entries[i].Lock
		conflicts := l.Flock == e.Flock && table.Range(l.Range).Overlaps(e.Range) && (l.Type == shm.Write || e.Type == table.Write)
		if outside(l) && conflicts {
			return &process{l.PID, l.Command}
		}
	}
	return nil
}

func (r *refusal) remark() string {
	remark := choose(r.count == 1, "refused once", fmt.Sprintf("refused %d times", r.count))
	if r.by != nil {
		remark += " by " + listOf([]process{*r.by})
	}
	if r.polled >= 0.1 {
		remark += ", for " + ageOf(r.polled)
	}
	if r.granted {
		remark += "; granted since"
	}
	return remark + choose(r.Exited, "; exited", "")
}
