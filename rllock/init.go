package rllock

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/internal/table/othershm"
)

// Init returns the Files that [Fork] or [Exec] handed to this process, in order
// of descriptor, with their locks. Other processes get none, and need not call
// it. Call it before starting other programs, which would inherit the
// descriptors. Later calls return the same Files.
//
// If a File cannot be recovered, Init returns the others with the error.
func Init() ([]*File, error) {
	if _, err := table.Prefix(); err != nil {
		return nil, err
	}
	files, err := inherit()
	return slices.Clone(files), err
}

var inherit = sync.OnceValues(func() (files []*File, err error) {
	fd, err := strconv.Atoi(os.Getenv(manifestVar))
	if err != nil {
		return nil, nil
	}
	_ = os.Unsetenv(manifestVar)
	if name, _ := os.Readlink(proc.FDPath(fd)); !strings.HasPrefix(name, "/memfd:"+manifestName) {
		return nil, nil // an ancestor's variable, without its descriptor
	}
	var m manifest
	data, err := os.ReadFile(proc.FDPath(fd))
	if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(data, &m); err != nil || m.Version != manifestVersion {
		return nil, fmt.Errorf("rllock: the descriptors were handed over by an incompatible version: %w", unix.EPROTO)
	}
	// The parent names its recipient only once that has started, and may be in an outer pid namespace.
	recipient, _ := unix.FcntlInt(uintptr(fd), unix.F_GETOWN, 0)
	if parent := os.Getppid(); recipient != os.Getpid() && (recipient != 0 || parent != m.Parent && parent != 0) {
		return nil, nil
	}
	open.Lock()
	defer open.Unlock()
	descriptions := map[uint64]*description{}
	for _, entry := range m.Files {
		lockOwner := cmp.Or(entry.LockOwner, newDescription().lockOwner)
		if descriptions[lockOwner] == nil {
			descriptions[lockOwner] = &description{lockOwner: lockOwner, borrowed: entry.Borrowed}
			descriptions[lockOwner].copied.Store(true)
			descriptions[lockOwner].forked.Store(true)
		}
		f := &File{fd: entry.FD, name: string(entry.Name), flags: entry.Flags, prefix: entry.Prefix, description: descriptions[lockOwner]}
		f.mirrored.Store(entry.Mirrored)
		f.fair.Store(entry.Fair)
		if failure := f.adopt(&entry); failure != nil {
			err = errors.Join(err, f.pathError("inherit", failure))
			continue
		}
		unix.CloseOnExec(f.fd)
		f.registerLocked()
		f.watchCoOwners()
		files = append(files, f)
	}
	// After an Exec, the kernel still has the locks of the Guards that have ended with it.
	afterExec := m.Parent == os.Getpid()
	for _, f := range files {
		if joined := f.joined.Load(); afterExec && joined != nil {
			joined.trim()
		}
	}
	_ = unix.Close(fd)
	// Locks that could not be adopted, as from a parent of another format version, last for as long as this process.
	if err == nil {
		m.closeKeepAliveFDs()
	}
	return files, err
})

// closeKeepAliveFDs closes the descriptors that have kept the locks alive until they were adopted.
func (m *manifest) closeKeepAliveFDs() {
	if name, _ := os.Readlink(proc.FDPath(m.HandoverFD)); name == "/dev/shm" && !table.Keeps(m.HandoverFD) {
		_ = unix.Close(m.HandoverFD)
	}
	for _, fd := range m.MarkerFDs {
		othershm.CloseInherited(fd)
	}
}

// adopt makes the owner that a manifest names the File's own.
func (f *File) adopt(entry *manifestFile) error {
	var st unix.Stat_t
	if err := unix.Fstat(f.fd, &st); err != nil || st.Dev != entry.Dev || st.Ino != entry.Ino || open.files[f.fd] != nil {
		return fmt.Errorf("descriptor %d has been closed: %w", f.fd, unix.EBADF)
	}
	if entry.Ticket == (manifestTicket{}) {
		return nil
	}
	ctx := context.Background()
	location, _ := locate.Of(f.fd, f.prefix)
	location.Prefix = entry.Key.Prefix
	location.Dev = entry.Key.Dev
	location.Ino = entry.Key.Ino
	location.Generation = entry.Generation
	tbl, err := table.FindFile(ctx, location.File)
	if err != nil {
		return err
	}
	defer tbl.Close()
	m := &membership{file: f, location: location, table: tbl, mirrored: entry.Mirrored}
	if m.marker, err = othershm.Resume(m.markedFile(), m.mirrored); err != nil {
		return err
	}
	if m.self, err = tbl.Adopt(ctx, table.Ticket(entry.Ticket)); err != nil {
		m.marker.Release()
		return err
	}
	f.joined.Store(m)
	return nil
}
