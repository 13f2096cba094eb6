package recovery

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/statelog"
)

// This file has onceFS's requests that add or remove a name. The intent of each is the fingerprint
// of the file that has the name beforehand.

// recordNewName records the intent to add a name. The kernel has just found none. Where it is cheap
// this looks again, so that an outsider's file is not later taken for the request's own.
func (o *onceFS) recordNewName(in *fuse.InHeader, name string) {
	var before fingerprint
	if o.isLocal(in.NodeId) {
		before = o.fingerprintAt(in.NodeId, name)
	}
	o.recordIntent(in, before)
}

// wasMade reports whether an earlier server has made a file of that type for the request.
func (o *onceFS) wasMade(in *fuse.InHeader, name string, fileType uint32) bool {
	before, begun := o.intentOf(in)
	if !begun {
		return false
	}
	st, found := o.stat(in.NodeId, name)
	if !found || fingerprintOf(&st) == before || uint32(st.Mode&unix.S_IFMT) != fileType {
		return false
	}
	maker := in.Uid
	if !o.Source.Privileged {
		maker = uint32(unix.Geteuid())
	}
	// Other filesystems may give a new file any owner.
	return st.Uid == maker || !o.isLocal(in.NodeId)
}

// Mkdir implements fuse.RawFileSystem.
func (o *onceFS) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	if o.wasMade(&in.InHeader, name, unix.S_IFDIR) {
		return o.FinishMake(&in.InHeader, name, out)
	}
	o.recordNewName(&in.InHeader, name)
	return o.FS.Mkdir(cancel, in, name, out)
}

// Mknod implements fuse.RawFileSystem.
func (o *onceFS) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	if o.wasMade(&in.InHeader, name, in.Mode&unix.S_IFMT) {
		return o.FinishMake(&in.InHeader, name, out)
	}
	o.recordNewName(&in.InHeader, name)
	return o.FS.Mknod(cancel, in, name, out)
}

// Symlink implements fuse.RawFileSystem.
func (o *onceFS) Symlink(cancel <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	if o.wasMade(in, name, unix.S_IFLNK) {
		return o.FinishMake(in, name, out)
	}
	o.recordNewName(in, name)
	return o.FS.Symlink(cancel, in, target, name, out)
}

// Link implements fuse.RawFileSystem.
func (o *onceFS) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	if o.wasLinked(in, name) {
		return o.FinishLink(in, name, out)
	}
	o.recordNewName(&in.InHeader, name)
	return o.FS.Link(cancel, in, name, out)
}

func (o *onceFS) wasLinked(in *fuse.LinkIn, name string) bool {
	before, begun := o.intentOf(&in.InHeader)
	if !begun {
		return false
	}
	now := o.fingerprintAt(in.NodeId, name)
	return now != 0 && now != before && now == o.fingerprintAt(in.Oldnodeid, "")
}

// Create implements fuse.RawFileSystem. Lock files are made with O_EXCL, so that a file of the right
// name is not proof enough. An inherited descriptor of it is.
func (o *onceFS) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	if fd, created := o.takeCreated(&in.InHeader, name); created {
		return o.FinishCreate(in, name, fd, out)
	}
	o.recordIntent(&in.InHeader, 0)
	status := o.CreateNew(in, name, out)
	// The second step opens a file that the request has not made, and can be repeated.
	if status == fuse.Status(unix.EEXIST) {
		o.bucket.Delete(statelog.KindIntent, in.Unique)
	}
	return o.OpenIfExists(status, in, name, out)
}

// takeCreated returns the descriptor with which an earlier server has made the request's file.
func (o *onceFS) takeCreated(in *fuse.InHeader, name string) (fd int, created bool) {
	if _, begun := o.intentOf(in); !begun {
		return -1, false
	}
	st, found := o.stat(in.NodeId, name)
	if !found {
		return -1, false
	}
	return o.leftovers.take(source.InodeOf(&st), anyFD)
}

// recordOldName records the intent to take a name from its file.
func (o *onceFS) recordOldName(in *fuse.InHeader, name string) {
	o.recordIntent(in, o.fingerprintAt(in.NodeId, name))
}

// wasTakenAway reports whether an earlier server has taken a name from its file for the request.
func (o *onceFS) wasTakenAway(in *fuse.InHeader, name string) bool {
	before, begun := o.intentOf(in)
	return begun && before != 0 && o.fingerprintAt(in.NodeId, name) != before
}

// Unlink implements fuse.RawFileSystem.
func (o *onceFS) Unlink(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if o.wasTakenAway(in, name) {
		return o.FinishRemove(in)
	}
	o.recordOldName(in, name)
	return o.FS.Unlink(cancel, in, name)
}

// Rmdir implements fuse.RawFileSystem.
func (o *onceFS) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if o.wasTakenAway(in, name) {
		return o.FinishRemove(in)
	}
	o.recordOldName(in, name)
	return o.FS.Rmdir(cancel, in, name)
}

// Rename implements fuse.RawFileSystem. After an exchange too, the old name has another file.
func (o *onceFS) Rename(cancel <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	if o.wasTakenAway(&in.InHeader, oldName) {
		return o.FinishRename(in, oldName, newName)
	}
	o.recordOldName(&in.InHeader, oldName)
	return o.FS.Rename(cancel, in, oldName, newName)
}
