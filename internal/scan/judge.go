package scan

import (
	"bytes"
	"path"
	"slices"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// A suspicion is a finding or a note that one look has given.
type suspicion struct {
	finding findings.Finding
	// note is set instead of the finding's story if nothing is in danger yet.
	note findings.NoteKind
	// subject is the descriptor that it is about, and connection is nil unless that is a database's.
	subject    *descriptor
	connection *connection
	// witnesses has the other processes that a later look has to read.
	witnesses []int
}

// suspicionKey is the same for the same suspicion in two looks.
type suspicionKey struct {
	kind       findings.Kind
	note       findings.NoteKind
	pid, other int
	inode      proc.Inode
}

func (s *suspicion) key() suspicionKey {
	return suspicionKey{s.finding.Kind, s.note, s.finding.PID, s.finding.HolderPID, s.subject.inode}
}

// A judge finds the suspicions of one look.
type judge struct {
	*look
	// users has the connections of each database, by its identity.
	users      map[proc.Inode][]*connection
	suspicions []suspicion
	// unknown has the connections whose locks could not be read.
	unknown []*connection
}

// principal returns the descriptor by which a database is known.
func (c *connection) principal() *descriptor {
	if c.data != nil {
		return c.data[0]
	}
	return c.needs[0].file[0]
}

func (l *look) judge() *judge {
	j := &judge{look: l, users: map[proc.Inode][]*connection{}}
	var all []*connection
	for _, p := range l.processes {
		for _, c := range p.connections {
			j.users[c.principal().inode] = append(j.users[c.principal().inode], c)
			all = append(all, c)
		}
	}
	for _, c := range all {
		j.judgeConnection(c)
	}
	j.findReplaced()
	j.noteOrphans()
	return j
}

// suspect adds a suspicion on a connection, which the caller may complete.
func (j *judge) suspect(c *connection, kind findings.Kind) *suspicion {
	finding := findings.Finding{Kind: kind, Path: c.shown, PID: c.process.pid, Count: 1, Database: c.engine, IsRunning: true, HasWAL: c.wal != nil}
	j.suspicions = append(j.suspicions, suspicion{finding: finding, subject: c.principal(), connection: c})
	return &j.suspicions[len(j.suspicions)-1]
}

func (j *judge) noteOn(c *connection, kind findings.NoteKind, other int) {
	s := j.suspect(c, "")
	s.note = kind
	s.finding.HolderPID = other
	if other != 0 {
		s.witnesses = []int{other}
	}
}

// judgeConnection gives a connection its gravest finding. The lesser ones follow from that.
func (j *judge) judgeConnection(c *connection) {
	removed := c.removedPart()
	lost := c.lostLock()
	if removed == "" && lost == nil {
		j.judgeHealthy(c)
		return
	}
	if removed != "" && !c.nameLivesOn(removed) {
		if c.wal != nil && c.process.view().exists(path.Dir(c.name)) {
			j.noteOn(c, findings.Nameless, 0)
		}
		return
	}
	if from := j.inheritedFrom(c, removed != ""); from != 0 {
		j.noteOn(c, findings.Inherited, from)
		return
	}
	if removed != "" && removed != findings.LockPart {
		j.suspect(c, findings.Removed).finding.Part = removed
		return
	}
	s := j.suspect(c, findings.Unlocked)
	s.finding.Part = removed
	if lost != nil {
		s.finding.SetLock(lost.at, table.Read)
		s.finding.SQLite = dblocks.SQLiteName(lost.at, table.Read, lost.file[0].name)
	}
}

// judgeHealthy looks at a connection that has its files, and lacks no lock as far as can be told.
func (j *judge) judgeHealthy(c *connection) {
	if !c.locksAreKnown() {
		j.unknown = append(j.unknown, c)
	}
	if c.wal == nil {
		return
	}
	if c.hasTwoCopies() {
		if index := c.index[0]; !index.isOnRLFS() || index.locksAreKnown && index.owners == 1 {
			j.suspect(c, findings.SQLiteCopies)
		} else if index.locksAreKnown {
			j.noteOn(c, findings.KeptByMount, 0)
		}
	}
	// Each later WAL is compared with the first.
	users := j.users[c.principal().inode]
	first := users[slices.IndexFunc(users, func(other *connection) bool { return other.wal != nil && other.removedPart() == "" })]
	if first.wal[0].inode != c.wal[0].inode && first.process != c.process {
		s := j.suspect(c, findings.Split)
		s.finding.HolderPID = first.process.pid
		s.finding.WALs = []string{c.wal[0].shown, first.wal[0].shown}
		s.witnesses = []int{first.process.pid}
	}
	if c.keepsWALFromReset() {
		j.noteOn(c, findings.LongReader, 0)
	}
}

// hasTwoCopies reports whether the index is open and mapped twice. One copy of SQLite does each once for
// all its connections (unixOpenSharedMemory in os_unix.c).
func (c *connection) hasTwoCopies() bool { return len(c.index) > 1 && len(c.mappings) > 1 }

// removedPart returns the first of a connection's files that has lost its name, or "".
func (c *connection) removedPart() findings.Part {
	// The last connection removes the index while it has that open, under an exclusive lock (sqlite3WalClose in wal.c).
	isClosing := c.data.hasLock(func(l proc.Lock) bool { return l.Write })
	switch {
	case c.data.isRemoved():
		return findings.DatabasePart
	case c.moved != "":
		return c.moved
	case c.wal.isRemoved():
		return findings.WALPart
	case c.index.isRemoved() && !isClosing:
		return findings.IndexPart
	case c.engine != findings.SQLite && c.needs[0].file.isRemoved():
		return findings.LockPart
	}
	return ""
}

// nameLivesOn reports whether other programs can still open a database of that name.
func (c *connection) nameLivesOn(removed findings.Part) bool {
	if removed != findings.DatabasePart && c.data != nil {
		return true
	}
	return c.process.view().exists(c.name)
}

// locksAreKnown reports whether a lock that is not seen is not there. One that is seen shows that the filesystem lists them.
func (c *connection) locksAreKnown() bool {
	return !slices.ContainsFunc(c.needs, func(n need) bool { return !n.file[0].locksAreKnown }) || c.holdsAnyNeeded() && !c.principal().isOnRLFS()
}

func (c *connection) holdsAnyNeeded() bool {
	return slices.ContainsFunc(c.needs, func(n need) bool { return n.file.holds(n.at) })
}

// lostLock returns the first lock that the process should have and has not, or nil.
func (c *connection) lostLock() *need {
	for i, n := range c.needs {
		if c.locksAreKnown() && !n.file.holds(n.at) && !n.file[0].hasOrphanedLock {
			return &c.needs[i]
		}
	}
	return nil
}

// inheritedFrom returns the process from which a fork has got a connection that does no harm so far, or 0.
func (j *judge) inheritedFrom(c *connection, isRemoved bool) int {
	if c.holdsAnyNeeded() {
		return 0
	}
	for _, other := range j.users[c.principal().inode] {
		if !isRemoved && other.process != c.process && other.holdsAnyNeeded() && c.sharesDescriptionWith(other) {
			return other.process.pid
		}
	}
	parent := proc.ParentOf(c.process.pid)
	if _, isUnseen := j.unseen[parent]; isUnseen && !isRemoved && bytes.Equal(proc.Read(parent, "cmdline"), proc.Read(c.process.thread, "cmdline")) {
		return parent
	}
	// The parent has closed its connection, and the child has never used its copy.
	if len(c.mappings) > 0 && isForkOf(c.process.thread, parent) && !proc.HasTouched(c.process.thread, c.mappings[0].Start) {
		return parent
	}
	return 0
}

func (c *connection) sharesDescriptionWith(other *connection) bool {
	mine, theirs := c.needs[len(c.needs)-1].file, other.needs[len(other.needs)-1].file
	return slices.ContainsFunc(theirs, func(d *descriptor) bool { return sharesDescription(mine[0], d) })
}

// findReplaced looks for locks that would conflict, if one of their files had not lost its name to the other.
func (j *judge) findReplaced() {
	isExplained := map[string]bool{}
	for i := range j.suspicions {
		if s := &j.suspicions[i]; s.note == "" {
			for _, n := range s.connection.needs {
				isExplained[n.file[0].shown] = true
			}
			isExplained[s.subject.shown] = true
		}
	}
	var removed []*descriptor
	present := map[string][]*descriptor{}
	for _, p := range j.processes {
		for _, d := range p.descriptors {
			switch {
			case len(d.locks) == 0 || isExplained[d.shown]:
			case d.isRemoved:
				removed = append(removed, d)
			default:
				present[d.shown] = append(present[d.shown], d)
			}
		}
	}
	for _, old := range removed {
		for _, d := range present[old.shown] {
			if lock := firstConflict(d.locks, old.locks); lock != nil && d.process != old.process && !isExplained[old.shown] {
				isExplained[old.shown] = true
				finding := findings.Finding{Kind: findings.Replaced, Path: d.shown, PID: d.process.pid, HolderPID: old.process.pid, Count: 1, IsRunning: true}
				finding.SetLock(table.Range{Start: lock.Start, End: lock.End}, typeOf(lock))
				j.suspicions = append(j.suspicions, suspicion{finding: finding, subject: d, witnesses: []int{old.process.pid}})
			}
		}
	}
}

func typeOf(lock *proc.Lock) table.Type {
	if lock.Write {
		return table.Write
	}
	return table.Read
}

// firstConflict returns the first of some locks that one of others would refuse, or nil.
func firstConflict(locks, others []proc.Lock) *proc.Lock {
	for i, l := range locks {
		for _, other := range others {
			if l.Flock == other.Flock && (l.Write || other.Write) && l.Start <= other.End && other.Start <= l.End {
				return &locks[i]
			}
		}
	}
	return nil
}
