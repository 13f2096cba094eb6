package fs

import (
	"context"
	"encoding/binary"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/fs/internal/files"
	"github.com/rlfs/rlfs/fs/internal/locks"
	"github.com/rlfs/rlfs/internal/door"
)

// filesystem is where files and locks meet: it tells the locks of closes.
type filesystem struct {
	*files.FS
	locks *locks.Manager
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

// StatFs answers only after earlier releases; door.Settler relies on that.
func (f *filesystem) StatFs(cancel <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	ctx, stop := context.WithTimeout(context.Background(), time.Second)
	defer stop()
	_ = f.locks.Settle(ctx, 0)
	return f.FS.StatFs(cancel, in, out)
}

// Ioctl tells the library which table an open file has.
func (f *filesystem) Ioctl(_ <-chan struct{}, in *fuse.IoctlIn, _ []byte, _ *fuse.IoctlOut, out []byte) fuse.Status {
	h := f.Handle(in.Fh)
	if in.Cmd != door.Ioctl || h == nil {
		return fuse.Status(unix.ENOTTY)
	}
	key, err := f.locks.KeyOf(h)
	if err == nil {
		_, err = binary.Encode(out, binary.NativeEndian, door.NewCard(key, f.locks.Family(in.Fh)))
	}
	if err != nil {
		return fuse.EIO
	}
	return fuse.OK
}
