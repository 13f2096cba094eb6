package recovery

import (
	"bytes"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/handles"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
)

// This file has onceFS's requests on a file's data.

// Write implements fuse.RawFileSystem. A write at an offset can be repeated. An append cannot, and its
// intent is the size of the file beforehand.
func (o *onceFS) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	h := o.Handles.Get(in.Fh)
	if h == nil {
		return 0, fuse.EBADF
	}
	if !o.IsAppend(in) {
		return o.WriteAt(in, data)
	}

	done := 0
	if sizeBefore, begun := o.intentOf(&in.InHeader); begun {
		done = alreadyAppended(h, sizeBefore, data)
	}
	// If this server dies too, the next has to find the part that is done, and so to look before it.
	if done < len(data) {
		st, _ := source.Stat(h.FD()) // if it fails, so does the write
		o.recordIntent(&in.InHeader, st.Size-uint64(done))
	}

	rest := *in
	rest.Offset += uint64(done)
	written, status := o.Append(&rest, data[done:])
	// The last server may have died before its part was on the disk.
	if status.Ok() && done > 0 && in.Flags&unix.O_DSYNC != 0 {
		status = passthrough.StatusOf(unix.Fsync(h.FD()))
	}
	return uint32(done) + written, status
}

// alreadyAppended returns how much of some data an earlier server has added to a file that had that
// size. Programs in the source may have appended too, before it and after.
func alreadyAppended(h *handles.Handle, sizeBefore uint64, data []byte) int {
	const page, maxSearched = 4096, 64 << 20
	st, err := source.Stat(h.FD())
	if err != nil || st.Size <= sizeBefore {
		return 0
	}
	added := make([]byte, min(st.Size-sizeBefore, maxSearched))
	fd, err := h.Reopen(unix.O_RDONLY)
	if err != nil {
		return min(len(added), len(data)) // the file cannot be read, so its size is all there is to go by
	}
	defer unix.Close(fd)
	n, _ := unix.Pread(fd, added, int64(sizeBefore)) // a failure counts as nothing added
	added = added[:max(n, 0)]
	if bytes.Contains(added, data) {
		return len(data)
	}

	same := 0
	for same < min(len(added), len(data)) && added[same] == data[same] {
		same++
	}
	if same == len(added) {
		return same
	}
	// Another's data follows. A kill cuts a write short at the end of a page, so any match past that is chance.
	return max(same-int((sizeBefore+uint64(same))%page), 0)
}

// Fsync implements fuse.RawFileSystem.
//
// The kernel reports a failed write-back once to each description. If the server dies between that
// report and its reply, a second fsync would succeed though the data is lost. So a second description,
// the error probe, is opened first and left alone, for a successor to ask. The intent is its number.
func (o *onceFS) Fsync(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	probe, inherited := o.errorProbeFor(in)
	if probe < 0 {
		return o.FS.Fsync(cancel, in)
	}
	o.recordIntent(&in.InHeader, uint64(probe))
	status := o.FS.Fsync(cancel, in)
	if inherited && status.Ok() {
		status = passthrough.StatusOf(passthrough.Sync(in, probe))
	}

	if status.Ok() {
		_ = unix.Close(probe)
	} else {
		// A failure needs its probe until the reply has been kept.
		time.AfterFunc(time.Second, func() { _ = unix.Close(probe) })
	}
	return status
}

// FsyncDir implements fuse.RawFileSystem.
func (o *onceFS) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return o.Fsync(cancel, in)
}

// errorProbeFor returns the probe that an earlier server has opened for a request, or else a new one.
// It returns -1 if there is none to be had, as on a network source, where an open costs a round trip.
func (o *onceFS) errorProbeFor(in *fuse.FsyncIn) (fd int, inherited bool) {
	h := o.Handles.Get(in.Fh)
	if h == nil {
		return -1, false
	}
	if number, begun := o.intentOf(&in.InHeader); begun {
		if fd, found := o.leftovers.take(h.Node.Inode, int(number)); found {
			return fd, true
		}
	}
	if !o.Source.IsLocal(h.Node.Inode) {
		return -1, false
	}
	fd, err := o.Source.Reopen(h.FD(), unix.O_RDONLY)
	if err != nil {
		return -1, false
	}
	return fd, false
}
