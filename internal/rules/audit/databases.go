package audit

import (
	"cmp"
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
	Process           Process
	PID               int
	// Page is the file's lock page, or 0 for the usual one.
	Page dblocks.LockPage
	table.Request
}

// A Process stands for the owner of a caller's locks.
type Process struct {
	ID uint64
	// PID is for a front end whose IDs are used again, as the kernel's lock_owners are. Others leave it 0.
	PID int
}

func (c *Call) page() dblocks.LockPage { return cmp.Or(c.Page, dblocks.UsualLockPage) }

func (c *Call) mayBeOfDatabase() bool {
	return c.page().All().Covers(c.Range) || dblocks.IndexBytes.Covers(c.Range) || c.Range == dblocks.LMDBUserByte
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
	// isOpenTwice says that the process has been found to have the database open twice.
	isOpenTwice bool
}

type userKey struct {
	node    uint64
	process Process
}

// Databases has the users of databases.
type Databases struct {
	// PathOf returns the path that a file has now. It is called with no mutex held.
	PathOf func(node uint64) string

	count atomic.Int32 // len(users)

	mu     sync.Mutex // guards the maps and their values
	users  map[userKey]*user
	byName NameIndex[*user]
}

// Any reports whether a database is open.
func (d *Databases) Any() bool { return d.count.Load() > 0 }

// Asking precedes a request for a lock. The loss is for WritesAfterLoss.
func (d *Databases) Asking(call *Call) (Fault, *Loss) {
	if !d.Any() || !call.mayBeOfDatabase() {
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
	case call.Range == call.page().Pending() && call.Type == table.Read && u.held&shared != 0 && isOtherDescription:
		u.isOpenTwice = true
		return SecondCopy, nil
	// Each open begins with a write lock on the byte that each user has for reading (mdb_env_excl_lock in mdb.c).
	case call.Range == dblocks.LMDBUserByte && call.Type == table.Write && u.isLMDB && u.held&connected != 0 && isOtherDescription:
		u.isOpenTwice = true
		return OpenedTwice, nil
	case loss != nil && call.Type == table.Write && u.beginsToWrite(call, loss):
		d.forgetLocked(u.name, func(holder *user, other *Loss) bool {
			return holder.process == u.process && other.Database == loss.Database
		})
		return WritesAfterLoss, loss
	}
	return NoFault, nil
}

// beginsToWrite leaves out the close of a WAL connection, which takes EXCLUSIVE alone (sqlite3WalClose in wal.c).
func (u *user) beginsToWrite(call *Call, loss *Loss) bool {
	switch {
	case u.isIndex:
		return call.Range == dblocks.WriterByte
	case loss.Suffix == dblocks.JournalSuffix:
		return call.Range == call.page().Shared()
	}
	return call.Range == call.page().Reserved()
}

// forgetLocked forgets some losses of the databases of a name.
func (d *Databases) forgetLocked(name string, chosen func(*user, *Loss) bool) {
	for u := range d.byName[name] {
		for description, loss := range u.losses {
			if loss != nil && chosen(u, loss) {
				u.losses[description] = nil
			}
		}
	}
}

// Granted follows a grant. name returns the file's path, or its last element.
func (d *Databases) Granted(call *Call, name func() string) {
	if !call.mayBeOfDatabase() {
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
	case call.Range == call.page().Shared() && isRead:
		u.begin(shared, call.Description)
		u.held &^= exclusive
	case call.Range == call.page().Shared():
		u.held |= exclusive
	case call.Range == call.page().Reserved():
		u.held |= reserved
	case isRead && (call.Range == dblocks.ConnectionByte || call.Range == dblocks.LMDBUserByte):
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
	if u != nil || !isIndex && call.Range != call.page().Shared() && !dblocks.IsLMDBUser(call.Range, name) {
		return u
	}
	u = &user{userKey: key, pid: call.PID, name: path.Base(name()), isIndex: isIndex, isLMDB: call.Range == dblocks.LMDBUserByte, losses: map[uint64]*Loss{}}
	if isIndex {
		u.name = strings.TrimSuffix(u.name, dblocks.IndexSuffix)
	}

	d.mu.Lock()
	defer d.mu.Unlock()
	if d.users == nil {
		d.users, d.byName = map[userKey]*user{}, NameIndex[*user]{}
	}
	if other := d.users[key]; other != nil {
		return other
	}
	d.users[key] = u
	d.byName.Add(u.name, u)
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
	case call.Range == table.Everything || call.Covers(call.page().Shared()) || u.isIndex && call.Covers(dblocks.ConnectionByte):
		u.held = 0
		u.endTransaction()
	case call.Covers(call.page().Reserved()):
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
func (d *Databases) Closed(node uint64, process Process, description uint64) {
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
	d.byName.Remove(u.name, u)
	d.count.Add(-1)
}

// IsOpenTwice reports whether a process has been found to have a file's database open twice. The closes that
// follow are the damage of that.
func (d *Databases) IsOpenTwice(node uint64, process Process) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	u := d.users[userKey{node, process}]
	if u == nil {
		return false
	}
	for other := range d.byName[u.name] {
		if other.process == process && other.isOpenTwice {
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
