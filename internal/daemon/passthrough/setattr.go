package passthrough

import (
	"cmp"
	"math"
	"runtime"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/perm"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/sys/creds"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// SetAttr implements fuse.RawFileSystem. It is truncate, chown, chmod and utimes in one request.
func (fs *FS) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	return fs.withNode(&in.InHeader, func(f file) error {
		setErr := fs.setAttr(in, f)
		// Part of the request may have taken effect even if the rest has failed.
		ticket := fs.Cache.Ticket()
		st, statErr := source.Stat(f.fd)
		if statErr == nil && hasExpectedOwner(in, f, &st) {
			f.Attrs.RecordOwnChange(&st)
		}
		syncErr := fs.Source.SyncIfRequired(f.fd, unix.MS_SYNCHRONOUS)
		if err := cmp.Or(setErr, statErr, syncErr); err != nil {
			return err
		}
		fs.replyWithAttributes(f, &st, ticket, out)
		// The kernel takes the size in this reply even if it races with another (fuse_do_setattr in fs/fuse/dir.c).
		if size, truncates := in.GetSize(); truncates && size == st.Size {
			f.Attrs.RecordSize(size)
		}
		return nil
	})
}

// hasExpectedOwner reports whether a file has the owner that the request leaves it with. If not, an
// outsider has changed it too, and that must not pass for the mount's own change.
func hasExpectedOwner(in *fuse.SetAttrIn, f file, st *unix.Statx_t) bool {
	uid, setsUID := in.GetUID()
	return setsUID && uid == st.Uid || f.Attrs.Rights().UID == st.Uid
}

func (fs *FS) setAttr(in *fuse.SetAttrIn, f file) error {
	staleness := fs.Perms.Check(f.Node, f.fd)
	const notChanges = fuse.FATTR_FH | fuse.FATTR_LOCKOWNER | fuse.FATTR_CTIME | fuse.FATTR_KILL_SUIDGID
	if in.Valid&^notChanges == 0 {
		return fs.setNothing(&in.InHeader, f)
	}
	fs.Handles.RestoreWriteAccess(f.ID)
	if in.Valid&fuse.FATTR_SIZE != 0 {
		return fs.truncate(in, f, staleness)
	}

	uid, setsUID := in.GetUID()
	gid, setsGID := in.GetGID()
	rights := fs.Perms.OwnerRights(f.Node)
	switch {
	case setsUID && uid != f.Attrs.Rights().UID:
		rights = nil // the kernel allows this only with CAP_CHOWN, whoever owns the file
	case setsGID && rights != nil:
		rights.GID = gid // the kernel has checked that the caller may give that group
	}
	if setsUID || setsGID {
		ownChange := fs.Cache.BeginChown(f.Node, f.fd)
		defer ownChange.End()
	}
	return fs.Perms.Run(&in.InHeader, staleness, rights, func() error {
		if setsUID || setsGID {
			// go-fuse gives an id that is not to be set as all ones, which is chown's -1.
			if err := unix.Fchownat(f.fd, "", int(int32(uid)), int(int32(gid)), unix.AT_EMPTY_PATH); err != nil {
				return err
			}
		}
		if err := setMode(in, f.fd); err != nil {
			return err
		}
		return setTimes(in, f.fd)
	})
}

// truncate sets a file's size. The mode and times that come with that need no permission of their own.
func (fs *FS) truncate(in *fuse.SetAttrIn, f file, staleness perm.Staleness) error {
	// An open descriptor may write to a file that its mode no longer lets anyone open.
	writer := fs.writerOf(in)
	if writer != nil {
		staleness = perm.Current
	}
	// With the caller's own rights, the backing filesystem clears those bits itself.
	if staleness == perm.Current && in.Valid&fuse.FATTR_KILL_SUIDGID != 0 {
		if err := fs.Perms.ClearSetID(f.Node, f.fd, &in.Caller); err != nil {
			return err
		}
	}

	size := int64(in.Size)
	truncate := func() error {
		if writer != nil {
			return writer.WithWriteAccess(func() error { return unix.Ftruncate(writer.FD(), size) })
		}
		return fs.truncateByName(&in.InHeader, f, size)
	}
	err := fs.Handles.ReplaceRange(f.ID, size, math.MaxInt64, func() error {
		return fs.Perms.Run(&in.InHeader, staleness, fs.Perms.WriterRights(f.Node), truncate)
	})
	if err != nil {
		return err
	}
	modeErr := setMode(in, f.fd)
	timesErr := setTimes(in, f.fd)
	return cmp.Or(modeErr, timesErr)
}

// writerOf returns the writable handle through which a request comes, or nil.
func (fs *FS) writerOf(in *fuse.SetAttrIn) *handles.Handle {
	fh, hasHandle := in.GetFh()
	if !hasHandle {
		return nil
	}
	h := fs.Handles.Get(fh)
	if h == nil || !h.IsWritable() {
		return nil
	}
	return h
}

func (fs *FS) truncateByName(in *fuse.InHeader, f file, size int64) error {
	fd, err := fs.Source.Reopen(f.fd, unix.O_WRONLY)
	if err == unix.EWOULDBLOCK {
		return waitForLease(in)
	}
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return unix.Ftruncate(fd, size)
}

// setMode goes through /proc, since fchmod takes no O_PATH descriptor.
func setMode(in *fuse.SetAttrIn, fd int) error {
	mode, setsMode := in.GetMode()
	if !setsMode {
		return nil
	}
	return unix.Chmod(proc.FDPath(fd), mode)
}

func setTimes(in *fuse.SetAttrIn, fd int) error {
	if in.Valid&(fuse.FATTR_ATIME|fuse.FATTR_MTIME) == 0 {
		return nil
	}
	atime := timespecOf(in.Valid&fuse.FATTR_ATIME != 0, in.Valid&fuse.FATTR_ATIME_NOW != 0, in.Atime, in.Atimensec)
	mtime := timespecOf(in.Valid&fuse.FATTR_MTIME != 0, in.Valid&fuse.FATTR_MTIME_NOW != 0, in.Mtime, in.Mtimensec)
	return unix.UtimesNanoAt(unix.AT_FDCWD, proc.FDPath(fd), []unix.Timespec{atime, mtime}, 0)
}

// timespecOf returns one time as utimensat takes it.
func timespecOf(set, now bool, sec uint64, nsec uint32) unix.Timespec {
	switch {
	case now:
		return unix.Timespec{Nsec: unix.UTIME_NOW}
	case set:
		return unix.Timespec{Sec: int64(sec), Nsec: int64(nsec)}
	}
	return unix.Timespec{Nsec: unix.UTIME_OMIT}
}

// setNothing answers a request that sets nothing. The kernel sends one before a write to a file with
// setuid or setgid, and the very same for chown(-1, -1), for which it checks no permission.
func (fs *FS) setNothing(in *fuse.InHeader, f file) error {
	st, err := source.Stat(f.fd)
	if err != nil {
		return err
	}
	if fs.Handles.HasWriter(f.ID, nil) && !isInChown(in.Pid) {
		return fs.Perms.ClearSetID(f.Node, f.fd, &in.Caller)
	}

	chown := func() error { return unix.Fchownat(f.fd, "", -1, -1, unix.AT_EMPTY_PATH) }
	if st.Mode&perm.SetIDBits == 0 || source.IsDir(&st) {
		return chown() // it changes only the ctime, which anyone may
	}
	caller := creds.Of(&in.Caller)
	if caller.Known || !fs.Source.Privileged {
		return fs.Perms.RunAsCaller(in, chown)
	}
	withoutCapabilities := &creds.Rights{UID: creds.UID(&in.Caller), GID: st.Gid}
	return withoutCapabilities.Do(chown)
}

// isInChown reports whether a thread is known to be in one of the chown calls.
func isInChown(thread uint32) bool {
	call, known := proc.RequestingSyscall(int(thread))
	const amd64Chown, amd64Lchown = 92, 94 // arm64 has neither
	isOldCall := runtime.GOARCH == "amd64" && (call.Number == amd64Chown || call.Number == amd64Lchown)
	return known && (call.Number == unix.SYS_FCHOWN || call.Number == unix.SYS_FCHOWNAT || isOldCall)
}
