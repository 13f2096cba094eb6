package audit

import (
	"cmp"
	"path"
	"slices"
	"strings"

	"github.com/rlfs/rlfs/internal/rules/dblocks"
)

// This file has the rules for a database that is removed, renamed or truncated while it is in use.

// databaseName returns the name of the database to which a file of that name would belong, and the file's suffix.
func databaseName(name string) (database, suffix string) {
	for _, suffix := range []string{dblocks.WALSuffix, dblocks.IndexSuffix, dblocks.JournalSuffix} {
		if database, found := strings.CutSuffix(name, suffix); found {
			return database, suffix
		}
	}
	return name, ""
}

// MayLose is a quick check that precedes BeforeLoss, by the last element of a path.
func (d *Databases) MayLose(name string, remover int) bool {
	if !d.Any() {
		return false
	}
	database, suffix := databaseName(name)
	affected, _ := d.usersOfName(database, suffix, remover)
	return len(affected) > 0
}

// IsSQLite reports whether a file is in use as a SQLite database or its index. Its removal is a loss, and
// not that of a lock file.
func (d *Databases) IsSQLite(node uint64, name string) bool {
	database, _ := databaseName(path.Base(name))
	d.mu.Lock()
	defer d.mu.Unlock()
	for u := range d.byName[database] {
		if u.node == node && !u.isLMDB {
			return true
		}
	}
	return false
}

// A PendingLoss has the users that a removal concerns, if that succeeds.
type PendingLoss struct {
	Loss
	users []*user
}

// BeforeLoss precedes a process's removal of a path, or its rename from or over that. It returns nil unless
// that takes a file from a database's users.
func (d *Databases) BeforeLoss(name string, remover int) *PendingLoss {
	pending := &PendingLoss{}
	pending.Database, pending.Suffix = databaseName(name)
	isAtPath := func(u *user) bool {
		if u.isIndex {
			return d.PathOf(u.node) == pending.Database+dblocks.IndexSuffix
		}
		return d.PathOf(u.node) == pending.Database
	}
	affected, caffected := d.usersOfName(path.Base(pending.Database), pending.Suffix, remover)
	// The last connection removes the WAL and its index under EXCLUSIVE (sqlite3WalClose in wal.c).
	if len(affected) == 0 || pending.Suffix != "" && slices.ContainsFunc(caffected, isAtPath) {
		return nil
	}
	pending.users = slices.DeleteFunc(affected, func(u *user) bool { return !isAtPath(u) })
	if len(pending.users) == 0 {
		return nil
	}
	return pending
}

// usersOfName returns the users that need the file with a suffix, and those of a process that have EXCLUSIVE.
func (d *Databases) usersOfName(name, suffix string, remover int) (affected, caffected []*user) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for u := range d.byName[name] {
		needsFile := suffix == "" && !u.isLMDB || u.isIndex
		if suffix == dblocks.JournalSuffix {
			// A writer removes its own journal in several ways (sqlite3PagerSetJournalMode in pager.c).
			needsFile = u.held&reserved != 0 && u.pid != remover
		}
		if needsFile {
			affected = append(affected, u)
		}
		if u.pid == remover && u.held&exclusive != 0 {
			caffected = append(caffected, u)
		}
	}
	return affected, caffected
}

// Lost follows such a removal if it has succeeded.
func (d *Databases) Lost(pending *PendingLoss) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, u := range pending.users {
		for description, earlier := range u.losses {
			u.losses[description] = cmp.Or(earlier, &pending.Loss)
		}
	}
}

// Renamed follows each rename, before Lost. A file that is renamed back has been no loss, and then its rename is none either.
func (d *Databases) Renamed(from, to string) (isBack bool) {
	database, _ := databaseName(path.Base(to))
	d.mu.Lock()
	defer d.mu.Unlock()
	d.forgetLocked(database, func(_ *user, loss *Loss) bool {
		isUndone := loss.RenamedTo == from && loss.Database+loss.Suffix == to
		isBack = isBack || isUndone
		return isUndone
	})
	return isBack
}

// Truncated follows a process's truncation of a file. It returns the pid of a user that has the file locked as a
// SQLite database, unless the truncation may be SQLite's own. SQLite truncates only by ftruncate (unixTruncate in os_unix.c).
func (d *Databases) Truncated(node uint64, name string, pid int, byFtruncate bool) (victim int, found bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for u := range d.byName[path.Base(name)] {
		switch {
		case u.node != node:
		case u.pid == pid && byFtruncate:
			return 0, false
		case u.held&(shared|exclusive) != 0:
			victim, found = u.pid, true
		}
	}
	return victim, found
}
