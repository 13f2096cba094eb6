package audit

import (
	"path"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/table"
)

// This file follows SQLite and LMDB by their locks. It takes a lock for held until its holder gives it up,
// whatever a stray close has done to it, so that the damage of one fault is not found as another.

// A Call is a fcntl request to lock or unlock.
type Call struct {
	Node, Description uint64
	// Process stands for the owner of the caller's locks.
	Process uint64
	PID     int
	table.Request
}

// Fault is what a request shows of its caller.
type Fault int

// The faults.
const (
	NoFault Fault = iota
	SecondCopy
	OpenedTwice
	WritesAfterLoss
)

// A Loss is that of the name of one of a database's files.
type Loss struct {
	// Database is the database's path, and Suffix that of the file.
	Database, Suffix string
	// RenamedTo is the file's new path, if it has one.
	RenamedTo string
	Remover   Remover
}

// state has the locks of one user on one file, a bit each.
type state uint8

const (
	shared state = 1 << iota
	reserved
	exclusive
	connected // to a WAL index or an LMDB environment
)

// A user is one process's use of one file.
type user struct {
	userKey
	pid int
	// name is the last element of the database's path.
	name            string
	isIndex, isLMDB bool
	held            state
	// first is the description through which it has become shared or connected.
	first uint64
	// losses has its descriptions. One has a loss if it was open at that.
	losses map[uint64]*Loss
	// hasTwo says that the process has been found to have the database open twice.
	hasTwo bool
}

type userKey struct{ node, process uint64 }

// Databases has the users of databases.
type Databases struct {
	// PathOf returns the path that a file has now. It is called with no mutex held.
	PathOf func(node uint64) string

	count atomic.Int32 // len(users)

	mu     sync.Mutex // guards the maps and their values
	users  map[userKey]*user
	byName map[string]map[*user]bool
}

var (
	page      = dblocks.UsualLockPage
	walLocks  = table.Range{Start: 120, End: 128}
	walWriter = table.Range{Start: 120, End: 120}
	lmdbUser  = table.Range{}
)

// Any reports whether a database is open.
func (d *Databases) Any() bool { return d.count.Load() > 0 }

// Asking precedes a request for a lock. The loss is for WritesAfterLoss.
func (d *Databases) Asking(call *Call) (Fault, *Loss) {
	if !d.Any() || !mayBeOfDatabase(call.Range) {
		return NoFault, nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	u := d.users[userKey{call.Node, call.Process}]
	if u == nil {
		return NoFault, nil
	}
	isOtherDescription := call.Description != u.first
	loss := u.losses[call.Description]
	switch {
	// One copy takes SHARED once for all its connections (unixLock in os_unix.c).
	case call.Range == page.Pending() && call.Type == table.Read && u.held&shared != 0 && isOtherDescription:
		u.hasTwo = true
		return SecondCopy, nil
	// Each open begins with a write lock on the byte that each user has for reading (mdb_env_excl_lock in mdb.c).
	case call.Range == lmdbUser && call.Type == table.Write && u.isLMDB && u.held&connected != 0 && isOtherDescription:
		u.hasTwo = true
		return OpenedTwice, nil
	case loss != nil && call.Type == table.Write && u.beginsToWrite(call.Range, loss):
		d.forgetLocked(u.name, u.process, func(other *Loss) bool { return other.Database == loss.Database })
		return WritesAfterLoss, loss
	}
	return NoFault, nil
}

func mayBeOfDatabase(at table.Range) bool {
	return page.All().Covers(at) || walLocks.Covers(at) || at == lmdbUser
}

// beginsToWrite leaves out the close of a WAL connection, which takes EXCLUSIVE alone (sqlite3WalClose in wal.c).
func (u *user) beginsToWrite(at table.Range, loss *Loss) bool {
	switch {
	case u.isIndex:
		return at == walWriter
	case loss.Suffix == dblocks.JournalSuffix:
		return at == page.Shared()
	}
	return at == page.Reserved()
}

// forgetLocked forgets some losses of the databases of a name: those of one process, or with 0 of all.
func (d *Databases) forgetLocked(name string, process uint64, chosen func(*Loss) bool) {
	for u := range d.byName[name] {
		for description, loss := range u.losses {
			if loss != nil && chosen(loss) && (process == 0 || u.process == process) {
				u.losses[description] = nil
			}
		}
	}
}

// Granted follows a grant. name returns the file's path.
func (d *Databases) Granted(call *Call, name func() string) {
	if !mayBeOfDatabase(call.Range) {
		return
	}
	u := d.userFor(call, name)
	if u == nil {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, isKnown := u.losses[call.Description]; !isKnown {
		u.losses[call.Description] = nil
	}
	isRead := call.Type == table.Read
	switch {
	case call.Range == page.Shared() && isRead:
		u.begin(shared, call.Description)
		u.held &^= exclusive
	case call.Range == page.Shared():
		u.held |= exclusive
	case call.Range == page.Reserved():
		u.held |= reserved
	case isRead && (call.Range == dblocks.ConnectionByte || call.Range == lmdbUser):
		u.begin(connected, call.Description)
	}
}

func (u *user) begin(lock state, description uint64) {
	if u.held&lock == 0 {
		u.first = description
	}
	u.held |= lock
}

// userFor returns the caller's user, which it makes if the request is a database's. Otherwise it returns nil.
func (d *Databases) userFor(call *Call, name func() string) *user {
	key := userKey{call.Node, call.Process}
	d.mu.Lock()
	u := d.users[key]
	d.mu.Unlock()
	isIndex := u == nil && dblocks.IsInWALIndex(call.Range, name)
	if u != nil || !isIndex && call.Range != page.Shared() && !dblocks.IsLMDBUser(call.Range, name) {
		return u
	}
	u = &user{userKey: key, pid: call.PID, name: path.Base(name()), isIndex: isIndex, isLMDB: call.Range == lmdbUser, losses: map[uint64]*Loss{}}
	if isIndex {
		u.name = strings.TrimSuffix(u.name, dblocks.IndexSuffix)
	}

	d.mu.Lock()
	defer d.mu.Unlock()
	if d.users == nil {
		d.users, d.byName = map[userKey]*user{}, map[string]map[*user]bool{}
	}
	if other := d.users[key]; other != nil {
		return other
	}
	if d.byName[u.name] == nil {
		d.byName[u.name] = map[*user]bool{}
	}
	d.users[key], d.byName[u.name][u] = u, true
	d.count.Add(1)
	return u
}

// Unlocking precedes an unlock.
func (d *Databases) Unlocking(call *Call) {
	if !d.Any() {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	u := d.users[userKey{call.Node, call.Process}]
	switch {
	case u == nil:
	case call.Range == table.Everything || call.Covers(page.Shared()) || u.isIndex && call.Covers(dblocks.ConnectionByte):
		u.held = 0
		u.endTransaction()
	case call.Covers(page.Reserved()):
		u.endTransaction()
	}
}

func (u *user) endTransaction() {
	u.held &^= reserved
	for description, loss := range u.losses {
		if loss != nil && loss.Suffix == dblocks.JournalSuffix {
			u.losses[description] = nil
		}
	}
}

// Closed follows a process's last close of a description.
func (d *Databases) Closed(node, process, description uint64) {
	if !d.Any() {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	u := d.users[userKey{node, process}]
	if u == nil {
		return
	}
	delete(u.losses, description)
	if description == u.first {
		u.held = 0
	}
	if len(u.losses) > 0 {
		return
	}
	delete(d.users, u.userKey)
	delete(d.byName[u.name], u)
	if len(d.byName[u.name]) == 0 {
		delete(d.byName, u.name)
	}
	d.count.Add(-1)
}

// HasTwo reports whether a process has been found to have a file's database open twice. The closes that
// follow are the damage of that.
func (d *Databases) HasTwo(node, process uint64) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	u := d.users[userKey{node, process}]
	if u == nil {
		return false
	}
	for other := range d.byName[u.name] {
		if other.process == process && other.hasTwo {
			return true
		}
	}
	return false
}

// LacksConnection reports whether a request is that of a WAL connection whose process has no lock that says
// so. Through an inherited description, that is a connection which has been carried across a fork.
func (d *Databases) LacksConnection(call *Call, name func() string) bool {
	if call.End >= dblocks.ConnectionByte.Start || !dblocks.IsInWALIndex(call.Range, name) {
		return false
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	// A process is found once, since its first grant makes it a user.
	return d.users[userKey{call.Node, call.Process}] == nil
}
