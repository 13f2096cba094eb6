// Package creds learns a caller's credentials, and lets a root daemon act with other rights than
// its own.
//
// Invariant: a thread has other rights only inside [Rights.Do], and runs no other goroutine until
// it has the daemon's again. The package has no mutex.
package creds

import (
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

// Unknown is the id that a request carries in place of its caller's. A mount that can be idmapped gets it in most.
const Unknown = 1<<32 - 1

// Caps is a set of capabilities.
type Caps uint64

// All has every capability.
const All = ^Caps(0)

// Without returns the set less some capabilities.
func (c Caps) Without(caps ...int) Caps {
	for _, one := range caps {
		c &^= 1 << one
	}
	return c
}

// Has reports whether the set has a capability.
func (c Caps) Has(one int) bool { return c&(1<<one) != 0 }

// Rights are what the backing filesystem judges an operation by.
type Rights struct {
	UID, GID uint32
	// Groups are the supplementary ones. With nil, the daemon's stay.
	Groups []uint32
	Caps   Caps
}

// Caller is the thread that made a request.
type Caller struct {
	Rights
	// Seen says that the ids and groups are its own. Otherwise they are only a guess.
	Seen bool
	// Known says that so are the capabilities. Those that it has in a user namespace of its own are left out.
	Known bool
}

var userNamespace = sync.OnceValue(func() proc.Inode { inode, _ := proc.InodeAt("/proc/self/ns/user"); return inode })

// Of reads the credentials of a thread that is waiting for an answer.
func Of(header *fuse.Caller) Caller {
	c := Caller{Rights: Rights{UID: header.Uid, GID: header.Gid, Groups: []uint32{}}}
	status := proc.Read(int(header.Pid), "status")
	uids := numbers(status, "Uid")
	gids := numbers(status, "Gid")
	const filesystem = 3 // after the real, effective and saved ids
	if !proc.IsOwnNamespace() || len(uids) <= filesystem || len(gids) <= filesystem || header.Uid != Unknown && header.Uid != uids[filesystem] {
		return c
	}
	c.UID = uids[filesystem]
	c.GID = gids[filesystem]
	c.Groups = numbers(status, "Groups")
	c.Seen = true
	caps, _ := strconv.ParseUint(proc.Field(status, "CapEff"), 16, 64)
	if caps == 0 {
		c.Known = true
	} else if theirs, _ := proc.InodeAt("/proc/" + strconv.Itoa(int(header.Pid)) + "/ns/user"); theirs == userNamespace() {
		c.Caps = Caps(caps)
		c.Known = true
	}
	return c
}

// UID returns the caller's user.
func UID(header *fuse.Caller) uint32 {
	if header.Uid != Unknown {
		return header.Uid
	}
	return Of(header).UID
}

func numbers(status []byte, key string) []uint32 {
	ids := []uint32{}
	for word := range strings.FieldsSeq(proc.Field(status, key)) {
		id, _ := strconv.ParseUint(word, 10, 32)
		ids = append(ids, uint32(id))
	}
	return ids
}

type capSet [2]unix.CapUserData

// daemon is what a thread returns to.
var daemon = sync.OnceValue(func() (d struct {
	uid, gid int
	groups   []uint32
	caps     capSet
},
) {
	d.uid = unix.Geteuid()
	d.gid = unix.Getegid()
	d.groups = []uint32{}
	groups, _ := unix.Getgroups()
	for _, gid := range groups {
		d.groups = append(d.groups, uint32(gid))
	}
	_ = unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &d.caps[0])
	return d
})

func setCaps(keep Caps) error {
	caps := daemon().caps
	caps[0].Effective &= uint32(keep)
	caps[1].Effective &= uint32(keep >> 32)
	return unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &caps[0])
}

// setGroups acts on this thread alone, unlike the function in package unix.
func setGroups(groups []uint32) error {
	if _, _, errno := unix.RawSyscall(unix.SYS_SETGROUPS, uintptr(len(groups)), uintptr(unsafe.Pointer(unsafe.SliceData(groups))), 0); errno != 0 {
		return errno
	}
	return nil
}

// Do runs op with the rights, or with nil with the daemon's own. It changes only the calling thread,
// and only the ids that filesystems go by, so that other users gain no right to signal the daemon.
func (r *Rights) Do(op func() error) error {
	if r == nil {
		return op()
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	defer r.restore()
	if err := r.assume(); err != nil {
		return err
	}
	return op()
}

// assume gives the thread the rights. The capabilities go last, since the other steps need them.
func (r *Rights) assume() error {
	if r.changesGroups() {
		if err := setGroups(r.Groups); err != nil {
			return unix.EPERM
		}
	}
	if int(r.GID) != daemon().gid {
		if err := setFSGID(r.GID); err != nil {
			return err
		}
	}
	if err := setFSUID(r.UID); err != nil {
		return err
	}
	return setCaps(r.Caps)
}

// changesGroups is false for the daemon's own, which in some user namespaces cannot even be set again.
func (r *Rights) changesGroups() bool {
	return r.Groups != nil && !slices.Equal(r.Groups, daemon().groups)
}

// IsSwitched reports whether the calling thread is inside Do, as another user.
func IsSwitched() bool {
	now, _ := unix.SetfsuidRetUid(-1)
	return now != daemon().uid
}

// restore gives the thread the daemon's rights again. Each step allocates in the kernel, and so
// can fail while memory is short. The thread must do no other work until all have succeeded.
func (r *Rights) restore() {
	for {
		if err := r.tryRestore(); err == nil {
			return
		}
		time.Sleep(10 * time.Millisecond)
	}
}

func (r *Rights) tryRestore() error {
	own := daemon()
	if err := setFSUID(uint32(own.uid)); err != nil {
		return err
	}
	if err := setCaps(All); err != nil {
		return err
	}
	if int(r.GID) != own.gid {
		if err := setFSGID(uint32(own.gid)); err != nil {
			return err
		}
	}
	if !r.changesGroups() {
		return nil
	}
	err := setGroups(own.groups)
	// Where setgroups is forbidden, as in some user namespaces, the groups never changed.
	if err != nil && hasGroups(own.groups) {
		return nil
	}
	return err
}

func hasGroups(want []uint32) bool {
	now, err := unix.Getgroups()
	return err == nil && slices.EqualFunc(now, want, func(a int, b uint32) bool { return uint32(a) == b })
}

// setFSUID fails with EPERM unless the thread has the id afterwards. The call itself reports no failure.
func setFSUID(uid uint32) error {
	_ = unix.Setfsuid(int(uid))
	if now, _ := unix.SetfsuidRetUid(-1); uint32(now) != uid {
		return unix.EPERM
	}
	return nil
}

// setFSGID is setFSUID for the group.
func setFSGID(gid uint32) error {
	_ = unix.Setfsgid(int(gid))
	if now, _ := unix.SetfsgidRetGid(-1); uint32(now) != gid {
		return unix.EPERM
	}
	return nil
}

// UIDOf is UID for a thread, and the user that its request has named.
func UIDOf(thread int, named uint32) uint32 {
	return UID(&fuse.Caller{Owner: fuse.Owner{Uid: named}, Pid: uint32(thread)})
}
