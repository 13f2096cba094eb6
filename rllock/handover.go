package rllock

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/internal/table/othershm"
)

// A recipient inherits the Files, the descriptors of a table.Handover and an othershm.Handover, and a
// memfd with a manifest of all these, whose number is in the environment.
const (
	manifestVar     = "RLLOCK_HANDOVER"
	manifestName    = "rllock-handover"
	manifestVersion = 1
)

// Programs built with different releases exchange manifests: only add fields.
type manifest struct {
	Version    int            `json:"Version"`
	Parent     int            `json:"Parent"` // the pid that wrote it
	HandoverFD int            `json:"Keeper"` // the table.Handover's descriptor
	Files      []manifestFile `json:"Files"`
	MarkerFDs  []int          `json:"MarkerFDs,omitempty"` // the othershm.Handover's descriptors
}

type manifestFile struct {
	FD         int            `json:"FD"`
	Flags      int            `json:"Flags"`
	Name       []byte         `json:"Name"` // not always UTF-8
	Prefix     string         `json:"Prefix"`
	Fair       bool           `json:"Fair"`
	Dev        uint64         `json:"Dev"` // as fstat gives them
	Ino        uint64         `json:"Ino"` // as fstat gives them
	Key        manifestKey    `json:"Key"`
	Mirrored   bool           `json:"Mirrored"`
	Borrowed   bool           `json:"Borrowed"`   // see description
	LockOwner  uint64         `json:"Group"`      // of its description
	Generation uint32         `json:"Generation"` // see backing.File
	Ticket     manifestTicket `json:"Ticket"`     // zero if the File had no table
}

// manifestKey names a File's table.
type manifestKey struct {
	Prefix string `json:"Prefix"`
	Dev    uint64 `json:"Dev"`
	Ino    uint64 `json:"Ino"`
}

// manifestTicket names the owner that the recipient is to adopt.
type manifestTicket struct {
	Session uint64 `json:"Session"`
	Owner   uint32 `json:"Owner"`
}

type handover struct {
	*table.Handover
	markers  othershm.Handover
	files    map[int]*File
	manifest *os.File
}

// prepare writes the manifest of a handover, and makes the recipient a co-owner of every lock of
// the files. It needs open's mutex.
func prepare(files map[int]*File) (_ *handover, err error) {
	h := &handover{files: files}
	if h.Handover, err = table.NewHandover(); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			h.cancel()
		}
	}()
	m := manifest{Version: manifestVersion, Parent: os.Getpid(), HandoverFD: h.FD()}
	for _, fd := range slices.Sorted(maps.Keys(files)) {
		f := files[fd]
		var st unix.Stat_t
		if err := unix.Fstat(fd, &st); err != nil {
			return nil, f.pathError("hand over", err)
		}
		entry := manifestFile{FD: fd, Flags: f.flags, Name: []byte(f.name), Prefix: f.prefix, Fair: f.fair.Load(), Dev: st.Dev, Ino: st.Ino}
		entry.Mirrored = f.mirrored.Load()
		entry.LockOwner = f.description.lockOwner
		entry.Borrowed = f.description.borrowed
		f.description.forked.Store(true)
		f.watchCoOwners()
		joined, err := f.share()
		if err != nil {
			return nil, f.pathError("hand over", err)
		}
		if joined != nil {
			ticket, err := h.Add(joined.self)
			if err == nil {
				err = h.markers.Add(joined.marker)
			}
			if err != nil {
				return nil, f.pathError("hand over", err)
			}
			entry.Mirrored = joined.mirrored
			entry.Ticket = manifestTicket(ticket)
			entry.Key = manifestKey{Prefix: joined.location.Prefix, Dev: joined.location.Dev, Ino: joined.location.Ino}
			entry.Generation = joined.location.Generation
		}
		m.Files = append(m.Files, entry)
	}
	m.MarkerFDs = h.markers.FDs()
	fd, err := unix.MemfdCreate(manifestName, unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	h.manifest = os.NewFile(uintptr(fd), manifestName)
	return h, json.NewEncoder(h.manifest).Encode(m)
}

func (h *handover) cancel() {
	_ = h.manifest.Close()
	h.Cancel()
	h.markers.Close()
}

// finish leaves everything to the recipient.
func (h *handover) finish() {
	_ = h.manifest.Close()
	h.Finish()
	h.markers.Close()
}

// setRecipient says which process the handover is for. That also keeps the recipient's own
// children, who inherit its environment, from taking it for theirs.
func (h *handover) setRecipient(pid int) {
	_, _ = unix.FcntlInt(h.manifest.Fd(), unix.F_SETOWN, pid)
	h.SetRecipient(pid)
}

func (h *handover) environ(env []string) []string {
	env = slices.DeleteFunc(slices.Clone(env), func(pair string) bool { return strings.HasPrefix(pair, manifestVar+"=") })
	return append(env, manifestVar+"="+strconv.Itoa(int(h.manifest.Fd())))
}

// descriptors returns all that the recipient inherits.
func (h *handover) descriptors() []int {
	return slices.Concat(slices.Collect(maps.Keys(h.files)), h.keepAliveFDs(), []int{int(h.manifest.Fd())})
}

// keepAliveFDs returns those of them that show the recipient's locks to be in use.
func (h *handover) keepAliveFDs() []int { return append(h.markers.FDs(), h.FD()) }

// Fork starts cmd, as cmd.Start does, and gives it every open File under the
// same number. The child co-owns each present lock from before its first
// instruction until it exits, and needs [Init] only to change them.
//
// The child gets a few more descriptors, which it must leave open unless it calls
// Init. It has no part in any [Guard]. Fork fails if cmd.ExtraFiles, Stdin, Stdout
// or Stderr puts another file at a File's number.
func Fork(cmd *exec.Cmd) error {
	open.Lock()
	defer open.Unlock()
	return fork(cmd, open.files, false)
}

// ForkWith is [Fork] for the chosen Files alone. The child has no part in the others.
func ForkWith(cmd *exec.Cmd, files ...*File) error {
	open.Lock()
	defer open.Unlock()
	chosen := map[int]*File{}
	for _, f := range files {
		if f.isClosed() {
			return f.pathError("fork", os.ErrClosed)
		}
		chosen[f.fd] = f
	}
	return fork(cmd, chosen, false)
}

// ForkKeepAlive is [ForkWith] for one File, but the child's part in its locks lasts until every
// process that has inherited the child's descriptors has closed them, as a lock of flock(1) does.
// It also works for a File that locks through a mount, whose locks the child then cannot change.
func ForkKeepAlive(cmd *exec.Cmd, f *File) error {
	if f.isClosed() {
		return f.pathError("fork", os.ErrClosed)
	}
	if m := f.joined.Load(); cmd != nil && m != nil && m.viaMount != nil {
		return m.viaMount.whileInheritable(cmd.Start)
	}
	open.Lock()
	defer open.Unlock()
	return fork(cmd, map[int]*File{f.fd: f}, true)
}

// fork needs open's mutex. With keepAlive, it is ForkKeepAlive.
func fork(cmd *exec.Cmd, files map[int]*File, keepAlive bool) error {
	if cmd == nil {
		return fmt.Errorf("fork: the command is nil: %w", unix.EINVAL)
	}
	// The handover's own descriptors must get numbers that cmd does not use.
	var spacers []int
	for fd := 0; fd >= 0 && fd < 3+len(cmd.ExtraFiles); spacers = append(spacers, fd) {
		fd, _ = unix.Open("/", unix.O_PATH|unix.O_CLOEXEC, 0)
	}
	h, err := prepare(files)
	for _, fd := range spacers {
		_ = unix.Close(fd)
	}
	if err != nil {
		return err
	}
	if keepAlive {
		h.OutliveRecipient()
	}
	if err := h.start(cmd); err != nil {
		h.cancel()
		return err
	}
	h.setRecipient(cmd.Process.Pid)
	h.finish()
	return nil
}

// start starts a command with each File under its own number. It leaves cmd's fields as it found
// them.
func (h *handover) start(cmd *exec.Cmd) error {
	extra := cmd.ExtraFiles
	env := cmd.Env
	stdin := cmd.Stdin
	stdout := cmd.Stdout
	stderr := cmd.Stderr
	defer func() {
		cmd.ExtraFiles = extra
		cmd.Env = env
		cmd.Stdin = stdin
		cmd.Stdout = stdout
		cmd.Stderr = stderr
	}()
	files := make([]*os.File, max(slices.Max(h.descriptors())+1, 3+len(extra)))
	copy(files[3:], extra)
	streams := []any{stdin, stdout, stderr}
	for fd, f := range h.files {
		var taken any = files[fd]
		if fd < 3 && streams[fd] != nil {
			taken = streams[fd]
		}
		if other, isFile := taken.(*os.File); taken != any(f) && (!isFile || other != nil && int(other.Fd()) != fd) {
			return f.pathError("fork", fmt.Errorf("the command has another file at descriptor %d: %w", fd, unix.EINVAL))
		}
		files[fd] = f.file
	}
	files[h.manifest.Fd()] = h.manifest
	// os/exec closes the gaps, where it would otherwise pass inheritable descriptors on.
	keepAlive := h.keepAliveFDs()
	for fd := 3 + len(extra); fd < len(files); fd++ {
		flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0)
		isOpen := err == nil
		isInherited := flags&unix.FD_CLOEXEC == 0 || slices.Contains(keepAlive, fd)
		if files[fd] == nil && isOpen && isInherited {
			duplicate, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
			if err != nil {
				return os.NewSyscallError("dup", err)
			}
			files[fd] = os.NewFile(uintptr(duplicate), "inherited")
			defer files[fd].Close()
		}
	}
	if files[0] != nil {
		cmd.Stdin = files[0]
	}
	if files[1] != nil {
		cmd.Stdout = files[1]
	}
	if files[2] != nil {
		cmd.Stderr = files[2]
	}
	cmd.ExtraFiles = files[3:]
	cmd.Env = h.environ(cmd.Environ())
	return cmd.Start()
}

// Exec replaces this process's program, as [syscall.Exec] does, and keeps every
// open File with its locks. The new program finds them with [Init]. Guards
// end, as they do at exit. Exec returns only if it fails, and then nothing has changed.
func Exec(path string, argv, env []string) error {
	open.Lock()
	defer open.Unlock()
	h, err := prepare(open.files)
	if err != nil {
		return err
	}
	defer h.cancel()
	h.setRecipient(os.Getpid())
	// No other goroutine's child may inherit the descriptors meanwhile.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	for _, fd := range h.descriptors() {
		_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETFD, 0)
		defer unix.CloseOnExec(fd)
	}
	return &os.PathError{Op: "exec", Path: path, Err: syscall.Exec(path, argv, h.environ(env))}
}
