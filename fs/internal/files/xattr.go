package files

import (
	"bytes"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/proc"
)

// The xattr calls take no O_PATH descriptor. The path in /proc leads to the
// descriptor's own file, even if that is a symbolic link.

// GetXAttr implements fuse.RawFileSystem.
func (fs *FS) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (size uint32, code fuse.Status) {
	code = fs.on(in.NodeId, func(_ *node, fd int) error {
		n, err := unix.Getxattr(proc.FD(fd), name, dest)
		size = uint32(max(n, 0))
		// The kernel would take "no ACLs on this filesystem" for a failed permission check.
		if err == unix.EOPNOTSUPP && name == "system.posix_acl_access" {
			return unix.ENODATA
		}
		return err
	})
	return size, code
}

// ListXAttr implements fuse.RawFileSystem.
func (fs *FS) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, dest []byte) (size uint32, code fuse.Status) {
	code = fs.on(in.NodeId, func(_ *node, fd int) error {
		const maxList = 64 << 10
		all := make([]byte, 1024)
		n, err := unix.Listxattr(proc.FD(fd), all)
		if err == unix.ERANGE {
			all = make([]byte, maxList)
			n, err = unix.Listxattr(proc.FD(fd), all)
		}
		if err != nil {
			return err
		}
		var shown []byte
		for name := range bytes.SplitAfterSeq(all[:n], []byte{0}) {
			if in.Uid == 0 || !bytes.HasPrefix(name, []byte("trusted.")) {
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

// SetXAttr implements fuse.RawFileSystem.
func (fs *FS) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return fs.on(in.NodeId, func(_ *node, fd int) error {
		if err := unix.Setxattr(proc.FD(fd), name, value, int(in.Flags)); err != nil || in.SetXAttrFlags&fuse.SETXATTR_ACL_KILL_SGID == 0 {
			return err
		}
		st, err := statFD(fd)
		if err != nil || st.Mode&unix.S_ISGID == 0 {
			return err
		}
		return unix.Chmod(proc.FD(fd), uint32(st.Mode&0o7777&^unix.S_ISGID))
	})
}

// RemoveXAttr implements fuse.RawFileSystem.
func (fs *FS) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.on(in.NodeId, func(_ *node, fd int) error { return unix.Removexattr(proc.FD(fd), name) })
}
