package passthrough

import (
	"bytes"
	"cmp"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/creds"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// The xattr calls take no O_PATH descriptor. The path in /proc leads to the
// descriptor's own file, even if that is a symbolic link.

// unchecked reports whether the kernel checks no permission for an attribute.
func unchecked(name string) bool {
	return strings.HasPrefix(name, "system.") && name != accessACL && name != "system.posix_acl_default"
}

// GetXAttr implements fuse.RawFileSystem.
func (fs *FS) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (size uint32, code fuse.Status) {
	code = fs.on(in, in.NodeId, func(n *node, fd int) error {
		get := func() error {
			got, err := unix.Getxattr(proc.FDPath(fd), name, dest)
			size = uint32(max(got, 0))
			return err
		}
		switch {
		case unchecked(name):
			return fs.asCaller(in, get)
		case strings.HasPrefix(name, "user."):
			return fs.guard(in, fs.doubtOf(n, fd), nil, get)
		case name != accessACL:
			return get()
		}
		err := get()
		if err == unix.EOPNOTSUPP { // the kernel would take that for a failed permission check
			err = unix.ENODATA
		}
		if len(dest) > 0 && (err == nil || err == unix.ENODATA) {
			fs.tellACL(n, dest[:size], 0)
		}
		return err
	})
	return size, code
}

// ListXAttr implements fuse.RawFileSystem.
func (fs *FS) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, dest []byte) (size uint32, code fuse.Status) {
	code = fs.With(in, func(fd int) error {
		const maxList = 64 << 10
		all := make([]byte, 1024)
		var n int
		list := func() (err error) {
			n, err = unix.Listxattr(proc.FDPath(fd), all)
			return err
		}
		err := orAsOwner(fd, list)
		if err == unix.ERANGE {
			all = make([]byte, maxList)
			err = orAsOwner(fd, list)
		}
		if err != nil {
			return err
		}
		var shown []byte
		for name := range bytes.SplitAfterSeq(all[:n], []byte{0}) {
			if !bytes.HasPrefix(name, []byte("trusted.")) || creds.Of(&in.Caller).Caps.Has(unix.CAP_SYS_ADMIN) {
				shown = append(shown, name...)
			}
		}
		if size = uint32(len(shown)); copy(dest, shown) < len(shown) {
			return unix.ERANGE
		}
		return nil
	})
	return size, code
}

// changeXAttr runs a change to an attribute with the rights that its name calls for.
func (fs *FS) changeXAttr(in *fuse.InHeader, name string, change func(fd int) error) fuse.Status {
	return fs.on(in, in.NodeId, func(n *node, fd int) (err error) {
		op := func() error { return change(fd) }
		switch d := fs.doubtOf(n, fd); {
		case unchecked(name):
			err = fs.asCaller(in, op)
		case strings.HasPrefix(name, "system."):
			err = fs.guard(in, d, fs.asOwner(n), op)
			if st, failure := statFD(fd); err == nil && failure == nil && st.Uid == fs.toldRights(n).uid {
				fs.changedItself(n, &st)
			}
		case strings.HasPrefix(name, "user."):
			err = fs.guard(in, d, fs.asWriter(n), op)
		default: // the kernel asks for a capability, whatever the file's rights
			err = op()
		}
		return cmp.Or(err, fs.settle(fd, unix.MS_SYNCHRONOUS))
	})
}

// SetXAttr implements fuse.RawFileSystem.
func (fs *FS) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return fs.changeXAttr(&in.InHeader, name, func(fd int) error {
		err := fs.takeXAttr(&in.InHeader, fd, name, func() error { return unix.Setxattr(proc.FDPath(fd), name, value, int(in.Flags)) })
		if err != nil || in.SetXAttrFlags&fuse.SETXATTR_ACL_KILL_SGID == 0 {
			return err
		}
		st, err := statFD(fd)
		if err != nil || st.Mode&unix.S_ISGID == 0 {
			return err
		}
		return unix.Chmod(proc.FDPath(fd), uint32(st.Mode&0o7777&^unix.S_ISGID))
	})
}

// RemoveXAttr implements fuse.RawFileSystem.
func (fs *FS) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.changeXAttr(in, name, func(fd int) error {
		return fs.takeXAttr(in, fd, name, func() error { return unix.Removexattr(proc.FDPath(fd), name) })
	})
}
