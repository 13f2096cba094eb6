package recovery

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// Setting or removing an extended attribute twice does no harm. But the second time would fail, if it
// was to make the attribute or to remove it. The intent of these requests is whether the file had it.

const lacksXAttr, hasXAttr = 0, 1

// recordXAttr returns whether the file had an attribute before the request was first begun.
func (o *onceFS) recordXAttr(in *fuse.InHeader, name string) (preState uint64, isReplay bool) {
	if preState, begun := o.intentOf(in); begun {
		return preState, true
	}
	o.withFD(in.NodeId, func(fd int) {
		err := source.RetryAsOwner(fd, func() error {
			_, err := unix.Getxattr(proc.FDPath(fd), name, nil)
			return err
		})
		if err == nil {
			preState = hasXAttr
		}
	})
	o.recordIntent(in, preState)
	return preState, false
}

// SetXAttr implements fuse.RawFileSystem.
func (o *onceFS) SetXAttr(cancel <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	if in.Flags&unix.XATTR_CREATE == 0 {
		return o.FS.SetXAttr(cancel, in, name, value)
	}
	preState, isReplay := o.recordXAttr(&in.InHeader, name)
	request := *in
	if isReplay && preState == lacksXAttr {
		request.Flags &^= unix.XATTR_CREATE
	}
	return o.FS.SetXAttr(cancel, &request, name, value)
}

// RemoveXAttr implements fuse.RawFileSystem.
func (o *onceFS) RemoveXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	preState, isReplay := o.recordXAttr(in, name)
	status := o.FS.RemoveXAttr(cancel, in, name)
	if isReplay && preState == hasXAttr && status == fuse.Status(unix.ENODATA) {
		return fuse.OK
	}
	return status
}
