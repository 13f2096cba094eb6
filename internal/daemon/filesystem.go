package daemon

import (
	"context"
	"encoding/binary"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/auditor"
	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/daemon/passthrough"
	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/sys/creds"
)

// filesystem is where files and locks meet. It tells the locks of closes and the auditor of removals,
// and answers rlfs's own ioctls.
// Every other request goes straight to the embedded filesystem.
type filesystem struct {
	// RawFileSystem is files, perhaps inside package recovery's decorator.
	fuse.RawFileSystem
	files   *passthrough.FS
	locks   *locks.Manager
	auditor *auditor.Auditor
	control func(ioctl.Control) error // nil for an inner volume
}

var _ fuse.RawFileSystem = (*filesystem)(nil)

// Flush deals with the data before the locks, since the next holder may be on another host.
func (f *filesystem) Flush(cancel <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	status := f.RawFileSystem.Flush(cancel, in)
	f.locks.Flush(locks.Close{Node: in.NodeId, Handle: in.Fh, LockOwner: in.LockOwner, Thread: int(in.Pid)})
	return status
}

// Release deals with the locks first, since their mirror may be held on the handle's descriptor.
func (f *filesystem) Release(cancel <-chan struct{}, in *fuse.ReleaseIn) {
	f.locks.Release(in.Fh)
	f.RawFileSystem.Release(cancel, in)
}

// StatFs answers only after the releases that came before it. Package recheck relies on that.
func (f *filesystem) StatFs(cancel <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	ctx, stop := context.WithTimeout(context.Background(), time.Second)
	defer stop()
	_ = f.locks.WaitForReleases(ctx, locks.AllNodes) // a release that is stuck must not hang df
	return f.RawFileSystem.StatFs(cancel, in, out)
}

// Ioctl answers the messages of package ioctl, and passes any other on.
func (f *filesystem) Ioctl(cancel <-chan struct{}, in *fuse.IoctlIn, input []byte, result *fuse.IoctlOut, output []byte) fuse.Status {
	switch in.Cmd {
	case ioctl.GetTableID, ioctl.GetTableAccess:
		return f.describeTable(in, output)
	case ioctl.Backing:
		return f.serveBacking(in, input, output)
	case ioctl.SendControl:
		return f.serveControl(&in.Caller, input)
	}
	return f.RawFileSystem.Ioctl(cancel, in, input, result, output)
}

func (f *filesystem) describeTable(in *fuse.IoctlIn, output []byte) fuse.Status {
	id, access, err := f.locks.TableOf(in.Fh)
	if err != nil {
		return fuse.EIO
	}
	if in.Cmd == ioctl.GetTableID {
		return encode(output, id)
	}
	return encode(output, access)
}

func (f *filesystem) serveBacking(in *fuse.IoctlIn, input, output []byte) fuse.Status {
	var request ioctl.BackingRequest
	_, err := binary.Decode(input, binary.NativeEndian, &request)
	if err != nil || in.Flags&fuse.IOCTL_DIR != 0 {
		return fuse.EINVAL
	}
	if errno := f.locks.ServeBacking(in.Fh, &request); errno != 0 {
		return fuse.Status(errno)
	}
	return encode(output, request)
}

// serveControl checks the caller as mount(2) would, since the kernel checks nothing for an ioctl.
func (f *filesystem) serveControl(caller *fuse.Caller, input []byte) fuse.Status {
	var message ioctl.Control
	_, err := binary.Decode(input, binary.NativeEndian, &message)
	if err != nil || f.control == nil {
		return fuse.EINVAL
	}
	mayMount := creds.Of(caller).Caps.Has(unix.CAP_SYS_ADMIN)
	if !mayMount || unix.Geteuid() != 0 {
		return fuse.EPERM
	}
	return fuse.ToStatus(f.control(message))
}

func encode(output []byte, answer any) fuse.Status {
	_, err := binary.Encode(output, binary.NativeEndian, answer)
	return fuse.ToStatus(err)
}

// Unlink tells the auditor of a name that a locked file loses.
func (f *filesystem) Unlink(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	removal := f.auditor.BeforeRemoval(in.NodeId, name, int(in.Pid))
	status := f.RawFileSystem.Unlink(cancel, in, name)
	if status.Ok() {
		f.auditor.AfterRemoval(removal)
	}
	return status
}

// Rename does the same for both of its names.
func (f *filesystem) Rename(cancel <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	from := f.auditor.BeforeRemoval(in.NodeId, oldName, int(in.Pid))
	to := f.auditor.BeforeRemoval(in.Newdir, newName, int(in.Pid))
	status := f.RawFileSystem.Rename(cancel, in, oldName, newName)
	if status.Ok() {
		f.auditor.AfterRename(from, to)
	}
	return status
}

// SetAttr tells the auditor of a truncation.
func (f *filesystem) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	status := f.RawFileSystem.SetAttr(cancel, in, out)
	if status.Ok() && in.Valid&fuse.FATTR_SIZE != 0 {
		f.auditor.Truncated(in.NodeId, int(in.Pid), in.Valid&fuse.FATTR_FH != 0)
	}
	return status
}
