package daemon

import (
	"context"
	"encoding/binary"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/daemon/passthrough"
	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/sys/creds"
)

// filesystem is where files and locks meet: it tells the locks of closes, and answers the messages of package door.
type filesystem struct {
	*passthrough.FS
	locks   *locks.Manager
	control func(ioctl.Control) error // nil for an inner mount
}

var _ fuse.RawFileSystem = (*filesystem)(nil)

func (f *filesystem) Flush(cancel <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	// The data goes first: the next holder may be on another host.
	code := f.FS.Flush(cancel, in)
	f.locks.Flush(in)
	return code
}

func (f *filesystem) Release(cancel <-chan struct{}, in *fuse.ReleaseIn) {
	f.locks.Release(in.Fh)
	f.FS.Release(cancel, in)
}

// StatFs answers only after earlier releases; recheck.rechecker relies on that.
func (f *filesystem) StatFs(cancel <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	ctx, stop := context.WithTimeout(context.Background(), time.Second)
	defer stop()
	_ = f.locks.Settle(ctx, 0)
	return f.FS.StatFs(cancel, in, out)
}

func (f *filesystem) Ioctl(cancel <-chan struct{}, in *fuse.IoctlIn, input []byte, result *fuse.IoctlOut, output []byte) fuse.Status {
	var answer any
	switch in.Cmd {
	case ioctl.GetTableID, ioctl.GetTableAccess:
		card, terms, err := f.locks.Card(in.Fh)
		if err != nil {
			return fuse.EIO
		}
		answer = map[uint32]any{ioctl.GetTableID: card, ioctl.GetTableAccess: terms}[in.Cmd]
	case ioctl.Backing:
		var message ioctl.BackingRequest
		if _, err := binary.Decode(input, binary.NativeEndian, &message); err != nil || in.Flags&fuse.IOCTL_DIR != 0 {
			return fuse.EINVAL
		}
		if code := f.locks.Beneath(in.Fh, &message); !code.Ok() {
			return code
		}
		answer = message
	case ioctl.SendControl:
		return f.obey(&in.Caller, input)
	default:
		return f.FS.Ioctl(cancel, in, input, result, output)
	}
	_, err := binary.Encode(output, binary.NativeEndian, answer)
	return fuse.ToStatus(err)
}

func (f *filesystem) obey(caller *fuse.Caller, input []byte) fuse.Status {
	var message ioctl.Control
	if _, err := binary.Decode(input, binary.NativeEndian, &message); err != nil || f.control == nil {
		return fuse.EINVAL
	}
	if !creds.Of(caller).Caps.Has(unix.CAP_SYS_ADMIN) || unix.Geteuid() != 0 {
		return fuse.EPERM
	}
	return fuse.ToStatus(f.control(message))
}
