package segment

import (
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/backing"
)

// Access says who may be trusted with a table, beside this user.
type Access struct {
	Group   int              // whose members trust each other, or -1
	Writers *backing.Writers // of its file, or nil
	Private bool             // a new table is not shared with Writers
}

// apply gives an object of this user's its permissions.
func (a Access) apply(fd int) error {
	if a.Group >= 0 {
		if err := unix.Fchown(fd, -1, a.Group); err != nil {
			return fmt.Errorf("give it to group %d of RL_SHM_GROUP: %w", a.Group, err)
		}
		return unix.Fchmod(fd, 0o660)
	}
	w := a.Writers
	me := uint32(os.Geteuid())
	if w == nil || a.Private || !w.Everyone && len(w.Groups) == 0 && !slices.ContainsFunc(w.Users, func(uid uint32) bool { return uid != me && uid != 0 }) {
		return unix.Fchmod(fd, 0o600)
	}
	// Only a member can give an object to a group. That shows others that its maker may write the file.
	mode := uint32(0o600)
	if slices.ContainsFunc(w.Groups, func(gid uint32) bool { return unix.Fchown(fd, -1, int(gid)) == nil }) {
		mode = 0o660
	}
	if w.Everyone {
		mode = 0o666
	}
	if unix.Fsetxattr(fd, backing.ACL, w.List(), 0) == nil {
		return nil
	}
	return unix.Fchmod(fd, mode)
}

// CheckTrusted fails unless only those whom access trusts can change the object.
func (s *Segment) CheckTrusted(a Access) error {
	info := s.Info
	me := os.Geteuid()
	if info.mode&0o006 == 0 && (info.UID == me && info.mode&0o060 == 0 || info.GID == a.Group && info.mode&0o060 != 0) {
		return nil
	}
	w := a.Writers
	if w == nil {
		w = &backing.Writers{}
	}
	user := func(uid uint32) bool {
		return uid == 0 || int(uid) == me || w.Everyone || slices.Contains(w.Users, uid)
	}
	group := func(gid uint32) bool { return w.Everyone || slices.Contains(w.Groups, gid) }
	theirs := backing.WritersOf(s.fd)
	wider := theirs.Everyone && !w.Everyone || slices.ContainsFunc(theirs.Groups, func(gid uint32) bool { return !group(gid) }) ||
		slices.ContainsFunc(theirs.Users, func(uid uint32) bool { return int(uid) != info.UID && !user(uid) })
	switch {
	case !user(uint32(info.UID)) && !group(uint32(info.GID)):
		return fmt.Errorf("%w: it belongs to user %d, who may not write the file: to share locks, give both users the same RL_SHM_GROUP", unix.EACCES, info.UID)
	case !wider || info.UID == me && info.mode&0o006 == 0:
		return nil
	case info.UID == me && info.Metadata != nil && a.Writers == nil:
		return nil // this user shared it, by rights of the file that are not known here
	case info.UID == me && info.Metadata != nil: // the file's rights have narrowed since
		_ = unix.Fremovexattr(s.fd, backing.ACL)
		return a.apply(s.fd)
	case theirs.Everyone:
		return fmt.Errorf("%w: anyone may change it: remove it", unix.EACCES)
	}
	return fmt.Errorf("%w: users who may not write the file may change it: it works again once its users have closed the file", unix.EACCES)
}
