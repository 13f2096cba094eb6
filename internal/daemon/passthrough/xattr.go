package passthrough

import (
	"bytes"
	"cmp"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/sys/creds"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// The xattr calls take no O_PATH descriptor. So they use the descriptor's path in /proc, which leads
// to the descriptor's own file even if that is a symbolic link.

// isUnchecked reports whether the kernel checks no permission for an attribute, and leaves that to
// the filesystem. NFS's system.nfs4_acl is one.
func isUnchecked(name string) bool {
	return strings.HasPrefix(name, "system.") && !isACL(name)
}

// GetXAttr implements fuse.RawFileSystem. With an empty dest it returns the size alone.
func (fs *FS) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (size uint32, status fuse.Status) {
	status = fs.withNode(in, func(f file) (err error) {
		get := func() error {
			n, err := unix.Getxattr(proc.FDPath(f.fd), name, dest)
			size = uint32(max(n, 0))
			return err
		}
		switch {
		case isUnchecked(name):
			return fs.Perms.RunAsCaller(in, get)
		case strings.HasPrefix(name, "user."):
			return fs.Perms.Run(in, fs.Perms.Check(f.Node, f.fd), nil, get)
		case isACL(name):
			size, err = getACL(f, name, dest)
			return err
		}
		return get()
	})
	return size, status
}

// ListXAttr implements fuse.RawFileSystem.
func (fs *FS) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, dest []byte) (size uint32, status fuse.Status) {
	status = fs.WithFD(in, func(fd int) error {
		all, err := listXAttr(fd, 1024)
		if err == unix.ERANGE {
			all, err = listXAttr(fd, 64<<10) // XATTR_LIST_MAX
		}
		if err != nil {
			return err
		}
		shown := withoutHidden(all, &in.Caller)
		size = uint32(len(shown))
		if len(shown) > len(dest) {
			return unix.ERANGE
		}
		copy(dest, shown)
		return nil
	})
	return size, status
}

func listXAttr(fd, maxSize int) (names []byte, err error) {
	buf := make([]byte, maxSize)
	err = source.RetryAsOwner(fd, func() error {
		n, err := unix.Listxattr(proc.FDPath(fd), buf)
		names = buf[:max(n, 0)]
		return err
	})
	return names, err
}

// withoutHidden takes from a list the names that a root daemon sees and its caller may not.
func withoutHidden(names []byte, caller *fuse.Caller) (shown []byte) {
	for name := range bytes.SplitAfterSeq(names, []byte{0}) {
		if !bytes.HasPrefix(name, []byte("trusted.")) || creds.Of(caller).Caps.Has(unix.CAP_SYS_ADMIN) {
			shown = append(shown, name...)
		}
	}
	return shown
}

// SetXAttr implements fuse.RawFileSystem.
func (fs *FS) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return fs.changeXAttr(&in.InHeader, name, func(fd int) error {
		if err := checkACLIsShownWhole(fd, name); err != nil {
			return err
		}
		if err := unix.Setxattr(proc.FDPath(fd), name, value, int(in.Flags)); err != nil {
			return err
		}
		// The kernel asks for this when a caller outside the file's group sets its ACL.
		if in.SetXAttrFlags&fuse.SETXATTR_ACL_KILL_SGID != 0 {
			return clearSetGID(fd)
		}
		return nil
	})
}

func clearSetGID(fd int) error {
	st, err := source.Stat(fd)
	if err != nil || st.Mode&unix.S_ISGID == 0 {
		return err
	}
	return unix.Chmod(proc.FDPath(fd), uint32(st.Mode&0o7777&^unix.S_ISGID))
}

// RemoveXAttr implements fuse.RawFileSystem.
func (fs *FS) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.changeXAttr(in, name, func(fd int) error { return unix.Removexattr(proc.FDPath(fd), name) })
}

// changeXAttr runs a change to an attribute with the rights that its name calls for.
func (fs *FS) changeXAttr(in *fuse.InHeader, name string, change func(fd int) error) fuse.Status {
	return fs.withNode(in, func(f file) (err error) {
		op := func() error { return change(f.fd) }
		staleness := fs.Perms.Check(f.Node, f.fd)
		switch {
		case isUnchecked(name):
			err = fs.Perms.RunAsCaller(in, op)
		case strings.HasPrefix(name, "system."):
			err = fs.Perms.Run(in, staleness, fs.Perms.OwnerRights(f.Node), op)
			if err == nil {
				recordACLChange(f)
			}
		case strings.HasPrefix(name, "user."):
			err = fs.Perms.Run(in, staleness, fs.Perms.WriterRights(f.Node), op)
		default:
			err = op() // the kernel has asked for a capability, whatever the file's rights
		}
		syncErr := fs.Source.SyncIfRequired(f.fd, unix.MS_SYNCHRONOUS)
		return cmp.Or(err, syncErr)
	})
}

// recordACLChange follows a change of an ACL through the mount, which changes the mode too.
func recordACLChange(f file) {
	st, err := source.Stat(f.fd)
	if err == nil && st.Uid == f.Attrs.Rights().UID {
		f.Attrs.RecordOwnChange(&st)
	}
}
